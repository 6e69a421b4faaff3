//! Fictitious play: X ← X + p / (l + p) · (best response − X), at update l of the run.

use super::{Moved, Update};
use crate::base::Result;
use crate::device::{Archive, Device};
use crate::settings::Settings;
use crate::solver::best_response::BestResponse;
use crate::solver::particles::Particles;

pub struct Fictitious {
    weight: f64,
    evaluations: usize,
    played: usize,
    response: BestResponse,
}

impl Fictitious {
    pub fn new(device: &Device, settings: &Settings) -> Result<Self> {
        let response = BestResponse::new(device, settings.shape(), None)?;
        Ok(Self {
            weight: settings.fictitious_weight,
            evaluations: settings.response_steps,
            played: 0,
            response,
        })
    }
}

impl Update for Fictitious {
    fn update(&mut self, Particles { paths, costs, .. }: &mut Particles, _: usize) -> Result<Moved<'_>> {
        self.response.trial.take_all(paths.cloud());
        let best = self.response.run(costs, self.evaluations).slices(1, paths.steps());
        let share = (self.weight / (self.played as f64 + self.weight)) as f32;
        costs.ensemble.device.axpby(share, best.points, 1.0 - share, paths.split_starts().1);
        self.played += 1;
        Ok(Moved::All)
    }

    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.count(&format!("{prefix}.played"), &mut self.played)
    }
}
