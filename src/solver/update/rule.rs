//! What a rule for moving particles must do.

use crate::base::Result;
use crate::device::{Archive, Cloud, Damping};
use crate::ensemble::Paths;
use crate::solver::particles::Particles;

pub const UNBOUNDED: &str =
    "check that the costs are bounded below, and weaken any that rewards running away";

pub enum Moved<'a> {
    All,
    /// With their new paths.
    Batch(Cloud<'a>),
    /// The tolerance is met, or more updates would not help.
    Nothing {
        is_converged: bool,
    },
}

pub trait Update: Send {
    /// `turn` counts the updates since the particles were drawn.
    fn update(&mut self, particles: &mut Particles, turn: usize) -> Result<Moved<'_>>;

    /// Something else has moved the particles, or changed their costs.
    fn restart(&mut self, _particles: &mut Particles) -> Result<()> {
        Ok(())
    }

    /// An array of the particles' shape that holds nothing between updates, if the rule has one to lend.
    fn scratch(&mut self) -> Option<&mut Paths> {
        None
    }

    /// No update will follow, and judging needs the memory.
    fn retire(&mut self) -> Result<()> {
        Ok(())
    }

    /// Whether the rule freezes the population itself before each update.
    fn refreshes_itself(&self) -> bool {
        false
    }

    /// What the rule has learned of the costs' stiffness.
    fn damping(&self) -> Damping {
        Damping::default()
    }

    /// A damping for players who descend alone.
    fn lone_damping(&self) -> Damping {
        Damping::default()
    }

    /// What to change if the particles diverge.
    fn remedy(&self) -> &'static str {
        UNBOUNDED
    }

    /// What it carries from one update to the next.
    fn persist(&mut self, _archive: &mut dyn Archive, _prefix: &str) -> Result<()> {
        Ok(())
    }
}
