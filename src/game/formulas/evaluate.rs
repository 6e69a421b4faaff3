//! Formula couplings evaluated on arrays, outside any game.

use crate::base::{Array, Result, failed};
use crate::device::random::Key;
use crate::device::{Cloud, Device, Stack};
use crate::ensemble::Ensemble;
use crate::game::{Coupling, Outputs, Site};
use std::sync::Arc;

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
    time: f64,
) -> Result<Array> {
    let (shape, is_population) = (quantity.shape(at.rows(), at.width()), at == population);
    let (points, others) = (device.buffer_from(&at.values)?, device.buffer_from(&population.values)?);
    let mut out = device.allocate(shape.iter().product())?;
    let mut values = vec![0.0; out.len()];
    let site = Site {
        ensemble: &Ensemble::new(device)?,
        slices: &[(time, 1.0)],
        points: at.rows(),
        population: population.rows(),
        batch: at.rows(),
        key: Key::new(0),
        smoothing: None,
        is_in_game: false,
        has_exact_moments: false,
        is_stratified: false,
        has_gaussian_starts: false,
        has_separate_groups: false,
        is_miniature: false,
    };
    for term in terms {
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
