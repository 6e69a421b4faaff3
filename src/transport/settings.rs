//! The options of `baseline`.

use crate::flow::{FlowSettings, UsualFlow};
use crate::options::read::{at_least, between, positive, some};
use crate::options::schema;
use crate::settings::Storage;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    /// Lines between independent pairs, and then between each start and its own image (Liu, Gong and Liu, 2023).
    RectifiedFlow,
    /// Arcs between independent pairs (Albergo and Vanden-Eijnden, 2023).
    StochasticInterpolant,
    /// Lines between the pairs of each minibatch's exact assignment (Tong et al., 2024).
    OtCfm,
    /// Brownian bridges between the pairs of each minibatch's entropic plan (Tong et al., 2024).
    SbCfm,
}

impl Method {
    pub const ALL: [Self; 4] = [Self::RectifiedFlow, Self::StochasticInterpolant, Self::OtCfm, Self::SbCfm];
}

schema! {
    #[derive(Clone, Debug, Serialize)]
    pub struct BaselineSettings(chosen: Method, width: usize) {
        #[serde(skip)]
        method: Method = derived(chosen);
        dimension: usize = derived(width);
        /// Each has `flow`'s `updates`.
        epochs: usize = option(between(1, 999_999), 60);
        /// Trains for this much wall-clock time instead, so that the run no longer repeats to the bit.
        seconds: Option<f64> = option(some(positive), None);
        /// The time intervals of the rollout.
        steps: usize = option(between(1, 100_000), 16);
        /// The trajectories of the rollout, and the pairs that a reflow draws at a time.
        particles: usize = option(at_least(2), 8192);
        /// How often rectified flow trains again on its own pairs. The rounds share the epochs equally.
        reflows: usize = option(between(0, 100), 1);
        #[serde(skip)]
        rounds: usize = derived(if method == Method::RectifiedFlow { 1 + reflows } else { 1 });
        /// The noise of SB-CFM's bridge, as a share of the data's spread.
        sigma: f64 = option(positive, 0.5);
        #[serde(skip)]
        storage: Storage = group();
        /// The velocity field's options, as a map.
        flow: FlowSettings = nested(dimension, UsualFlow::transport(320));
    }
}
