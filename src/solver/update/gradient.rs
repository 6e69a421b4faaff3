//! The paper's update, X ← X − β · gradient. It is stable only for β < Δt / 2.

use super::{Moved, Update};
use crate::base::Result;
use crate::device::{Buffer, Device};
use crate::ensemble::{Batch, Paths};
use crate::settings::Settings;
use crate::solver::particles::Particles;

pub struct Gradient {
    rate: f32,
    rows: usize,
    refresh_every: usize,
    paths: Paths,
    forces: Buffer,
}

impl Gradient {
    pub fn new(device: &Device, settings: &Settings) -> Result<Self> {
        Ok(Self {
            rate: settings.rate.unwrap_or(0.2 / settings.steps as f64) as f32,
            rows: settings.batch,
            refresh_every: settings.refresh_every,
            paths: Paths::new(device, settings.batch_shape())?,
            forces: device.allocate(settings.batch_shape().len())?,
        })
    }
}

impl Update for Gradient {
    fn update(&mut self, particles: &mut Particles, turn: usize) -> Result<Moved<'_>> {
        let batch = Batch::in_turn(particles.count(), self.rows, turn);
        let is_frozen = particles.is_whole_population() && turn.is_multiple_of(self.refresh_every);
        self.paths.take(particles.paths.cloud(), batch);
        let is_population = is_frozen && batch.rows == particles.count();
        particles.costs.forces(self.paths.cloud(), is_population, self.forces.span_mut());
        particles.costs.dynamics.descend(self.rate, self.forces.span(), &mut self.paths);
        particles.paths.put(batch.first, self.paths.cloud());
        Ok(Moved::Batch(self.paths.cloud()))
    }

    fn remedy(&self) -> &'static str {
        "lower `rate`, which must be below 1 / (2 · steps) and smaller still for stiff costs, or use the default `update`"
    }
}
