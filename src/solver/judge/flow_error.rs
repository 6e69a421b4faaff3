//! How well the field follows the particles.

use super::Subject;
use crate::base::Result;
use crate::device::Stack;
use crate::ensemble::{Batch, Paths};
use crate::game::Policy;

/// The particles that are compared.
const PROBES: usize = 512;

pub struct FlowError {
    /// The root mean square distance of the field's paths from particles with the same starts.
    pub distance: f64,
    /// What it should be small against: how far they move, or a hundredth of their spread.
    pub scale: f64,
}

pub fn measure(Subject { particles, matching, .. }: &mut Subject) -> Result<FlowError> {
    let (ensemble, rows) = (&particles.costs.ensemble, particles.count().min(PROBES));
    let paths = || Paths::new(&ensemble.device, Stack { rows, ..particles.paths.shape() });
    let (mut probes, mut others) = (paths()?, paths()?);
    probes.take(particles.paths.cloud(), Batch::leading(rows));
    let mut distance_under = |policy| -> Result<f64> {
        others.take_all(probes.cloud());
        particles.costs.dynamics.roll_out(policy, &mut others);
        ensemble.device.axpby(1.0, probes.span(), -1.0, others.span_mut());
        Ok((ensemble.dot(others.span(), others.span())? / (others.steps() * rows) as f64).sqrt())
    };
    let spread =
        matching.frame.scales.row(0).iter().map(|scale| f64::from(scale * scale)).sum::<f64>().sqrt();
    let (distance, moved) = (distance_under(Policy::Follow(*matching))?, distance_under(Policy::Rest)?);
    Ok(FlowError { distance, scale: moved.max(0.01 * spread) })
}
