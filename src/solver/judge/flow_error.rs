//! How well the field follows the particles.

use super::Subject;
use crate::base::Result;
use crate::device::Stack;
use crate::ensemble::{Batch, Paths};
use crate::game::Policy;

/// The particles that are compared.
const PROBES: usize = 512;
/// A fitted density feels an error by the population's spread, however far that has moved. So beside one, a move counts
/// as at most this many spreads, though as no less than a tenth of itself.
const MOST_SPREADS: f64 = 2.0;

pub struct FlowError {
    /// The root mean square distance of the field's paths from particles with the same starts.
    pub distance: f64,
    /// What it should be small against: how far they move, or a hundredth of their spread.
    pub scale: f64,
    /// How much more the field's paths cost than those particles'.
    pub excess_cost: f64,
}

pub fn measure(Subject { particles, matching, settings, .. }: &mut Subject) -> Result<FlowError> {
    let (ensemble, rows) = (particles.costs.ensemble.clone(), particles.count().min(PROBES));
    let paths = || Paths::new(&ensemble.device, Stack { rows, ..particles.paths.shape() });
    let (mut probes, mut others) = (paths()?, paths()?);
    probes.take(particles.paths.cloud(), Batch::leading(rows));
    let costs = &mut particles.costs;
    let distance_of = |others: &mut Paths| -> Result<f64> {
        ensemble.device.axpby(1.0, probes.span(), -1.0, others.span_mut());
        Ok((ensemble.dot(others.span(), others.span())? / (others.steps() * rows) as f64).sqrt())
    };
    others.take_all(probes.cloud());
    costs.dynamics.roll_out(Policy::Follow(*matching), &mut others);
    let excess_cost = if settings.adapts_training {
        costs.mean(others.cloud())? - costs.mean(probes.cloud())?
    } else {
        0.0
    };
    let distance = distance_of(&mut others)?;
    others.take_all(probes.cloud());
    costs.dynamics.roll_out(Policy::Rest, &mut others);
    let scales = &matching.frame.scales;
    let spread = |node| scales.row(node).iter().map(|scale| f64::from(scale * scale)).sum::<f64>().sqrt();
    let mut moved = distance_of(&mut others)?;
    if settings.fits_density {
        let widest = (0..scales.rows()).map(spread).fold(0.0, f64::max);
        moved = moved.min(MOST_SPREADS * widest).max(moved / 10.0);
    }
    Ok(FlowError { distance, scale: moved.max(0.01 * spread(0)), excess_cost })
}
