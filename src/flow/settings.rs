//! The options of the velocity field.

use super::Integrator;
use crate::base::Result;
use crate::device::Interpolant;
use crate::nn::{NetworkSettings, Optimiser, Training, UsualNetwork};
use crate::options::read::{at_least, between, decay, flag, not_negative, one_of, some};
use crate::options::{Edition, schema};

/// The defaults that depend on what the field is for.
#[derive(Clone, Copy)]
pub struct UsualFlow {
    pub is_transport: bool,
    pub optimiser: Optimiser,
    pub updates: usize,
    pub tolerance: f64,
}

impl UsualFlow {
    pub fn transport(updates: usize) -> Self {
        Self { is_transport: true, optimiser: Optimiser::Soap, updates, tolerance: 0.0005 }
    }

    /// A fitted density leaves more error in the particles than a close fit would save.
    pub fn game(fits_density: bool, edition: Edition) -> Self {
        Self {
            is_transport: false,
            optimiser: edition.default(3, Optimiser::Adam, Optimiser::Adaptive),
            updates: 1500,
            tolerance: if fits_density { edition.default(3, 0.0005, 0.005) } else { 0.0005 },
        }
    }
}

schema! {
    #[derive(Clone, Debug, serde::Serialize)]
    pub struct FlowSettings(dimension: usize, usual: UsualFlow) {
        #[serde(flatten)]
        network: NetworkSettings = group(&usual_network(dimension, usual));
        /// The points of one update of the weights.
        batch: usize = option(between(1, 1 << 24), 256);
        /// Updates of the weights in each epoch.
        updates: usize = option(at_least(1), usual.updates => "1500; with `kl`, 160 to 640; 320 for a baseline");
        #[serde(skip)]
        are_updates_fixed: bool = is_given(updates);
        /// The decay of a moving average of the weights, which is then the result; 0 for none.
        average: f64 = option(decay, 0.0);
        /// "smooth" regresses on a cubic through each path at random times; "differences" on the paper's forward
        /// differences, which suit Euler alone.
        interpolant: Interpolant = option(one_of(&[Interpolant::Smooth, Interpolant::Differences]), Interpolant::Smooth);
        /// Whether the network works in the population's moving frame.
        standardise: bool = option(flag, true);
        /// "rk4" or "euler".
        integrator: Integrator = option(one_of(&[Integrator::Rk4, Integrator::Euler]), Integrator::Rk4);
        /// The integrator's steps from time 0 to 1.
        steps: Option<usize> = option(some(between(1, 1 << 20)), None => "the particles' `steps`");
        /// A converged run ends early once `flow_error` is below this share of the particles' displacement. Beside a
        /// fitted density, a displacement of many times their spread counts for less.
        tolerance: f64 = option(not_negative, usual.tolerance => "0.0005; 0.005 beside a fitted density");
    }
}

pub fn usual_network(dimension: usize, UsualFlow { is_transport, optimiser, .. }: UsualFlow) -> UsualNetwork {
    let width = match (is_transport, dimension) {
        (true, ..=4) | (false, ..=8) => 64,
        (true, ..=32) => 128,
        (true, _) => (dimension + 128).next_multiple_of(64).min(512),
        (false, _) => (2 * dimension).next_multiple_of(64).clamp(128, 512),
    };
    let rate = if is_transport { (1.0 / width as f64).min(8e-3) } else { 0.4 / width as f64 };
    let training = Training { optimiser, betas: [0.9, 0.99], clip: Some(1.0), ..Training::default() };
    UsualNetwork {
        width,
        first_width: width,
        depth: 3,
        rate,
        training,
        image_widths: [64, 256, 512, 512, 1024],
    }
}

impl FlowSettings {
    /// The floating-point operations of one update, roughly.
    pub fn update_flops(&self, dimension: usize, steps: usize) -> Result<f64> {
        Ok(3.0 * self.network.architecture.velocity(dimension)?.flops() * self.rows(steps) as f64)
    }

    /// The rows of one update: one time of each trajectory, or all its intervals as in the paper.
    pub fn rows(&self, steps: usize) -> usize {
        if self.interpolant == Interpolant::Differences { self.batch * steps } else { self.batch }
    }
}
