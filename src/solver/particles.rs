//! The particles' trajectories, and the costs that they make as a population.

use super::costs::{Costs, not_finite};
use crate::base::{Error, Result, failed};
use crate::device::Stack;
use crate::ensemble::{Batch, Paths};
use crate::settings::Settings;

/// A few times the typical rounding error of an f32, relative to its size.
const ROUNDING: f64 = 4.0 * 2.5e-8;

/// As a share of the first residual.
const CEILING: f64 = 0.1;

pub struct Particles {
    pub paths: Paths,
    /// The cost's gradient at `paths`, after `assess`.
    pub gradient: Paths,
    pub costs: Costs,
    /// The few that stand for all, where not all are the population.
    thinned: Option<Paths>,
    /// The most that the default tolerance can be, fixed by the first trajectories assessed. Particles
    /// that run away make their own forces and rounding errors as large as they like.
    pub ceiling: f64,
}

impl Particles {
    pub fn new(settings: &Settings, costs: Costs) -> Result<Self> {
        let paths = |rows| Paths::new(&costs.ensemble.device, Stack { rows, ..settings.shape() });
        Ok(Self {
            paths: paths(settings.particles)?,
            gradient: paths(settings.particles)?,
            thinned: (settings.population < settings.particles)
                .then(|| paths(settings.population))
                .transpose()?,
            ceiling: f64::INFINITY,
            costs,
        })
    }

    pub fn count(&self) -> usize {
        self.paths.shape().rows
    }

    pub fn is_whole_population(&self) -> bool {
        self.thinned.is_none()
    }

    /// Freezes the population. A thinned one takes other particles at each `turn`.
    pub fn freeze(&mut self, turn: usize) {
        let count = self.count();
        let Some(thinned) = &mut self.thinned else { return self.costs.freeze(self.paths.cloud()) };
        thinned.take(self.paths.cloud(), Batch::spread(count, thinned.shape().rows, turn));
        self.costs.freeze(thinned.cloud());
    }

    /// Lets the estimates choose their form for particles that are new or have moved far, and freezes the population.
    pub fn adapt(&mut self) -> Result<()> {
        self.costs.adapt(self.paths.cloud()).map(|()| self.freeze(0))
    }

    /// The players have jumped, so the first residual no longer says how large the forces may be.
    pub fn raise_ceiling(&mut self, force: f64) {
        self.ceiling = self.ceiling.max(CEILING * force);
    }

    /// Freezes the population, fills `gradient`, and returns the residual.
    pub fn assess(&mut self) -> Result<f64> {
        self.freeze(0);
        self.costs.gradient(self.paths.cloud(), self.is_whole_population(), self.gradient.span_mut());
        let residual = self.costs.ensemble.squares(self.gradient.cloud())?.residual();
        if self.ceiling.is_infinite() {
            let amplification = self.costs.dynamics.amplification(self.paths.steps());
            self.ceiling = (CEILING * residual).max(self.rounding()? * amplification);
        }
        Ok(residual)
    }

    /// The first residual sets the scale of the forces, which a good start hides. So the players' speed counts too.
    pub fn gauge_forces(&mut self) -> Result<()> {
        self.assess()?;
        let effort = self.costs.means(self.paths.cloud(), false)?.kinetic;
        self.raise_ceiling((2.0 * effort).sqrt());
        Ok(())
    }

    /// That of the first trajectories assessed, or more.
    pub fn first_residual(&self) -> f64 {
        self.ceiling / CEILING
    }

    /// The size of the positions.
    pub fn magnitude(&self) -> Result<f64> {
        Ok(self.costs.ensemble.squares(self.paths.cloud())?.length())
    }

    /// A few times their rounding error.
    pub fn rounding(&self) -> Result<f64> {
        Ok(ROUNDING * self.magnitude()?)
    }

    /// The failure to report when the particles have run away, or a force at them is not finite.
    pub fn diverged(&mut self, remedy: &str) -> Error {
        let has_run_away = self.magnitude().is_ok_and(|size| size.is_nan() || size > 1e6);
        self.freeze(0);
        match self.costs.strongest(self.paths.cloud(), self.gradient.span_mut()) {
            Err(error) => error,
            Ok((label, false)) if !has_run_away => not_finite(label, "gradient"),
            Ok((label, _)) => failed!("the particles diverged, pushed hardest by {label}; {remedy}"),
        }
    }
}
