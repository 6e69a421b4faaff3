use super::shared::{RunArguments, print};
use crate::base::{Result, bad_input};
use crate::batch::sweep::{Point, Sweep};
use crate::batch::{Clock, Launch, signals};
use crate::device::Device;
use crate::report::summary;
use crate::script::Script;
use crate::store::Summary;
use std::path::{Path, PathBuf};

/// Starts or resumes one run of a sweep, as each task of its job array does
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mfgflow sweep-task runs/nonpotential-sweep 3")]
pub struct Arguments {
    /// The sweep's folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The run's row in the sweep's table, from 0
    index: usize,
    #[command(flatten)]
    run: RunArguments,
}

pub fn execute(Arguments { folder, index, run: arguments }: Arguments) -> Result<()> {
    signals::install()?;
    let runs = Sweep::read(&folder)?.runs;
    let beyond = || bad_input!("{} has {} runs, counted from 0", folder.display(), runs.len());
    let point = runs.get(index).ok_or_else(beyond)?;
    run(&folder, point, &arguments.compute.open()?, arguments.clock())?;
    let folder = folder.join(&point.folder);
    print(&summary::outcome(&folder, &Summary::read(&folder)?))
}

pub fn run(sweep: &Path, point: &Point, device: &Device, clock: Clock) -> Result<()> {
    let launch = Launch { folder: &sweep.join(&point.folder), resume: true, clock };
    Script::load(&point.script, &point.assignments())?.run(device, point.seed, &launch)
}
