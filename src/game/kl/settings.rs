//! The options of `kl`.

use super::attention::is_searched;
use crate::nn::{NetworkSettings, Optimiser, Training, UsualNetwork};
use crate::options::read::{at_least, between, flag, one_of};
use crate::options::schema;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Estimator {
    /// A network stands for G itself, and makes one update of the dual problem after each of the particles'.
    Dual,
    /// The paper's: G is the logit of a classifier between the particles' ends and the target.
    Classifier,
    /// The population's density is fitted, and the target's is a formula.
    Density,
}

const FOR_THE_CLASSIFIER: &str =
    "is an option of the classifier; the dual form learns from each of the solve's batches of particles";

schema! {
    #[derive(Clone, Debug, Serialize)]
    pub struct KlSettings(dimension: usize, needs_rounds: bool, points: Option<usize>) {
        /// "dual", the paper's "classifier", or "density": the population's fitted log-density less the target's. The options
        /// below are those of the first two, and setting any of them chooses "dual".
        estimator: Estimator = option(one_of(&[Estimator::Dual, Estimator::Classifier, Estimator::Density]), Estimator::Dual
            => "\"density\" for a light weight, a running cost or a second `kl`; else \"dual\"");
        /// The script has left the choice to us.
        #[serde(skip)]
        is_open: bool = is_empty();
        #[serde(skip)]
        is_dual: bool = derived(estimator != Estimator::Classifier);
        #[serde(skip)]
        has_batch: bool = is_given(batch);
        #[serde(skip)]
        has_warm_up: bool = is_given(warm_up_updates);
        #[serde(skip)]
        has_first: bool = is_given(first_updates);
        #[serde(skip)]
        has_refresh: bool = is_given(refresh_updates);
        #[serde(skip)]
        has_last: bool = is_given(last_updates);
        /// The paper's way. Otherwise the network makes one update after each batch of particles.
        in_rounds: bool = derived(!is_dual && (needs_rounds || has_batch || has_warm_up || has_first || has_refresh || has_last));
        /// Whether the network learns only what the game between the fitted Gaussians leaves over.
        whiten: bool = option(flag, !in_rounds => "true, but for a classifier in rounds");
        /// The points of each side in one update of the classifier. This and the next four make it learn in rounds, as in the
        /// paper, and so does a solve's `update`, `batch`, `rate` or `epoch`.
        batch: usize = option(between(1, 1 << 24), 256, refuse is_dual => "`batch` {FOR_THE_CLASSIFIER}");
        /// The classifier's further updates at the start of the first epoch.
        warm_up_updates: usize = option(at_least(0), 0, refuse is_dual => "`warm_up_updates` {FOR_THE_CLASSIFIER}");
        /// The classifier's updates at the start of each epoch.
        first_updates: usize = option(at_least(0), 200, refuse is_dual => "`first_updates` {FOR_THE_CLASSIFIER}");
        /// The classifier's updates at each later estimate of the costs.
        refresh_updates: usize = option(at_least(0), 20, refuse is_dual => "`refresh_updates` {FOR_THE_CLASSIFIER}");
        /// The classifier's updates after the particles' last move in each epoch.
        last_updates: usize = option(at_least(0), 0, refuse is_dual => "`last_updates` {FOR_THE_CLASSIFIER}");
        #[serde(flatten)]
        network: NetworkSettings = group(&usual_network(in_rounds, dimension, points));
    }
}

/// `points` is the size of the set that a pure transport learns from.
fn usual_network(in_rounds: bool, dimension: usize, points: Option<usize>) -> UsualNetwork {
    let width = if dimension <= 4 { 64 } else { (dimension + 64).next_multiple_of(64).min(512) };
    // A wider network would learn a small set by heart before it found its shape.
    let points = points.filter(|_| !in_rounds);
    let width = points.map_or(width, |points| (points.isqrt() / 2).next_multiple_of(16).clamp(32, width));
    // Each direction that a search finds needs several units of its own.
    let is_aimed = points.is_some_and(|points| is_searched(points, dimension));
    let first_width = if is_aimed { (5 * dimension).min(160).next_multiple_of(16).max(width) } else { width };
    // Many points can pin down sharp bends, and in few dimensions the layers for them are cheap.
    let depth = match points {
        Some(..10_000) => 2,
        Some(50_000..) if dimension <= 32 => 5,
        _ => 3,
    };
    // A network that learns from each batch plays against the particles, and more momentum than this makes the two chase each other.
    let playing = Training { optimiser: Optimiser::Soap, betas: [0.5, 0.99], ..Training::default() };
    let (rate, training) =
        if in_rounds { (1e-3, Training::default()) } else { (0.64 / width.max(128) as f64, playing) };
    UsualNetwork { width, first_width, depth, rate, training, image_widths: [256, 512, 512, 1024, 1024] }
}
