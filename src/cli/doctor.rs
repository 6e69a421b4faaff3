use super::shared::print;
use crate::base::{Result, bad_input, failed, memory, words};
use crate::device::conformance::{self, Case};
use crate::device::cuda::{self, Precision};
use crate::device::{Backend, Choice};

/// The variables that decide which libraries and devices a run finds.
const VARIABLES: [&str; 5] =
    ["CUDA_VISIBLE_DEVICES", "LD_LIBRARY_PATH", "NVIDIA_TF32_OVERRIDE", "SLURM_JOB_ID", "SLURM_JOB_GPUS"];

/// Lists devices and libraries, checks every operation against a reference, and measures speed
#[derive(clap::Args)]
#[command(after_help = "Example:\n  srun --gres=gpu:1 mfgflow doctor --device cuda")]
pub struct Arguments {
    /// The device to examine: cpu, cuda, cuda:INDEX or auto [default: the CPU and every visible GPU]
    #[arg(long, value_name = "DEVICE")]
    device: Option<Choice>,
    /// The arithmetic of networks' matrix products on a GPU
    #[arg(long, value_enum, default_value_t)]
    precision: Precision,
    /// Runs only the checks whose names contain this, and measures no speed
    #[arg(long, value_name = "TEXT")]
    only: Option<String>,
}

pub fn execute(Arguments { device, precision, only }: Arguments) -> Result<()> {
    let part = only.as_deref().unwrap_or_default();
    let cases: Vec<&Case> = conformance::cases().filter(|case| case.name.contains(part)).collect();
    if cases.is_empty() {
        let remedy = words::suggest(part, conformance::cases().map(|case| case.name));
        return Err(bad_input!("no check's name contains `{part}`; {remedy}"));
    }
    for (subject, found) in machine().into_iter().chain(cuda::survey()) {
        print(&format!("{subject:<22}{found}\n"))?;
    }

    let mut faults = 0;
    if let Some(choice) = device {
        faults += examine(&*choice.open(precision)?, &cases, only.is_none())?;
    } else {
        faults += examine(&*Choice::Cpu.open(Precision::F32)?, &cases, only.is_none())?;
        for ordinal in 0..cuda::device_count().unwrap_or(0) {
            faults += match cuda::open(ordinal, precision) {
                Ok(gpu) => examine(&*gpu, &cases, only.is_none())?,
                Err(error) => print(&format!("\ncuda:{ordinal} FAILED: {error}\n")).map(|()| 1)?,
            };
        }
    }
    match faults {
        0 => print("\nAll checks passed.\n"),
        _ => Err(failed!(
            "{faults} of the checks failed; if no remedy is given above, report this whole output"
        )),
    }
}

fn machine() -> Vec<(String, String)> {
    let line = |path: &str, start: &str| {
        let text = std::fs::read_to_string(path).ok()?;
        let found = text.lines().find_map(|line| line.strip_prefix(start))?;
        Some(found.trim_start_matches(['\t', ' ', ':']).trim_matches('"').to_string())
    };
    let known = |text: Option<String>| text.unwrap_or("unknown".into());
    let (system, kernel) = (line("/etc/os-release", "PRETTY_NAME="), line("/proc/sys/kernel/osrelease", ""));
    let processor = line("/proc/cpuinfo", "model name");
    let facts = [
        ("mfgflow", format!("{} for {}", env!("CARGO_PKG_VERSION"), std::env::consts::ARCH)),
        ("system", format!("{}, kernel {}", known(system), known(kernel))),
        ("CPU", format!("{}, {} threads", known(processor), rayon::current_num_threads())),
        ("memory", words::bytes(memory::limit() as f64)),
        ("HDF5", crate::store::hdf5_version()),
    ];
    let module =
        line("/proc/driver/nvidia/version", "NVRM version").map(|version| ("NVIDIA module", version));
    let variables = VARIABLES.into_iter().filter_map(|name| Some((name, std::env::var(name).ok()?)));
    facts.into_iter().chain(variables).chain(module).map(|(subject, found)| (subject.into(), found)).collect()
}

/// Prints each result as it comes, so that a crash shows where it happened. Returns the number of faults.
fn examine(device: &dyn Backend, cases: &[&Case], measures: bool) -> Result<usize> {
    print(&format!("\n{}, with {} for runs\n", device.name(), words::bytes(device.capacity() as f64)))?;
    let mut faults = 0;
    let mut report = |subject: &str, outcome: Result<String>| {
        faults += usize::from(outcome.is_err());
        print(&format!("  {subject:<32}{}\n", outcome.unwrap_or_else(|error| format!("FAILED: {error}"))))
    };
    for case in cases {
        let share = case.run(device, device.network_epsilon());
        report(case.name, share.map(|share| format!("ok, {:.0}% of the tolerance", 100.0 * share)))?;
    }
    for trial in conformance::TRIALS.iter().filter(|_| measures) {
        let speed = trial.run(device);
        report(trial.subject, speed.map(|(rate, size)| format!("{rate:.3} {} at n = {size}", trial.unit)))?;
    }
    Ok(faults)
}
