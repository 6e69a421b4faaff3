//! A game's equilibrium among a few particles and without a field: cheap enough to solve on several grids.

use super::costs::{CostParts, Costs};
use super::explore::relocate;
use super::particles::Particles;
use super::update::{self, Moved, Update};
use crate::base::Result;
use crate::device::Cloud;
use crate::device::random::Key;
use crate::ensemble::Ensemble;
use crate::game::Game;
use crate::settings::Settings;

const UPDATES: usize = 300;
const RELOCATIONS: usize = 4;

pub struct Miniature {
    pub settings: Settings,
    pub particles: Particles,
    rule: Box<dyn Update>,
    key: Key,
    pub is_settled: bool,
}

impl Miniature {
    /// How many particles it should have. A density needs more than a formula does.
    pub fn rows(settings: &Settings) -> usize {
        settings.particles.min(if settings.fits_density { 512.max(10 * settings.dimension) } else { 256 })
    }

    /// Begins at `paths`, put on a grid of `steps`.
    pub fn new(
        ensemble: &Ensemble,
        game: &Game,
        settings: &Settings,
        paths: Cloud,
        steps: usize,
        key: Key,
    ) -> Result<Self> {
        let settings = settings.miniature(paths.shape.rows, steps);
        let mut particles = Particles::new(&settings, Costs::new(ensemble, game, &settings, key)?)?;
        particles.paths.interpolate(paths);
        particles.adapt()?;
        Ok(Self {
            rule: update::rule(ensemble, &settings, None)?,
            settings,
            particles,
            key,
            is_settled: false,
        })
    }

    /// Goes to the nearest equilibrium.
    pub fn settle(&mut self) -> Result<()> {
        self.is_settled = false;
        for turn in 0..UPDATES {
            if let Moved::Nothing { is_converged } = self.rule.update(&mut self.particles, turn)? {
                self.is_settled = is_converged;
                break;
            }
        }
        Ok(())
    }

    /// Goes on to cheaper basins, if the settings allow.
    pub fn solve(&mut self) -> Result<()> {
        self.relocate(0)?;
        self.settle()?;
        for round in 1..=RELOCATIONS {
            if !self.relocate(round)? {
                break;
            }
            self.settle()?;
        }
        Ok(())
    }

    fn relocate(&mut self, round: usize) -> Result<bool> {
        // A miniature's densities keep the form that they have at the start, and could not follow a jump.
        let (may, key) = (
            self.settings.explore && !self.settings.fits_density,
            self.key.purpose("scouts").child(round as u64),
        );
        Ok(may && relocate(&mut self.particles, self.rule.lone_damping(), round == 0, key)?)
    }

    pub fn costs(&mut self) -> Result<CostParts> {
        self.particles.freeze(0);
        self.particles.costs.means(self.particles.paths.cloud(), true)
    }
}
