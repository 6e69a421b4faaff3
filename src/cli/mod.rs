//! The command line, one file for each command.

mod apply;
mod apply_images;
mod check;
mod completions;
mod doctor;
mod export;
mod gather;
mod init;
mod inspect;
mod plot;
mod reference;
mod run;
mod shared;
mod sweep;
mod sweep_task;

use crate::base::Result;
use crate::report::progress;
use clap::{Parser, Subcommand};
use std::io::Write;
use std::process::ExitCode;

/// Formulas and scripts nest deeply, and what walks them recurses.
const STACK_BYTES: usize = 256 << 20;

/// Solves mean-field games by particle-based flow matching
#[derive(Parser)]
#[command(
    version,
    after_help = "Example:\n  mfgflow init . && mfgflow run scripts/nonpotential.rhai && mfgflow plot runs/nonpotential"
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Arguments),
    Check(check::Arguments),
    Apply(apply::Arguments),
    Inspect(inspect::Arguments),
    Plot(plot::Arguments),
    Export(export::Arguments),
    Sweep(sweep::Arguments),
    SweepTask(sweep_task::Arguments),
    Gather(gather::Arguments),
    Init(init::Arguments),
    Reference(reference::Arguments),
    Completions(completions::Arguments),
    Doctor(doctor::Arguments),
}

fn execute(command: Command) -> Result<()> {
    match command {
        Command::Run(arguments) => run::execute(arguments),
        Command::Check(arguments) => check::execute(arguments),
        Command::Apply(arguments) => apply::execute(arguments),
        Command::Inspect(arguments) => inspect::execute(arguments),
        Command::Sweep(arguments) => sweep::execute(arguments),
        Command::SweepTask(arguments) => sweep_task::execute(arguments),
        Command::Gather(arguments) => gather::execute(arguments),
        Command::Plot(arguments) => plot::execute(arguments),
        Command::Export(arguments) => export::execute(arguments),
        Command::Init(arguments) => init::execute(arguments),
        Command::Reference(arguments) => reference::execute(arguments),
        Command::Completions(arguments) => completions::execute(arguments),
        Command::Doctor(arguments) => doctor::execute(arguments),
    }
}

pub fn main() -> ExitCode {
    let command = Arguments::parse().command;
    progress::start_logging();
    let worker = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(|| execute(command));
    let (status, message) = match worker.map(|worker| worker.join()) {
        Ok(Ok(Ok(()))) => return ExitCode::SUCCESS,
        Ok(Ok(Err(error))) => (error.exit_status(), error.to_string()),
        Ok(Err(_)) => {
            (1, "mfgflow itself is at fault; please report the lines above with your script".to_string())
        }
        Err(error) => (1, format!("cannot start a thread: {error}")),
    };
    let _ = writeln!(std::io::stderr(), "error: {message}");
    ExitCode::from(status)
}
