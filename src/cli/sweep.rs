use super::shared::{RunArguments, ScriptArguments, assignment, print};
use super::{gather, sweep_task};
use crate::base::{Error, Result, bad_input, failed};
use crate::batch::sweep::{self, Point, Sweep};
use crate::batch::{self, Lock, signals, slurm};
use crate::device::Device;
use crate::script::{Rehearsal, Script};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

/// Runs a script over a grid of parameters and seeds, here or on Slurm; repeated, it runs what is unfinished
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  mfgflow sweep scripts/nonpotential.rhai --vary weight=1,5,10 --seeds 0..3\n  \
    mfgflow sweep scripts/nonpotential.rhai --vary weight=1,5,10 --slurm -- --partition=short"
)]
pub struct Arguments {
    #[command(flatten)]
    script: ScriptArguments,
    /// A parameter and its values. A comma in brackets or after a backslash is part of a value
    #[arg(long, value_name = "NAME=A,B,...", value_parser = assignment)]
    vary: Vec<(String, String)>,
    /// The seeds, as in 1,2,7, or 0..5 for the first five
    #[arg(long, value_name = "LIST", default_value = "0")]
    seeds: String,
    /// The folder that holds a folder for each run [default: runs/SCRIPT-sweep]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Submits the runs as a job array, whose allocation decides their threads and device
    #[arg(long, conflicts_with_all = ["threads", "device", "precision", "checkpoint_every"])]
    slurm: bool,
    /// The most tasks of the array that run at a time
    #[arg(long, value_name = "N", requires = "slurm", value_parser = clap::value_parser!(u32).range(1..))]
    at_once: Option<u32>,
    /// Does not check each run first, for data or sizes that only a compute node can take
    #[arg(long)]
    no_check: bool,
    /// Changes nothing, since a sweep always resumes
    #[arg(long)]
    resume: bool,
    #[command(flatten)]
    run: RunArguments,
    /// Flags for sbatch
    #[arg(last = true, value_name = "SBATCH_FLAGS", requires = "slurm")]
    sbatch: Vec<OsString>,
}

pub fn execute(arguments: Arguments) -> Result<()> {
    signals::install()?;
    let ScriptArguments { script, assignments } = &arguments.script;
    let seeds = sweep::parse_seeds(&arguments.seeds)
        .ok_or_else(|| bad_input!("--seeds {}: write them as in 1,2,7 or 0..5", arguments.seeds))?;
    let grid = sweep::grid(script, &arguments.vary, assignments, &seeds)?;
    let stem = script.file_stem().unwrap_or_default().to_string_lossy();
    let folder = arguments.out.clone().unwrap_or_else(|| format!("runs/{stem}-sweep").into());
    let device = arguments.run.compute.open()?;
    let unfinished = unfinished(&folder, &grid, (!arguments.no_check).then_some(&device))?;

    let _lock = Lock::take(&folder)?;
    let mut sweep = Sweep::read_or_new(&folder)?;
    tracing::info!("{} of {} runs are unfinished", unfinished.len(), grid.len());
    sweep.include(grid);
    let indices = sweep.include(unfinished);
    sweep.write(&folder)?;
    if arguments.slurm {
        return submit(&arguments, &folder, sweep, indices);
    }
    // A run that fails does not hold up the others.
    let mut failures = 0;
    for point in indices.iter().map(|index| &sweep.runs[*index]) {
        match sweep_task::run(&folder, point, &device, arguments.run.clock()) {
            Ok(()) => {}
            Err(Error::Interrupted) => return Err(Error::Interrupted),
            Err(error) => {
                tracing::error!("{}: {error}", point.folder);
                failures += 1;
            }
        }
    }
    gather::execute(gather::Arguments { folder, csv: None })?;
    if failures == 0 { Ok(()) } else { Err(failed!("{failures} of the sweep's runs failed, as said above")) }
}

/// Checks every run, on `device` if there is one, before any starts.
fn unfinished(folder: &Path, grid: &[Point], device: Option<&Device>) -> Result<Vec<Point>> {
    let mut left = Vec::new();
    for seeds in grid.chunk_by(|a, b| a.varied == b.varied) {
        let script = Script::load(&seeds[0].script, &seeds[0].assignments())?;
        let rehearsal =
            device.map_or(Ok(Rehearsal::default()), |device| script.rehearse(device, seeds[0].seed));
        let rehearsal = rehearsal.map_err(|error| error.within(&seeds[0].folder))?;
        for point in seeds {
            if !batch::is_finished(&folder.join(&point.folder), &script.provenance(point.seed, &rehearsal))? {
                left.push(point.clone());
            }
        }
    }
    Ok(left)
}

fn submit(arguments: &Arguments, folder: &Path, mut sweep: Sweep, mut indices: Vec<usize>) -> Result<()> {
    let (unfinished, queued) = (indices.len(), slurm::queued_jobs()?);
    indices.retain(|index| sweep.runs[*index].job.as_ref().is_none_or(|job| !queued.contains(job)));
    if indices.is_empty() {
        return print(&format!(
            "nothing to submit: {unfinished} runs are in the queue, and the rest are finished\n"
        ));
    }
    let job = slurm::submit(folder, &indices, arguments.at_once, &arguments.sbatch)?;
    indices.iter().for_each(|index| sweep.runs[*index].job = Some(format!("{job}_{index}")));
    sweep.write(folder)?;
    let (count, folder) = (indices.len(), folder.display());
    print(&format!("submitted job {job} with {count} runs; see them with `mfgflow gather {folder}`\n"))
}
