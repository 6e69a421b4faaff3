//! Formula couplings evaluated on arrays, outside any game.

use super::pairs::PairSettings;
use crate::base::{Array, Result, bad_input, failed};
use crate::device::random::Key;
use crate::device::{Cloud, Device, Stack};
use crate::ensemble::Ensemble;
use crate::game::{Coupling, Outputs, Site};
use crate::options::read::not_negative;
use crate::options::{Edition, schema};
use std::sync::Arc;

schema! {
    pub struct Evaluation(edition: Edition) {
        /// The time at which the coupling is evaluated.
        time: f64 = option(not_negative, 0.0);
        pairs: PairSettings = group(edition);
    }
}

impl Evaluation {
    pub const EXACT: Self = Self { time: 0.0, pairs: PairSettings { pair_error: 0.0 } };
}

#[derive(Clone, Copy, PartialEq)]
pub enum Quantity {
    Value,
    Gradient,
}

impl Quantity {
    pub fn shape(self, rows: usize, dimension: usize) -> Vec<usize> {
        if self == Self::Value { vec![rows] } else { vec![rows, dimension] }
    }
}

/// The sum of `terms` at the points `at`, against `population`.
pub fn evaluate(
    device: &Device,
    terms: &[Arc<dyn Coupling>],
    quantity: Quantity,
    at: &Array,
    population: &Array,
    &Evaluation { time, pairs }: &Evaluation,
) -> Result<Array> {
    let (shape, is_population) = (quantity.shape(at.rows(), at.width()), at == population);
    let (points, others) = (device.buffer_from(&at.values)?, device.buffer_from(&population.values)?);
    let mut out = device.allocate(shape.iter().product())?;
    let mut values = vec![0.0; out.len()];
    let (ensemble, slices) = (Ensemble::new(device)?.with_pair_error(pairs.pair_error), [(time, 1.0)]);
    let site = Site::plain(&ensemble, &slices, [at.rows(), population.rows()], Key::new(0));
    for term in terms {
        if term.reads_controls() {
            return Err(bad_input!("{} reads controls, which only the players of a game have", term.label()));
        }
        let mut estimate = term.estimate(&site)?;
        estimate.freeze(Cloud { shape: Stack::flat(population.rows(), at.width()), points: others.span() });
        let outputs = match quantity {
            Quantity::Value => Outputs { gradient: None, value: Some(out.span_mut()) },
            Quantity::Gradient => Outputs { gradient: Some(out.span_mut()), value: None },
        };
        estimate.add(
            Cloud { shape: Stack::flat(at.rows(), at.width()), points: points.span() },
            is_population,
            outputs,
        );
        device.download(out.span(), &mut values)?;
        if let Some(index) = values.iter().position(|value| !value.is_finite()) {
            let row = index / (values.len() / at.rows());
            return Err(failed!(
                "{} is not finite at point {row}, {:?}",
                term.label(),
                &at.row(row)[..at.width().min(8)]
            ));
        }
    }
    Ok(Array::new(shape, values))
}
