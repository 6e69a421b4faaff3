//! When the particles count as stationary.

use crate::base::{Result, Warning, warning};
use crate::device::Damping;
use crate::ensemble::Paths;
use crate::settings::{Settings, UpdateRule};
use crate::solver::particles::Particles;

/// The default tolerance, as a share of the forces that bend the trajectories.
const RELATIVE: f64 = 3e-5;
/// A fitted density is itself no more accurate than this.
const RELATIVE_IF_FITTED: f64 = 1e-3;

/// The default tolerance, in two parts.
pub struct Tolerance {
    /// A share of the forces.
    pub relative: f64,
    /// The residual that rounding the positions to f32 leaves.
    pub rounding: f64,
}

impl Tolerance {
    /// For costs as stiff as `damping`.
    pub fn of(particles: &Particles, damping: Damping, scratch: &mut Paths) -> Result<Self> {
        let (costs, steps) = (&particles.costs, particles.paths.steps());
        costs.ensemble.device.fill(0.0, scratch.span_mut());
        costs.dynamics.adjoint(particles.paths.cloud(), scratch.span_mut());
        let (forces, rounding) = (costs.ensemble.squares(scratch.cloud())?.residual(), particles.rounding()?);
        let stiffness = f64::from(damping.interior) * steps as f64 + f64::from(damping.end);
        // A kink looks infinitely stiff, and must not excuse any residual.
        let rounding =
            rounding * costs.dynamics.amplification(steps) + (rounding * stiffness).min(0.01 * forces);
        Ok(Self {
            relative: (if costs.rounds().count > 0 { RELATIVE_IF_FITTED } else { RELATIVE } * forces)
                .min(particles.ceiling),
            rounding: rounding.min(particles.ceiling),
        })
    }
}

/// Only the default update promises to reach the default tolerance. The exploitability judges the others.
pub fn check(settings: &Settings, is_converged: bool) -> Option<Warning> {
    let warning = warning!(
        "residual",
        "the residual did not reach its tolerance, so the particles are not at rest: raise `updates`, or `smoothing` \
         if the costs have kinks (abs, norm, min, max, select); if it still does not fall, the game may have no equilibrium"
    );
    (!is_converged && settings.update == UpdateRule::Proximal && settings.tolerance.is_none())
        .then_some(warning)
}
