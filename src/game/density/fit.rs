//! What a cost needs of a fitted density.

use super::departure::Departure;
use crate::base::Result;
use crate::device::{Cloud, Persist, Span, SpanMut, Stack};
use crate::ensemble::Ensemble;
use crate::game::{Learner, Rounds};

pub trait Fit: Persist + Send {
    /// Chooses its form anew for this population.
    fn adapt(&mut self, population: Cloud, departure: &Departure, is_gaussian: bool) -> Result<()>;

    /// Keeps its form for other particles of nearly the same population.
    fn renew(&mut self, population: Cloud) -> Result<()>;

    /// From the next freeze, makes its kernel this many times as wide as usual. Returns whether it has one.
    fn widen(&mut self, _factor: f64) -> bool {
        false
    }

    /// What it may miss of the mean log-density of a population that departs so from a Gaussian.
    fn unseen(&self, _departure: &Departure) -> f64 {
        0.0
    }

    /// Follows the particles to where they are now, keeping its form.
    fn freeze(&mut self, population: Cloud) -> Result<()>;

    /// Writes [slices, rows, dimension + 1]: the gradient of the log-density, and its value less the slice's level.
    fn evaluate(&mut self, points: Cloud, out: SpanMut);

    /// A typical log-density of each slice.
    fn levels(&self) -> Vec<f64>;

    /// A second fit that starts from what this one has found.
    fn for_judging(&self) -> Result<Box<dyn Fit>>;

    fn rounds(&self) -> Rounds;

    fn learner(&mut self) -> Option<&mut dyn Learner> {
        None
    }
}

/// Each slice's lowest log-density, of those that `Fit::evaluate` wrote for points of this shape.
pub fn lowest_values(ensemble: &Ensemble, points: Stack, fitted: Span) -> Result<Vec<f32>> {
    let shape = Stack { width: points.width + 1, ..points };
    let lowest = |slice: &[f32]| {
        slice[points.width..].iter().step_by(shape.width).copied().fold(f32::INFINITY, f32::min)
    };
    Ok(ensemble.gather(Cloud { shape, points: fitted })?.chunks(shape.slice_len()).map(lowest).collect())
}
