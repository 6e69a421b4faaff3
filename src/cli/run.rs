use super::shared::{RunArguments, ScriptArguments, print};
use crate::base::Result;
use crate::batch::{Launch, signals};
use crate::report::summary;
use crate::store::Summary;
use std::path::{Path, PathBuf};

/// Runs a script, and stores its results in a folder
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mfgflow run scripts/nonpotential.rhai --set weight=5 --out runs/gentle")]
// The job scripts put their own flags first, for the user's to override.
#[command(args_override_self = true)]
pub struct Arguments {
    #[command(flatten)]
    script: ScriptArguments,
    /// The folder for the results [default: runs/SCRIPT, numbered if that is taken]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Seeds all random numbers
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Goes on with the run in the folder (without --out, the script's latest), or starts it if there is none
    #[arg(long)]
    resume: bool,
    #[command(flatten)]
    run: RunArguments,
}

pub fn execute(arguments: Arguments) -> Result<()> {
    signals::install()?;
    let script = arguments.script.load()?;
    let folder = arguments.out.unwrap_or_else(|| default_folder(&arguments.script.script, arguments.resume));
    let launch = Launch { folder: &folder, resume: arguments.resume, clock: arguments.run.clock() };
    script.run(&arguments.run.compute.open()?, arguments.seed, &launch)?;
    print(&summary::outcome(&folder, &Summary::read(&folder)?))?;
    print(&super::plot::hint(&folder))
}

fn default_folder(script: &Path, resume: bool) -> PathBuf {
    let stem = script.file_stem().unwrap_or_default().to_string_lossy();
    let named = |number: usize| {
        Path::new("runs").join(if number == 1 { stem.to_string() } else { format!("{stem}-{number}") })
    };
    let taken = (1..).take_while(|&number| named(number).exists()).count();
    named(if resume { taken.max(1) } else { taken + 1 })
}
