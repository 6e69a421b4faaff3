//! What is asked of `plot`.

use super::Projection;
use crate::base::Result;
use crate::options::read;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Kind {
    Images,
    Stages,
    Populations,
    Trajectories,
    Density,
    Animation,
    Policy,
    Convergence,
    Epochs,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Source {
    Rollout,
    Particles,
}

impl Source {
    pub fn dataset(self) -> &'static str {
        if self == Self::Rollout { "rollout" } else { "particles" }
    }

    pub(super) fn in_words(self) -> &'static str {
        if self == Self::Rollout { "the learned policy's rollout" } else { "the optimised particles" }
    }
}

pub struct Options {
    pub figures: Vec<Kind>,
    pub stage: Option<String>,
    pub population: Option<String>,
    pub source: Option<Source>,
    pub projection: Projection,
    /// In the game's own time; none for six that are evenly spaced.
    pub times: Vec<f64>,
    pub paths: usize,
}

impl Options {
    /// The times of snapshots, as shares of the horizon.
    pub(super) fn shares(&self, horizon: f64) -> Result<Vec<f64>> {
        if self.times.is_empty() {
            return Ok((0..=5).map(|fifths| f64::from(fifths) / 5.0).collect());
        }
        let share = |&time: &f64| {
            read::time(&time.into(), horizon)
                .map(|time| time / horizon)
                .map_err(|error| error.within("--times"))
        };
        self.times.iter().map(share).collect()
    }
}
