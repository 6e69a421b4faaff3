//! Arguments and output that several commands share.

use crate::base::{Result, failed};
use crate::batch::{Clock, slurm};
use crate::device::{Device, DeviceChoice};
use crate::script::Script;
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

#[derive(clap::Args)]
pub struct ScriptArguments {
    /// The Rhai script that defines the game
    pub script: PathBuf,
    /// Overrides one of the script's parameters
    #[arg(long = "set", value_name = "NAME=VALUE", value_parser = assignment)]
    pub assignments: Vec<(String, String)>,
}

pub fn assignment(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("write it as NAME=VALUE, with no space around the `=`")?;
    Ok((name.to_string(), value.to_string()))
}

impl ScriptArguments {
    pub fn load(&self) -> Result<Script> {
        Script::load(&self.script, &self.assignments)
    }
}

#[derive(clap::Args)]
pub struct ComputeArguments {
    /// Threads to use [default: all the cores that this process, or its Slurm job, may use]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=4096))]
    threads: Option<u16>,
    #[command(flatten)]
    device: DeviceChoice,
}

impl ComputeArguments {
    /// Starts the threads and opens the device.
    pub fn open(&self) -> Result<Device> {
        // With this thread in the pool, handing out work costs no wake-up.
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(self.threads.map(usize::from).or_else(slurm::cores).unwrap_or(0))
            .use_current_thread();
        pool.build_global()
            .map_err(|error| failed!("cannot start the threads: {error}; try fewer with --threads"))?;
        self.device.open()
    }
}

#[derive(clap::Args)]
pub struct RunArguments {
    /// The time between checkpoints [default: 300, or more if they would take over 2% of the time]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    checkpoint_every: Option<Duration>,
    #[command(flatten)]
    pub compute: ComputeArguments,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.ok_or("give a number of seconds, from 0 up")
}

impl RunArguments {
    pub fn clock(&self) -> Clock {
        Clock::new(self.checkpoint_every)
    }
}

/// Prints a result. A reader that has gone away, as `head` does, is no error.
pub fn print(text: &str) -> Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(failed!("cannot write to standard output: {error}"))
        }
        _ => Ok(()),
    }
}
