//! The metrics of an epoch.

use super::{Subject, divergence, exploitability, flow_error};
use crate::base::{Metrics, Result, named};

/// The names that every epoch records.
pub const METRICS: [&str; 9] = [
    "residual",
    "cost",
    "kinetic_cost",
    "running_cost",
    "terminal_cost",
    "flow_loss",
    "flow_error",
    "updates",
    "seconds",
];

pub struct Report {
    pub metrics: Metrics,
    /// The residual is within its tolerance.
    pub is_converged: bool,
    /// So is the flow's error.
    pub is_followed: bool,
    /// The field's paths cost enough more than the particles' to matter in the verdict.
    pub is_lagging: bool,
}

/// Of particles that have just been assessed, after this many updates.
pub fn epoch(subject: &mut Subject, [residual, tolerance]: [f64; 2], updates: usize) -> Result<Report> {
    let (particles, mut metrics) = (&mut *subject.particles, named([("residual", residual)]));
    for learner in particles.costs.learners() {
        metrics.extend(learner.metrics()?);
    }
    let costs = particles.costs.means(particles.paths.cloud(), false)?;
    metrics.extend(costs.times(subject.game.cost_unit()).named());
    let (loss, error) = (subject.matching.mean_loss()?, flow_error::measure(subject)?);
    divergence::check_flow(&error, subject.particles)?;
    metrics.extend(named([("flow_loss", loss), ("flow_error", error.distance), ("updates", updates as f64)]));
    let is_followed = error.distance <= subject.settings.flow.tolerance * error.scale;
    let is_lagging = error.excess_cost > 0.2 * exploitability::MOST * costs.scale();
    Ok(Report {
        metrics,
        is_converged: residual <= tolerance,
        is_followed: is_followed && !is_lagging,
        is_lagging,
    })
}
