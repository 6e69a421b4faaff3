//! A rough policy at once: one short epoch on a few particles of its own, which the solve itself does not depend on.

use super::miniature::Miniature;
use super::{Observer, Solver, Unobserved};
use crate::base::{Error, Result};
use crate::flow::VelocityField;

impl Solver {
    pub(super) fn draft(&self, observer: &mut dyn Observer) -> Result<()> {
        let settings = self.settings.draft(Miniature::rows(&self.settings));
        let Some(settings) = settings.filter(|_| self.draws == 0 && observer.wants_field()) else {
            return Ok(());
        };
        let device = &self.particles.costs.ensemble.device;
        match Self::new(device, &self.game, &settings, self.key.purpose("draft")).and_then(Self::one_epoch) {
            // A game that diverges is left to the solve itself, which can say where.
            Err(Error::Failed(_)) => Ok(()),
            field => observer.draft(field?),
        }
    }

    fn one_epoch(mut self) -> Result<VelocityField> {
        self.resample()?;
        self.estimate_costs(&mut Unobserved)?;
        self.move_particles(None, &mut Unobserved)?;
        self.match_flow(None, &mut Unobserved)?;
        self.field()
    }
}
