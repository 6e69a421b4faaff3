//! The paper's update, X ← X − β · gradient. It is stable only for β < Δt / 2.

use super::window::Window;
use super::{Next, Turn, Update};
use crate::base::Result;
use crate::device::{Archive, Buffer, Device, Persist, Stack};
use crate::solver::Settings;
use crate::solver::particles::Particles;

pub struct Gradient {
    rate: f32,
    batch: usize,
    refresh_every: usize,
    positions: Buffer,
    forces: Buffer,
}

impl Gradient {
    pub fn new(device: &Device, settings: &Settings, shape: Stack) -> Result<Self> {
        let len = Stack { rows: settings.batch, ..shape }.len();
        Ok(Self {
            rate: settings.rate.unwrap_or(0.2 / settings.steps as f64) as f32,
            batch: settings.batch,
            refresh_every: settings.refresh_every,
            positions: device.allocate(len)?,
            forces: device.allocate(len)?,
        })
    }
}

impl Update for Gradient {
    fn update(&mut self, particles: &mut Particles, turn: Turn) -> Result<Next> {
        let window = Window::at(particles.shape, self.batch, turn.update);
        let is_population = window.shape == particles.shape
            && particles.is_whole_population()
            && turn.update.is_multiple_of(self.refresh_every);
        window.take(particles, self.positions.span_mut());
        particles.costs.forces(window.cloud(self.positions.span()), is_population, self.forces.span_mut());
        particles.device.kinetic_update(
            window.shape,
            self.rate,
            self.forces.span(),
            self.positions.span_mut(),
        );
        window.put(particles, self.positions.span(), turn);
        Ok(Next::Continue)
    }

    fn remedy(&self) -> &'static str {
        "lower `rate`, which must be below 1 / (2 · steps) and smaller still for stiff costs, or use the default `update`"
    }
}

impl Persist for Gradient {
    fn persist(&mut self, _: &mut dyn Archive, _: &str) -> Result<()> {
        Ok(())
    }
}
