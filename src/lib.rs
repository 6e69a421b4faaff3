//! Mean-field games in high dimension by particle-based flow matching.
//!
//! The stable interfaces are the commands, the script language and the stored files, which the
//! manual describes. The crate exposes only the program's entry point.

// Each module uses only those above it.
mod base;

mod options;

mod formula;

mod device;

mod data;

mod nn;

mod ensemble;

mod game;

mod flow;

mod feedback;

mod settings;

mod solver;

mod transport;

mod vision;

mod store;

mod batch;

mod report;

mod export;

mod script;

mod cli;

/// Runs the `mfgflow` command on the process's arguments.
pub fn main() -> std::process::ExitCode {
    cli::main()
}
