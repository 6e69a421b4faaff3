//! A coupling is a cost that may depend on the population. These traits are all that the solver knows of one.

use super::formulas::Smoothing;
use super::{Distribution, Domain, Guess, Habitat};
use crate::base::square::{Pattern, Square};
use crate::base::{Array, Metrics, Result, Warning, warning, words};
use crate::device::random::Key;
use crate::device::{Archive, Buffer, Cloud, SpanMut};
use crate::ensemble::Ensemble;
use crate::formula::Plan;
use std::sync::Arc;

/// A coupling with its weight, as a game states it.
pub trait Coupling: Send + Sync {
    /// How messages name it, as in "the `kernel` at game.rhai:6".
    fn label(&self) -> &str;

    /// What `check` says of its work.
    fn describe(&self) -> Result<String>;

    fn estimate(&self, site: &Site) -> Result<Box<dyn Estimate>>;

    /// How it is computed, if it is a formula.
    fn formula(&self) -> Option<Plan> {
        None
    }

    fn roughness(&self) -> Roughness {
        Roughness::default()
    }

    /// Whether the points that it is given must have each player's control after its state.
    fn reads_controls(&self) -> bool {
        false
    }

    /// Whether it is what a player adds to the others' costs. That steers a planner's players, and nobody pays it.
    fn is_toll(&self) -> bool {
        false
    }

    /// Doubts that can be had before any work.
    fn warnings(&self) -> Vec<Warning> {
        Vec::new()
    }

    fn fits_density(&self) -> bool {
        false
    }

    /// The same cost by another estimator, if the script's update needs one.
    fn for_stepping(&self, _stepping: Stepping) -> Option<Arc<dyn Coupling>> {
        None
    }

    /// The same cost, learned by a network whose widths are scaled down by `factor`.
    fn narrowed(&self, _factor: f64) -> Option<Arc<dyn Coupling>> {
        None
    }

    fn learning(&self) -> Option<Learning> {
        None
    }

    /// Whether its learner is [`Stoppable`].
    fn can_stop(&self) -> bool {
        false
    }

    /// Whether it is so heavy that the game from its target back to the players' starts has the same paths.
    fn can_mirror(&self) -> bool {
        false
    }

    /// The cost of that game, whose target is `initial`.
    fn mirrored(&self, _initial: &Distribution) -> Result<Option<Arc<dyn Coupling>>> {
        Ok(None)
    }

    /// The same cost with other points held out, for players from `initial`, if it can stop.
    fn on_fold(&self, _initial: &Distribution, _index: usize) -> Result<Option<Arc<dyn Coupling>>> {
        Ok(None)
    }

    /// A distribution near which it makes the players end.
    fn target(&self) -> Option<&Distribution> {
        None
    }

    fn guess(&self) -> Option<&Guess> {
        None
    }

    /// Its own options, to store with the solve's.
    fn settings(&self) -> Option<serde_json::Value> {
        None
    }

    /// The operations of its networks, roughly.
    fn flops(&self, _work: Workload) -> Result<f64> {
        Ok(0.0)
    }
}

/// How much a script says of the way in which particles move.
#[derive(Clone, Copy, PartialEq)]
pub enum Stepping {
    Open,
    /// It sets the rate, or writes the epoch itself.
    Steered,
    /// It asks for an update that does not move all particles against their own population.
    InBatches,
}

/// Whether a cost may have kinks in x, and whether jumps.
#[derive(Clone, Copy, Default)]
pub struct Roughness {
    pub has_kinks: bool,
    pub has_jumps: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Learning {
    /// A little from each batch of particles, as soon as it has moved.
    FromEachBatch,
    /// From the whole population, whenever that is frozen.
    InRounds,
}

/// What a solve asks of a coupling. All but `epochs` are for one epoch.
#[derive(Clone, Copy)]
pub struct Workload {
    pub epochs: f64,
    /// The particles moved by all updates together, and the evaluations that each takes.
    pub moved: f64,
    pub evaluations: f64,
    pub refreshes: f64,
}

/// Where a coupling is to be estimated.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub ensemble: &'a Ensemble,
    /// The time and the quadrature weight of each slice.
    pub slices: &'a [(f64, f64)],
    /// The most rows of a slice: that are evaluated, that are frozen, and that one update moves.
    pub points: usize,
    pub population: usize,
    pub batch: usize,
    /// The solve's.
    pub key: Key,
    pub smoothing: Option<&'a Smoothing>,
    /// Players will try to exploit the estimate.
    pub is_in_game: bool,
    /// The starts were given their distribution's own mean and covariance.
    pub has_exact_moments: bool,
    pub is_stratified: bool,
    pub has_gaussian_starts: bool,
    pub has_separate_groups: bool,
    /// Solves on several grids will be compared, so the estimate must not depend on the grid.
    pub is_miniature: bool,
    /// A particle's place is no function of its start.
    pub is_noisy: bool,
    /// Of the slopes that the players' policy can follow without its network.
    pub pattern: Pattern,
    pub domain: &'a Domain,
    /// As in a motion's `Statement`.
    pub has_sharp_densities: bool,
    /// All the populations that are solved together.
    pub others: &'a [Habitat],
}

impl<'a> Site<'a> {
    /// Nothing is known of how its points came about. The sizes are those of `points` and `population`.
    pub fn plain(
        ensemble: &'a Ensemble,
        slices: &'a [(f64, f64)],
        [points, population]: [usize; 2],
        key: Key,
    ) -> Self {
        Self {
            ensemble,
            slices,
            points,
            population,
            batch: points,
            key,
            smoothing: None,
            is_in_game: false,
            has_exact_moments: false,
            is_stratified: false,
            has_gaussian_starts: false,
            has_separate_groups: false,
            is_miniature: false,
            is_noisy: false,
            pattern: Pattern::Full,
            domain: &Domain::Space,
            has_sharp_densities: true,
            others: &[],
        }
    }
}

/// What an evaluation adds to.
pub struct Outputs<'a> {
    /// [slices, rows, dimension]
    pub gradient: Option<SpanMut<'a>>,
    /// [slices, rows]
    pub value: Option<SpanMut<'a>>,
}

/// A coupling on a device: estimated from a population, and then evaluated at any points.
pub trait Estimate: Send {
    /// Takes the states and controls of all populations, each with `Site::population` rows, ahead of the next freeze.
    /// `is_new` says that they may have changed their shape.
    fn meet(&mut self, _others: &[Cloud], _is_new: bool) -> Result<()> {
        Ok(())
    }

    /// Chooses its form for a population that is new, or has moved far from `starts`.
    fn adapt(&mut self, _population: Cloud, _starts: Cloud) -> Result<()> {
        Ok(())
    }

    /// Keeps its form for other particles of nearly the same population.
    fn renew(&mut self, _population: Cloud) -> Result<()> {
        Ok(())
    }

    fn rounds(&self) -> Rounds {
        Rounds { count: 0, updates: usize::MAX }
    }

    /// Nothing reads the population afterwards, so its particles may move.
    fn freeze(&mut self, _population: Cloud) {}

    /// Adds the weighted cost and its gradient. `is_population` says that `points` are those just frozen.
    fn add(&mut self, points: Cloud, is_population: bool, outputs: Outputs);

    /// A second estimate that knows what this one has learned, and takes held-out data where there is any.
    fn for_judging(&self, site: &Site) -> Result<Box<dyn Estimate>>;

    /// From the next freeze, it smooths over `factor` times its usual width. Returns whether it has such a width.
    fn widen(&mut self, _factor: f64) -> bool {
        false
    }

    /// Reasons to doubt it, as an estimate for the population just frozen.
    fn doubts(&mut self, _population: Cloud, _stakes: Stakes) -> Result<Vec<Warning>> {
        Ok(Vec::new())
    }

    /// What `freeze` computed, for a checkpoint.
    fn frozen(&mut self) -> Vec<&mut Buffer> {
        Vec::new()
    }

    /// All else that it carries. It is coupling `index` of the game.
    fn persist(&mut self, _archive: &mut dyn Archive, _prefix: &str, _index: usize) -> Result<()> {
        Ok(())
    }

    fn learner(&mut self) -> Option<&mut dyn Learner> {
        None
    }
}

/// How often in an epoch an estimate wants to be adapted and taught, and after how many proximal updates at most.
#[derive(Clone, Copy)]
pub struct Rounds {
    pub count: usize,
    pub updates: usize,
}

#[derive(Clone, Copy)]
pub struct Stakes {
    /// Of this coupling, over the population.
    pub mean: f64,
    /// What errors of the whole cost are measured against.
    pub scale: f64,
    /// What both are multiplied by, to be in the units of the game as it was stated.
    pub unit: f64,
}

impl Stakes {
    /// No KL divergence is negative, so such an estimate of one is off by at least as much.
    pub fn negative_divergence(self, label: &str, weight: f64) -> Option<Warning> {
        let warning = warning!(
            "negative_kl",
            "{label} is estimated at {}, and no KL divergence is negative; give the solve more `epochs` or `particles`",
            words::number(self.mean / weight)
        );
        (self.mean < -0.02 * weight && self.mean < -0.01 * self.scale).then_some(warning)
    }
}

/// The moments at which a coupling may learn.
#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    /// The population has been drawn for the first time.
    Started,
    /// It has been drawn anew.
    Resampled,
    /// It has been frozen again, between updates.
    Refreshed,
    /// The proximal update has ended a round.
    Settled,
    /// A batch has moved.
    Moved,
    /// The epoch's last update has been made.
    Finished,
}

/// How players who follow a feedback policy answer a change of the terminal cost.
#[derive(Clone)]
pub struct Response {
    /// Their ends move by minus this matrix times a change of its gradient.
    pub reach: Square,
    /// What it would be if no drift carried a push on.
    pub direct_reach: Square,
    /// The same of their mean, where they heed each other. A cost that holds each to the others does not hold all.
    pub reach_of_mean: Option<Square>,
    /// The variance that noise gives their ends, over that reach. The density falls by e where the cost rises by so much.
    pub temperature: f64,
    /// The share of the way that they go in one round.
    pub share: f64,
    /// Their ends are Gaussian.
    pub is_gaussian: bool,
    /// From 1 to 0, as they fall behind the cost's changes so far.
    pub readiness: f64,
}

/// The part of an estimate that is trained.
pub trait Learner {
    /// The updates that it wants on this occasion.
    fn lessons(&self, occasion: Occasion) -> usize;

    /// One update. `progress` is the share of the run that is done.
    fn learn(&mut self, points: Cloud, progress: f64) -> Result<()>;

    /// How the players will answer its next update.
    fn expect(&mut self, _response: Response) {}

    /// Draws points at which a player might like to end, which change with each update, and gives the cost at each.
    /// Returns whether it has any.
    fn offer(&mut self, _points: SpanMut, _values: SpanMut) -> bool {
        false
    }

    /// Fixes what training leaves open, such as a constant, so that the cost can be reported.
    fn calibrate(&mut self) -> Result<()>;

    /// Of this epoch's updates.
    fn metrics(&self) -> Result<Metrics>;

    fn end_epoch(&mut self) -> Result<()>;

    fn stoppable(&mut self) -> Option<&mut dyn Stoppable> {
        None
    }
}

/// A learner that maximises the game's dual value: the players' mean least cost, plus a term of its target's points.
pub trait Stoppable {
    fn averaged_weights(&self) -> Result<Vec<f32>>;

    /// Returns those that it had.
    fn replace_weights(&mut self, weights: &[f32]) -> Result<Vec<f32>>;

    /// Each player's part in the dual value, given where it starts and ends; and that of each of the target's points,
    /// given their shares of its mass. They keep their digits however far the players go.
    fn dual_terms(&mut self, paths: [&Array; 2], goals: &Array, shares: &[f64]) -> Result<[Vec<f64>; 2]>;
}
