//! What a rehearsal finds of a run's size: its memory, its disk and its time.

use crate::base::{Result, files, words};
use crate::device::Backend;
use crate::device::conformance::{CLASSIFIER, PRODUCT, Trial};
use crate::nn::Architecture;
use std::path::Path;

/// A shorter run is not worth timing the device for.
const LEAST_TIMED_FLOPS: f64 = 1e14;
const LEAST_NOTED_BYTES: f64 = 1e8;

#[derive(Clone, Copy)]
pub enum Work {
    /// Operations that run at about the rate of this trial.
    Flops(f64, Trial),
    Seconds(f64),
}

impl Work {
    pub fn of_network(flops: f64, architecture: &Architecture) -> Self {
        Self::Flops(
            flops,
            if matches!(architecture, Architecture::Mlp { .. }) { PRODUCT } else { CLASSIFIER },
        )
    }

    fn flops(self) -> f64 {
        if let Self::Flops(flops, _) = self { flops } else { 0.0 }
    }
}

#[derive(Default)]
pub struct Plan {
    /// What `check` prints.
    pub lines: Vec<String>,
    /// What a run says too, before it starts.
    pub notices: Vec<String>,
    /// Each stage's bytes of memory, and its work.
    stages: Vec<(f64, Work)>,
    /// The bytes of one checkpoint of each stage, and of all caches together.
    pub checkpoints: Vec<f64>,
    pub cached: f64,
}

impl Plan {
    pub fn add_stage(&mut self, description: String, memory: f64, work: Work) {
        let words = match work {
            Work::Flops(flops, _) => format!("about {flops:.1e} FLOPs"),
            Work::Seconds(seconds) => format!("{seconds} s"),
        };
        self.lines.push(format!(
            "{description}\n  memory: about {}\n  networks' work: {words}",
            words::bytes(memory)
        ));
        self.stages.push((memory, work));
    }

    /// Adds the totals, for which it may time the device.
    pub fn close(&mut self, device: &dyn Backend) -> Result<()> {
        let flops: f64 = self.stages.iter().map(|stage| stage.1.flops()).sum();
        if self.stages.len() > 1 {
            let memory = words::bytes(self.stages.iter().map(|stage| stage.0).fold(0.0, f64::max));
            self.lines
                .push(format!("all stages: about {memory} of memory in the largest, and {flops:.1e} FLOPs"));
        }
        if self.disk() >= LEAST_NOTED_BYTES {
            let [all, cached] = [self.disk(), self.cached].map(words::bytes);
            self.notices.push(format!(
                "disk: up to about {all} for checkpoints and caches, of which caches take {cached}"
            ));
        }
        if flops >= LEAST_TIMED_FLOPS {
            let (time, name) = (words::duration(self.seconds(device)?), device.name());
            self.notices.push(format!(
                "time: about {time} on {name}, an estimate from the speed of typical layers there"
            ));
        }
        Ok(())
    }

    /// A finished stage keeps one checkpoint. The one under way keeps two, and writes a third.
    fn disk(&self) -> f64 {
        self.cached
            + self.checkpoints.iter().sum::<f64>()
            + 2.0 * self.checkpoints.iter().copied().fold(0.0, f64::max)
    }

    fn seconds(&self, device: &dyn Backend) -> Result<f64> {
        let (mut rates, mut total) = (std::collections::HashMap::new(), 0.0);
        for (_, work) in &self.stages {
            total += match *work {
                Work::Seconds(seconds) => seconds,
                Work::Flops(flops, trial) => {
                    let rate = rates
                        .get(trial.subject)
                        .map_or_else(|| trial.run(device).map(|(rate, _)| rate), |rate| Ok(*rate))?;
                    rates.insert(trial.subject, rate);
                    flops / rate / 1e9
                }
            };
        }
        Ok(total)
    }

    /// `is_new` says that nothing of the run is on disk yet.
    pub fn announce(&self, folder: &Path, is_new: bool) {
        self.notices.iter().for_each(|notice| tracing::info!("{notice}"));
        if let Some(free) = files::free_space(folder).filter(|&free| is_new && free < self.disk()) {
            let (free, folder) = (words::bytes(free), folder.display());
            tracing::warn!("only {free} is free for {folder}, so the disk may fill; choose another --out");
        }
    }
}
