//! A coupling is a cost that may depend on the population. These traits are all that the solver knows of one.

use super::{Distribution, Guess};
use crate::base::{Metrics, Result};
use crate::device::random::Key;
use crate::device::{Buffer, Cloud, Persist, SpanMut};
use crate::ensemble::Ensemble;
use crate::formula::Plan;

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

    fn learning(&self) -> Option<Learning> {
        None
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

    /// The operations of its networks in one epoch, roughly.
    fn flops(&self, _epoch: Workload) -> Result<f64> {
        Ok(0.0)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Learning {
    /// A little from each batch of particles, as soon as it has moved.
    FromEachBatch,
    /// From the whole population, whenever that is frozen.
    InRounds,
}

/// What an epoch asks of a coupling.
#[derive(Clone, Copy)]
pub struct Workload {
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
    /// Nothing reads the population afterwards, so its particles may move.
    fn freeze(&mut self, _population: Cloud) {}

    /// Adds the weighted cost and its gradient. `is_population` says that `points` are those just frozen.
    fn add(&mut self, points: Cloud, is_population: bool, outputs: Outputs);

    /// A second estimate that knows what this one has learned, and takes held-out data where there is any.
    fn for_judging(&self, site: &Site) -> Result<Box<dyn Estimate>>;

    /// What `freeze` computed, for a checkpoint.
    fn frozen(&mut self) -> Vec<&mut Buffer> {
        Vec::new()
    }

    fn learner(&mut self) -> Option<&mut dyn Learner> {
        None
    }
}

/// The moments at which a coupling may learn.
#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    /// The population has been drawn anew.
    Resampled,
    /// It has been frozen again, between updates.
    Refreshed,
    /// A batch has moved.
    Moved,
}

/// The part of an estimate that is trained.
pub trait Learner: Persist {
    /// The updates that it wants on this occasion.
    fn lessons(&self, occasion: Occasion) -> usize;

    /// One update. `progress` is the share of the run that is done.
    fn learn(&mut self, points: Cloud, progress: f64);

    /// Draws points at which a player might like to end, which change with each update, and gives the cost at each.
    fn offer(&mut self, points: SpanMut, values: SpanMut);

    /// Fixes what training leaves open, such as a constant, so that the cost can be reported.
    fn calibrate(&mut self) -> Result<()>;

    /// Of this epoch's updates.
    fn metrics(&self) -> Result<Metrics>;

    fn end_epoch(&mut self) -> Result<()>;
}
