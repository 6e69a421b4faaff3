use super::shared::{ComputeArguments, ScriptArguments, print};
use crate::base::Result;

/// Validates a script and its data, and sizes the run, without computing it
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mfgflow check scripts/congestion.rhai --set particles=100000")]
pub struct Arguments {
    #[command(flatten)]
    script: ScriptArguments,
    #[command(flatten)]
    compute: ComputeArguments,
}

pub fn execute(arguments: Arguments) -> Result<()> {
    let script = arguments.script.load()?;
    let rehearsal = script.rehearse(&arguments.compute.open()?, 0)?;
    let parameters = rehearsal.parameters.iter().map(|(name, value)| format!("parameter {name} = {value}\n"));
    let text: String = parameters
        .chain(rehearsal.plan.lines.iter().chain(&rehearsal.plan.notices).map(|plan| format!("{plan}\n")))
        .collect();
    let up_to = |place| format!(" up to {place}, where the script first needs a computed result");
    print(&format!("{text}no fault found{}\n", rehearsal.stopped_at.map(up_to).unwrap_or_default()))
}
