use super::shared::print;
use crate::base::{Result, failed};
use crate::report::summary;
use crate::store::Summary;
use std::path::PathBuf;

/// Shows a run's status, results and settings, also while it goes on
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mfgflow inspect runs/nonpotential --json")]
pub struct Arguments {
    /// The run's folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Prints everything, each epoch's metrics too, as JSON
    #[arg(long)]
    json: bool,
}

pub fn execute(arguments: Arguments) -> Result<()> {
    let run = Summary::read(&arguments.folder)?;
    if !arguments.json {
        return print(&summary::full(&arguments.folder, &run));
    }
    let json = serde_json::to_string_pretty(&run);
    print(&(json.map_err(|error| failed!("cannot encode the summary: {error}"))? + "\n"))
}
