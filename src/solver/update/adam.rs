//! Adam on the particles' coordinates, as the paper's authors run transport.

use super::window::Window;
use super::{Next, Turn, Update};
use crate::base::Result;
use crate::device::{Archive, Buffer, Device, Persist, Stack};
use crate::game::kl::GaussianSolution;
use crate::nn::Adam;
use crate::solver::Settings;
use crate::solver::particles::Particles;

pub struct AdamOnParticles {
    rate: f64,
    batch: usize,
    /// Its moments lie batch after batch.
    adam: Adam,
    positions: Buffer,
    gradient: Buffer,
}

impl AdamOnParticles {
    pub fn new(
        device: &Device,
        settings: &Settings,
        shape: Stack,
        gaussian: Option<&GaussianSolution>,
    ) -> Result<Self> {
        let len = Stack { rows: settings.batch, ..shape }.len();
        // Adam's steps are lengths, so the default follows the data's spread where that is known.
        let spread = gaussian.map_or(1.0, |gaussian| gaussian.middle_variance.sqrt());
        Ok(Self {
            rate: settings.rate.unwrap_or(0.01 * spread),
            batch: settings.batch,
            adam: Adam::new(device, shape.len(), [0.9, 0.999])?,
            positions: device.allocate(len)?,
            gradient: device.allocate(len)?,
        })
    }
}

impl Update for AdamOnParticles {
    fn update(&mut self, particles: &mut Particles, turn: Turn) -> Result<Next> {
        if turn.update == 0 {
            self.adam.reset();
        }
        let shape = particles.shape;
        let window = Window::at(shape, self.batch, turn.update);
        window.take(particles, self.positions.span_mut());
        particles.costs.gradient(window.cloud(self.positions.span()), false, self.gradient.span_mut());
        let step = self.adam.update(self.rate, 1 + turn.update / shape.rows.div_ceil(self.batch));
        let (offset, moved) =
            (window.first * shape.slices * shape.width, self.positions.part_mut(0, window.shape.len()));
        self.adam.apply(step, self.gradient.span(), offset, moved, None);
        window.put(particles, self.positions.span(), turn);
        Ok(Next::Continue)
    }

    fn remedy(&self) -> &'static str {
        "lower `rate`, and check that the costs are bounded below"
    }
}

impl Persist for AdamOnParticles {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        self.adam.persist(archive, prefix)
    }
}
