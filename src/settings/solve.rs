//! The options of `solve`.

use super::Storage;
use crate::base::Result;
use crate::device::{Interpolant, Stack};
use crate::ensemble::Ensemble;
use crate::flow::{FlowSettings, UsualFlow};
use crate::game::Learning::{self, FromEachBatch, InRounds};
use crate::game::formulas::PairSettings;
use crate::game::{Coupling, Distribution, Game, Guess, Sampling, Starts, Stepping, Workload};
use crate::nn::Architecture;
use crate::options::read::{
    anything, at_least, between, cast, expected, flag, name_of, not_negative, one_of, positive, some, text,
};
use crate::options::{Edition, Given, schema};
use UpdateRule::{Adam, BestResponse, DenseAdam, Fictitious, Gradient, Proximal};
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum UpdateRule {
    Proximal,
    Gradient,
    Adam,
    DenseAdam,
    Fictitious,
    BestResponse,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Quadrature {
    Trapezoid,
    /// The paper's: each interval takes the running cost at its left end.
    Left,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Start {
    Rest,
    /// Along the map that a coupling guesses from fitted Gaussians.
    Gaussian,
    /// The paper's: flow matching on straight lines between independent pairs.
    Lines,
    /// Those lines themselves.
    Pairs,
}

/// The particles of one update, where a coupling learns from each.
const BATCH: usize = 256;
/// The particles that stand for the population beside a learned coupling, whose updates are noisy anyway.
const THINNED_POPULATION: usize = 512;

/// A network can learn a linear map up to this ratio of its stretches.
const MOST_SKEW: f64 = 30.0;

schema! {
    #[derive(Clone, Serialize)]
    pub struct Settings(game: &Game, edition: Edition, share: f64) {
        dimension: usize = derived(game.dimension());
        /// Below 1 where a short budget of time scales the defaults down.
        #[serde(skip)]
        size: f64 = derived(share);
        #[serde(skip)]
        usual: Length = derived(training_length(game));
        #[serde(skip)]
        usual_batch: usize = derived(if size < 0.8 { BATCH / 2 } else { BATCH });
        #[serde(skip)]
        learning: Option<Learning> = derived(game.learning());
        #[serde(skip)]
        fits_density: bool = derived(game.fits_density());
        /// The number of trajectories.
        particles: usize = option(at_least(1), match learning {
            None if fits_density && dimension <= edition.default(3, 32, 128) && !game.is_straight() => 2048,
            Some(FromEachBatch) if game.is_straight() => (usual_batch / 2 * scaled(usual.updates, size.sqrt())).clamp(2048, 16_384),
            Some(InRounds) => 2048,
            None if game.sums_over_pairs() => 2048,
            _ => 4096,
        } => "4096; 2048 with an O(n²) coupling, a classifier in rounds, or a running density up to d = 128; up to 16384 for pure transport");
        #[serde(skip)]
        are_particles_fixed: bool = is_given(particles);
        /// How starts are drawn: "stratified" over the distribution, or independently but for a "mirrored" second half.
        sampling: Sampling = option(one_of(&[Sampling::Stratified, Sampling::Mirrored]),
            edition.default(2, Sampling::Mirrored, Sampling::Stratified) => "\"stratified\"");
        /// The number of time intervals.
        steps: usize = option(between(1, 100_000), learning.map_or(20, |_| if game.is_straight() { 8 } else { 12 })
            => "20, or as many as the game needs; beside a learned `kl`, 12, or 8 without a running cost");
        #[serde(skip)]
        are_steps_fixed: bool = is_given(steps);
        /// The most rounds of resampling, moving the particles and matching the flow.
        epochs: usize = option(between(1, 999_999), learning.map_or(8, |_| usual.epochs)
            => "8; with a learned `kl`, 50, or 80 in pure transport");
        #[serde(skip)]
        are_epochs_fixed: bool = is_given(epochs);
        /// The residual at which the particles count as converged.
        tolerance: Option<f64> = option(some(not_negative), None => "3e-5 of the forces, or what f32 resolves");
        /// The rule for the running cost: "trapezoid", or the paper's first-order "left".
        quadrature: Quadrature = option(one_of(&[Quadrature::Trapezoid, Quadrature::Left]), Quadrature::Trapezoid);
        /// How particles move: "proximal", the paper's "gradient", "adam", "fictitious" or "best_response". "dense_adam" is
        /// the authors' Adam, whose momentum also moves the particles outside the batch.
        update: UpdateRule = option(one_of(&[Proximal, Gradient, Adam, DenseAdam, Fictitious, BestResponse]), match learning {
            None => Proximal,
            Some(FromEachBatch) => BestResponse,
            Some(InRounds) => Adam,
        } => "\"proximal\"; with `kl`, \"best_response\", or \"adam\" for a classifier in rounds",
            refuse learning.is_some() && matches!(update, Proximal | Fictitious)
            => "a game with `kl` learns its cost as it goes, so its `update` must be \"best_response\", \"adam\" or \"gradient\"");
        /// The most particle updates in an epoch.
        updates: usize = option(at_least(1), match learning {
            None if update == Fictitious => 50,
            None => 1000,
            Some(FromEachBatch) => scaled(usual.updates, size.sqrt()),
            Some(InRounds) => 100,
        } => "1000; 50 in fictitious play; with `kl`, 32, or in pure transport 128 (256 or 512 up to 4 dimensions), and fewer \
              for small sets; 100 for a classifier in rounds");
        /// The particles that move together. A proximal update sweeps through all batches, without Anderson's acceleration.
        batch: usize = option(at_least(1), match learning {
            None => particles,
            Some(FromEachBatch) => particles.min(usual_batch),
            Some(InRounds) => particles.min(2048),
        } => "all; 256 with `kl`; 2048 for a classifier in rounds",
            refuse batch > particles => "`batch` is {batch}, but there are only {particles} particles",
            refuse update == Fictitious && batch < particles => "fictitious play moves all particles at once; leave `batch` out");
        /// The batches moved between two estimates of the costs.
        refresh_every: usize = option(at_least(1), if learning == Some(InRounds) { 10 } else { 1 } => "1; 10 for a classifier in rounds",
            refuse update == Proximal && batch == particles && refresh_every > 1
            => "the proximal step on all particles estimates the costs at every update; leave `refresh_every` out");
        /// The step size: the proximal α, the paper's β, or Adam's rate.
        rate: Option<f64> = option(some(positive),
            None => "adapted; 0.2 / `steps` for \"gradient\"; 0.01 of the spread for \"adam\"",
            refuse matches!(update, Fictitious | BestResponse) => "this `update` chooses its own step lengths; leave `rate` out");
        /// Chooses `epochs` to fill this much wall-clock time, so that the run no longer repeats to the bit. A pure transport that
        /// is short of time also gets narrower networks and shorter epochs.
        seconds: Option<f64> = option(some(positive), None);
        // A longer memory helps stiff games, and costs two arrays for each move.
        /// The steps that Anderson's acceleration remembers; 0 for none.
        anderson: usize = option(between(0, 32),
            match particles.saturating_mul(dimension) {
                each if each > 1 << 16 => edition.default(7, 6, 3),
                each if each * steps > 1 << 21 => edition.default(7, 20, 3),
                _ => 20,
            } => "20; 3 in large runs");
        /// Whether the proximal update moves players to cheaper basins. Without it, the equilibrium is the nearest local one.
        explore: bool = option(flag, edition.default(2, false, edition.default(3, true, !game.has_jumps_between_players()))
            => "true, unless a kernel has jumps");
        /// The length over which particles feel the kinks of `abs`, `norm`, `min` and `max` as rounded; 0 for none. The
        /// certificate uses the exact costs.
        smoothing: f64 = option(not_negative, 0.0 => "0, or 0.002 of the players' moves if they cannot settle otherwise");
        #[serde(skip)]
        is_smoothing_fixed: bool = is_given(smoothing);
        /// A small solve ahead of this one may choose `steps` and `smoothing`.
        #[serde(skip)]
        has_pilot: bool = derived(edition.default(2, false, update == Proximal && rate.is_none()));
        /// The p of fictitious play's weights p / (l + p).
        fictitious_weight: f64 = option(positive, 2.0);
        /// The evaluations of the cost in one best response.
        response_steps: usize = option(at_least(2), match learning {
            // Each player's problem is worse conditioned in higher dimension.
            Some(FromEachBatch) => scaled(4 + 2 * dimension.ilog2() as usize, size).clamp(8, 16),
            _ if update == Fictitious => 20,
            _ => 8,
        } => "8; up to 16 with `kl` in high dimension; 20 in fictitious play");
        /// The first trajectories: at "rest", along the "gaussian" map, straight between independent "pairs", or the paper's
        /// flow matching on such "lines".
        start: Start = option(one_of(&[Start::Rest, Start::Gaussian, Start::Lines, Start::Pairs]),
            game.guess().map_or(Start::Rest, |_| Start::Gaussian) => "\"gaussian\" with `kl`, else \"rest\"",
            refuse start != Start::Rest && game.target().is_none()
            => "this `start` aims at a target, and the game has no `kl(target)`; leave `start` out");
        /// The updates of the field in the start on "lines".
        start_updates: usize = option(at_least(1), 2000);
        /// Whether that start takes one random time of each line, whatever `interpolant` says.
        start_at_random_times: bool = option(flag, false);
        /// A closure `|e| …` that replaces the body of an epoch.
        #[serde(skip)]
        epoch: Option<rhai::FnPtr> = option(some(|body| cast(body, "a closure such as `|e| …`")), None => "Algorithm 1's");
        #[serde(flatten)]
        pairs: PairSettings = group(edition);
        #[serde(skip)]
        storage: Storage = group();
        /// The velocity field's options, as a map.
        flow: FlowSettings = nested(dimension, match learning {
            Some(_) => UsualFlow::transport(scaled((5 * usual.updates / 2).clamp(160, 640), size).max(80)),
            None => UsualFlow::game(fits_density, edition),
        });
        /// The field trains for longer where it does not follow the particles.
        #[serde(skip)]
        adapts_training: bool = derived(edition.default(3, false, learning.is_none() && !flow.are_updates_fixed));
        /// The last epochs leave the learned cost as it is, and only fit the field to it.
        #[serde(skip)]
        settles: bool = derived(game.can_stop() && update == BestResponse && start == Start::Gaussian && epoch.is_none()
            && flow.interpolant == Interpolant::Smooth);
        /// Whether a transport of files learns only for as long as held-out points gain by it.
        early_stopping: bool = option(flag, settles && game.point_count().is_some() => "true for a pure transport of files",
            refuse early_stopping && !(settles && game.point_count().is_some())
            => "`early_stopping` needs a transport of files whose only cost is a heavy `kl`, with the usual `update`, `start` and `epoch`; leave it out");
        /// Whether the game is solved backward in time, from the target to the source. The learned cost is then a function of the
        /// source's points, which gives a sharper map.
        mirror: bool = option(flag, settles && game.can_mirror() => "true for a pure transport with at least half of `transport_weight`",
            refuse mirror && !(settles && game.can_mirror())
            => "`mirror` needs a transport whose only cost is a `kl` with at least half of `transport_weight`, and the usual `update`, `start` and `epoch`; leave it out");
        #[serde(skip)]
        can_turn: bool = derived(settles && flow.standardise && matches!(flow.network.architecture, Architecture::Mlp { .. }));
        /// Whether the field's frame lies along the axes of the Gaussian map, which it then holds exactly. "if_steep" turns it
        /// where a pure transport stretches some mix of columns 30 times more than another.
        turn_frame: bool = option(|given| match text(given).as_deref() {
            Ok("if_steep") => Ok(can_turn && game.guess().map_or(Ok(0.0), Guess::skew)? > MOST_SKEW),
            _ => flag(given).map_err(|_| expected("true, false or \"if_steep\"", given)),
        }, false,
            refuse turn_frame && !can_turn => "`turn_frame` needs a pure transport whose field is a perceptron with a frame; leave it out");
        kl: Option<serde_json::Value> = derived(game.couplings().find_map(Coupling::settings));
        /// The particles that stand for all in the couplings.
        #[serde(skip)]
        population: usize = derived(if learning.is_some() && !fits_density { particles.min(THINNED_POPULATION) } else { particles });
        #[serde(skip)]
        has_exact_moments: bool = derived(fits_density && game.initial.is_smooth() && particles >= 8 * dimension);
        #[serde(skip)]
        has_separate_groups: bool = derived(edition.default(3, false, fits_density && game.initial.has_separate_groups()));
        #[serde(skip)]
        is_miniature: bool = derived(false);
        /// Of straight paths only the ends are kept, but for the paper's own updates and loss, which see every node.
        #[serde(skip)]
        keeps_ends_only: bool = derived(
            game.is_straight() && !matches!(update, Gradient | Adam | DenseAdam) && flow.interpolant == Interpolant::Smooth);
    }
}

fn scaled(count: usize, factor: f64) -> usize {
    (count as f64 * factor).ceil() as usize
}

#[derive(Clone, Copy)]
pub struct Length {
    epochs: usize,
    updates: usize,
}

/// How long a coupling that learns from each batch is trained.
fn training_length(game: &Game) -> Length {
    // Pure transport asks for the sharpest maps, and in low dimension its updates are cheap.
    let is_low = game.dimension() <= 4;
    let updates = match (game.is_straight(), is_low) {
        (false, _) => 32,
        (true, true) => 256,
        (true, false) => 128,
    };
    let Some(points) = game.point_count() else {
        return Length { epochs: if game.can_stop() { 80 } else { 50 }, updates };
    };
    if game.can_stop() {
        // Held-out points end the training, so an epoch is short enough for them to judge.
        return Length {
            epochs: 80,
            updates: if is_low {
                (points / 100).clamp(8, 2 * updates)
            } else {
                (points / 200).clamp(8, updates)
            },
        };
    }
    // More passes than these over a set would only learn its points by heart.
    let (passes, epochs) = (if is_low { 100 } else { 16 }, (points / 200).clamp(8, 50));
    Length { epochs, updates: (passes * points / (BATCH * epochs)).clamp(8, updates) }
}

impl Settings {
    /// Of the particles' trajectories on the whole grid.
    pub fn grid(&self) -> Stack {
        Stack { slices: self.steps + 1, rows: self.particles, width: self.dimension }
    }

    /// Of the trajectories that are moved.
    pub fn shape(&self) -> Stack {
        Stack { slices: if self.keeps_ends_only { 2 } else { self.steps + 1 }, ..self.grid() }
    }

    /// What a script's options say of the update.
    pub(super) fn stepping(options: &rhai::Dynamic) -> Stepping {
        let Ok(given) = Given::new("solve", options, &Self::specs()) else { return Stepping::Open };
        let is_given = |name| matches!(given.get(name, anything), Ok(Some(_)));
        match given.get("update", text) {
            Ok(Some(name)) if name != name_of(Proximal) && name != name_of(Fictitious) => Stepping::InBatches,
            Ok(None) if ["batch", "refresh_every", "response_steps"].into_iter().any(is_given) => {
                Stepping::InBatches
            }
            _ if is_given("rate") || is_given("epoch") => Stepping::Steered,
            _ => Stepping::Open,
        }
    }

    pub fn starts(&self, ensemble: &Ensemble, from: &Distribution, rows: usize) -> Result<Starts> {
        Starts::new(ensemble, from, rows, self.sampling, self.has_exact_moments)
    }

    pub fn may_explore(&self) -> bool {
        self.explore && self.update == Proximal
    }

    /// The default method on all of a smaller population.
    pub fn miniature(&self, particles: usize, steps: usize) -> Self {
        let (update, rate, tolerance, refresh_every, anderson) = (Proximal, None, None, 1, 20);
        let (batch, population) = (particles, particles);
        Self {
            particles,
            batch,
            population,
            steps,
            update,
            rate,
            tolerance,
            refresh_every,
            anderson,
            is_miniature: true,
            ..self.clone()
        }
    }

    /// One short epoch, where the default method on a few particles soon comes near the equilibrium.
    pub fn draft(&self, particles: usize) -> Option<Self> {
        const MOVES: usize = 12;
        const FIELD_UPDATES: usize = 48;
        let is_perceptron = matches!(self.flow.network.architecture, Architecture::Mlp { .. });
        let is_short = 8 * FIELD_UPDATES <= self.flow.updates && 4 * particles <= self.particles;
        (self.update == Proximal && is_perceptron && is_short).then(|| Self {
            epochs: 1,
            updates: MOVES,
            anderson: 6,
            explore: false,
            flow: FlowSettings { updates: FIELD_UPDATES, ..self.flow.clone() },
            ..self.miniature(particles, self.steps)
        })
    }

    pub fn batch_shape(&self) -> Stack {
        Stack { rows: self.batch, ..self.shape() }
    }

    /// The time and the weight of each node in the running cost's integral.
    pub fn running_slices(&self) -> Vec<(f64, f64)> {
        let weight = |node: usize| match self.quadrature {
            Quadrature::Trapezoid if node == 0 || node == self.steps => 0.5,
            Quadrature::Left if node == self.steps => 0.0,
            _ => 1.0,
        };
        let steps = self.steps as f64;
        (0..=self.steps).map(|node| (node as f64 / steps, weight(node) / steps)).collect()
    }

    /// The floating-point operations of the networks over all epochs, roughly.
    pub fn network_flops(&self, game: &Game) -> Result<f64> {
        let (flow, velocity) = (&self.flow, self.flow.network.architecture.velocity(self.dimension)?.flops());
        let matching = flow.update_flops(self.dimension, self.steps)?;
        let resampling =
            self.particles as f64 * (flow.steps.unwrap_or(self.steps) * flow.integrator.stages()) as f64;
        let workload = Workload {
            epochs: self.epochs as f64,
            moved: self.updates as f64 * self.batch as f64,
            evaluations: if self.update == BestResponse { self.response_steps as f64 } else { 1.0 },
            refreshes: ((self.updates - 1) / self.refresh_every) as f64,
        };
        let couplings: f64 = game.couplings().map(|coupling| coupling.flops(workload)).sum::<Result<_>>()?;
        let on_lines = if self.start_at_random_times { 3.0 * velocity * flow.batch as f64 } else { matching };
        let start = if self.start == Start::Lines { on_lines * self.start_updates as f64 } else { 0.0 };
        Ok(start + couplings + (matching * flow.updates as f64 + velocity * resampling) * self.epochs as f64)
    }
}
