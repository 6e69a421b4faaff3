//! Each particle of a batch moves to its best response, or as near as a few evaluations get.

use super::jump::Jump;
use super::{Moved, Update};
use crate::base::Result;
use crate::device::Device;
use crate::ensemble::{Batch, Paths};
use crate::game::Guess;
use crate::settings::Settings;
use crate::solver::best_response::BestResponse;
use crate::solver::particles::Particles;

/// Of the way to the best response, under a fitted density. The whole way overshoots: a narrow crowd repels hard.
const SHARE: f32 = 0.5;

pub struct Response {
    rows: usize,
    evaluations: usize,
    response: BestResponse,
    /// Only a learned coupling offers points to jump to.
    jump: Option<Jump>,
    /// A batch, where its particles go only part of the way.
    blend: Option<Paths>,
}

impl Response {
    pub fn new(device: &Device, settings: &Settings, guess: Option<&Guess>) -> Result<Self> {
        Ok(Self {
            rows: settings.batch,
            evaluations: settings.response_steps,
            response: BestResponse::new(device, settings.batch_shape(), guess)?,
            blend: settings.fits_density.then(|| Paths::new(device, settings.batch_shape())).transpose()?,
            jump: settings.learning.map(|_| Jump::new(device, settings.batch_shape())).transpose()?,
        })
    }
}

impl Update for Response {
    fn update(&mut self, Particles { paths, costs, .. }: &mut Particles, turn: usize) -> Result<Moved<'_>> {
        let batch = Batch::in_turn(paths.shape().rows, self.rows, turn);
        self.response.trial.take(paths.cloud(), batch);
        if let Some(jump) = &mut self.jump {
            jump.apply(costs, &mut self.response.trial);
        }
        let best = self.response.run(costs, self.evaluations);
        match &mut self.blend {
            None => paths.put(batch.first, best),
            Some(blend) => {
                blend.take(paths.cloud(), batch);
                costs.ensemble.device.axpby(
                    SHARE,
                    best.points.part(0, best.shape.len()),
                    1.0 - SHARE,
                    blend.span_mut(),
                );
                paths.put(batch.first, blend.cloud());
            }
        }
        Ok(Moved::Batch(best))
    }
}
