//! Players whom the field loses. One among thousands can spoil the mean cost, and a sample of deviators may hold none.

use super::{Subject, exploitability};
use crate::base::{Result, Warning, warning, words};
use crate::device::Stack;
use crate::ensemble::{Batch, Paths};
use crate::solver::best_response::BestResponse;
use crate::solver::particles::Particles;

/// How many of the costliest players descend.
const SUSPECTS: usize = 16;

/// What the costliest of the frozen `population` save between them, for each of its players.
pub fn measure(subject: &Subject, population: &mut Particles, each: &[f32]) -> Result<f64> {
    let mut order = Vec::from_iter(0..each.len());
    order.sort_by(|&a, &b| each[b].total_cmp(&each[a]));
    order.truncate(SUSPECTS);
    let (device, shape) = (&population.costs.ensemble.device, population.paths.shape());
    let mut suspects = BestResponse::new(device, Stack { rows: order.len(), ..shape }, subject.game.guess())?;
    let mut one = Paths::new(device, Stack { rows: 1, ..shape })?;
    for (place, &first) in order.iter().enumerate() {
        one.take(population.paths.cloud(), Batch { first, rows: 1, stride: 1 });
        suspects.trial.put(place, one.cloud());
    }
    suspects.damping = subject.damping;
    Ok(exploitability::measure(&mut population.costs, &mut suspects)? * order.len() as f64
        / each.len() as f64)
}

pub fn check(saving: f64, scale: f64) -> Option<Warning> {
    let warning = warning!(
        "exploitability",
        "the learned field leads a few players astray, which adds {} to the mean cost; the particles' own cost is in \
         `/metrics`; give it more `particles`, or more `updates` in `flow`",
        words::number(saving)
    );
    (saving > exploitability::MOST * scale).then_some(warning)
}
