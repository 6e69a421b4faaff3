//! Adam on the particles' coordinates.
//!
//! The paper's authors step one optimiser over all particles at each batch, with a gradient of zero outside it. Their
//! second moments are then smaller by the number of batches, and a pass moves a particle that number's root times as far.

use super::{Moved, Update};
use crate::base::Result;
use crate::device::{Archive, Buffer, Cloud, Device, Persist};
use crate::ensemble::{Batch, Paths};
use crate::game::Guess;
use crate::nn::Adam;
use crate::settings::{Settings, UpdateRule};
use crate::solver::particles::Particles;

pub struct AdamOnParticles {
    rate: f64,
    rows: usize,
    is_dense: bool,
    /// Its moments lie batch after batch, or if it is dense, as the particles do.
    adam: Adam,
    paths: Paths,
    gradient: Buffer,
}

impl AdamOnParticles {
    pub fn new(device: &Device, settings: &Settings, guess: Option<&Guess>) -> Result<Self> {
        // Adam's moves are lengths, so the default follows the data's spread where that is known.
        let spread = guess.map_or(1.0, |guess| guess.middle_variance.sqrt());
        Ok(Self {
            rate: settings.rate.unwrap_or(0.01 * spread),
            rows: settings.batch,
            is_dense: settings.update == UpdateRule::DenseAdam,
            adam: Adam::new(device, settings.shape().len(), [0.9, 0.999])?,
            paths: Paths::new(device, settings.batch_shape())?,
            gradient: device.allocate(settings.batch_shape().len())?,
        })
    }
}

impl Update for AdamOnParticles {
    fn update(&mut self, particles: &mut Particles, turn: usize) -> Result<Moved<'_>> {
        if turn == 0 {
            self.adam.reset();
        }
        let (all, batch) = (particles.paths.shape(), Batch::in_turn(particles.count(), self.rows, turn));
        self.paths.take(particles.paths.cloud(), batch);
        particles.costs.gradient(self.paths.cloud(), false, self.gradient.span_mut());
        if self.is_dense {
            particles.costs.ensemble.device.fill(0.0, particles.gradient.span_mut());
            particles.gradient.put(batch.first, Cloud { points: self.gradient.span(), ..self.paths.cloud() });
            let update = self.adam.update(self.rate, 1 + turn);
            self.adam.apply(update, particles.gradient.span(), 0, particles.paths.span_mut(), None);
            self.paths.take(particles.paths.cloud(), batch);
            return Ok(Moved::Batch(self.paths.cloud()));
        }
        let update = self.adam.update(self.rate, 1 + turn / all.rows.div_ceil(self.rows));
        let offset = batch.first * all.slices * all.width;
        self.adam.apply(update, self.gradient.span(), offset, self.paths.span_mut(), None);
        particles.paths.put(batch.first, self.paths.cloud());
        Ok(Moved::Batch(self.paths.cloud()))
    }

    fn remedy(&self) -> &'static str {
        "lower `rate`, and check that the costs are bounded below"
    }

    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        self.adam.persist(archive, prefix)
    }
}
