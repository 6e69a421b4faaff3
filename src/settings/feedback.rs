//! The options of `solve` for a game whose players follow a feedback policy.

use super::{Settings, Storage};
use crate::base::square::Pattern;
use crate::base::{Result, bad_input};
use crate::flow::{UsualFlow, usual_network};
use crate::game::formulas::PairSettings;
use crate::game::{Coupling, Domain, Game, Motion};
use crate::nn::{Model, NetworkSettings, Optimiser};
use crate::options::read::{at_least, between, flag, not_negative, one_of};
use crate::options::{Edition, schema};
use rhai::Dynamic;
use serde::Serialize;
use std::sync::Arc;

schema! {
    #[derive(Clone, Serialize)]
    pub struct CurveSettings(dimension: usize, rounds: usize) {
        #[serde(flatten)]
        network: NetworkSettings = group(&usual_network(dimension.min(64),
            UsualFlow { is_transport: false, optimiser: Optimiser::Soap, updates: 0, tolerance: 0.0 }));
        /// The points of one update of the weights.
        batch: usize = option(between(1, 1 << 24), 256);
        /// Updates of the weights in each epoch.
        updates: usize = option(at_least(1), 60 * rounds => "60 for each round");
    }
}

schema! {
    #[derive(Clone, Serialize)]
    pub struct FeedbackSettings(game: &Game, motion: &Motion, edition: Edition) {
        dimension: usize = derived(game.dimension());
        controls: usize = derived(motion.controls());
        #[serde(skip_serializing_if = "Domain::is_space")]
        domain: Domain = derived(motion.domain().clone());
        /// The matrix of the policy's affine part: "full", or "diagonal", whose work grows only linearly with the dimension.
        /// The network learns what it leaves out.
        slopes: Pattern = option(one_of(&[Pattern::Full, Pattern::Diagonal]), usual_slopes(game, edition)
            => "\"full\" up to 512 dimensions, and in a linear-quadratic game");
        /// Fitting a full matrix, or a density, needs several paths for each coordinate.
        #[serde(skip)]
        fewest: usize = derived(if slopes == Pattern::Full || game.fits_density() || motion.fits_density() {
            (8 * dimension).max(64)
        } else {
            64
        });
        #[serde(skip)]
        has_pairs: bool = derived(game.sums_over_pairs() || motion.hamiltonian.passes.has_pairs()
            || domain.is_space() && (game.fits_density() || motion.fits_density()));
        #[serde(skip)]
        usual_batch: usize = derived(usual_batch(game, motion));
        /// The number of sample paths that are stored. More also make each round's batch larger.
        particles: usize = option(at_least(1), 4096);
        /// The number of time intervals. Those in which the policy is too stiff for them are still split.
        steps: usize = option(between(1, 100_000), 20 => "20, or as many as the game needs");
        #[serde(skip)]
        are_steps_fixed: bool = is_given(steps);
        /// The most epochs.
        epochs: usize = option(between(1, 999_999), 16);
        /// The rounds in an epoch. Each simulates fresh paths, improves the control along them, and regresses.
        updates: usize = option(between(1, 1 << 20), 25);
        /// The paths of one round.
        batch: usize = option(at_least(1),
            (particles / 4).clamp(usual_batch.min(particles), usual_batch * if has_pairs { 2 } else { 16 }).max(fewest)
            => "1024, or a quarter of `particles`; fewer on a fine grid",
            refuse batch < fewest / 2 => "`batch` is {batch}, and this game needs at least half of {fewest}; leave it out");
        #[serde(skip)]
        is_batch_fixed: bool = is_given(batch);
        /// The residual at which a policy that is affine in x counts as converged.
        tolerance: f64 = option(not_negative, 3e-4);
        /// Whether players move to cheaper basins. Without it, the equilibrium is the nearest local one.
        explore: bool = option(flag, true);
        #[serde(flatten)]
        pairs: PairSettings = group(edition);
        #[serde(skip)]
        storage: Storage = group();
        /// The options of the policy's network, as a map.
        flow: CurveSettings = nested(dimension, updates);
        kl: Option<serde_json::Value> = derived(game.couplings().find_map(Coupling::settings));
    }
}

fn usual_slopes(game: &Game, edition: Edition) -> Pattern {
    let is_affordable = game.dimension() <= 512 || game.is_quadratic();
    if is_affordable { Pattern::Full } else { edition.default(8, Pattern::Full, Pattern::Diagonal) }
}

fn usual_batch(game: &Game, motion: &Motion) -> usize {
    let plans = game.couplings().filter_map(Coupling::formula);
    if motion.hamiltonian.passes.has_general_pairs() || { plans }.any(|plan| plan.passes.has_general_pairs())
    {
        512
    } else if game.learning().is_some() && !game.sums_over_pairs() {
        2048
    } else {
        1024
    }
}

impl FeedbackSettings {
    pub fn of_solve(game: &Game, motion: &Motion, given: &Dynamic, edition: Edition) -> Result<Self> {
        let [own, others] = [Self::specs(), Settings::specs()];
        let map = given.flatten_clone().try_cast::<rhai::Map>().unwrap_or_default();
        let inner =
            map.get("flow").and_then(|flow| flow.flatten_clone().try_cast::<rhai::Map>()).unwrap_or_default();
        let names =
            map.keys().map(|key| key.to_string()).chain(inner.keys().map(|key| format!("flow.{key}")));
        let is_foreign = |name: &String| {
            others.iter().any(|spec| spec.name == *name) && own.iter().all(|spec| spec.name != *name)
        };
        if let Some(name) = { names }.find(is_foreign) {
            return Err(bad_input!(
                "`{name}` is an option of games whose players choose their velocity without noise, and this game needs a \
                 feedback policy; leave it out"
            ));
        }
        let settings = Self::read("solve", given, game, motion, edition)?;
        match settings.storage.preview {
            Some(_) => Err(bad_input!(
                "`preview` shows a velocity field, and this game has a feedback policy; leave it out"
            )),
            None => Ok(settings),
        }
    }

    /// The paths of a round on a grid of this many nodes. They come in mirrored pairs.
    pub fn rows(&self, nodes: usize) -> usize {
        const FULL_UP_TO: usize = 48;
        let least = self.fewest.max(self.batch / 4).min(self.batch);
        let is_whole = self.is_batch_fixed || self.are_steps_fixed;
        if is_whole { self.batch } else { (self.batch * FULL_UP_TO / nodes).clamp(least, self.batch) }
            .next_multiple_of(2)
    }

    /// The most nodes to which a grid is refined for the sake of accuracy.
    pub fn most_nodes(&self) -> usize {
        if self.has_pairs || self.dimension > 20 { 180 } else { 700 }
    }

    /// The players who stand for the equilibrium when it is judged.
    pub fn population(&self, nodes: usize) -> usize {
        let rows = self.rows(nodes);
        (rows * if self.has_pairs { 2 } else { 4 }).min(rows.max(8192))
    }

    /// The costate's network.
    pub fn model(&self) -> Result<Arc<dyn Model>> {
        self.flow.network.architecture.costate(self.dimension, self.domain.circles().count())
    }

    /// The floating-point operations of the network over all epochs, roughly.
    pub fn network_flops(&self) -> Result<f64> {
        let each = self.model()?.flops();
        let simulated = (self.updates * self.steps) as f64 * self.batch as f64;
        Ok(3.0 * each * (simulated + self.flow.updates as f64 * self.flow.batch as f64) * self.epochs as f64)
    }
}
