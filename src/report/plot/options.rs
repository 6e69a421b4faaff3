//! What is asked of `plot`.

use super::Projection;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Kind {
    Images,
    Stages,
    Trajectories,
    Density,
    Animation,
    Convergence,
    Epochs,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Source {
    Rollout,
    Particles,
}

impl Source {
    pub(super) fn dataset(self) -> &'static str {
        if self == Self::Rollout { "rollout" } else { "particles" }
    }

    pub(super) fn in_words(self) -> &'static str {
        if self == Self::Rollout { "the learned field's rollout" } else { "the optimised particles" }
    }
}

pub struct Options {
    pub figures: Vec<Kind>,
    pub stage: Option<String>,
    pub source: Option<Source>,
    pub projection: Projection,
    pub times: Vec<f64>,
    pub paths: usize,
}
