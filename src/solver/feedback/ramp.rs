//! Continuation in the costs. Far from the answer, Newton's step for a steep cost that is not convex leads nowhere. So the
//! players first feel only a share of the couplings, which grows as their policy keeps up.

use crate::base::Result;
use crate::device::Archive;

const LEAST: f64 = 1e-6;
/// The policy keeps up while a round changes it by less than this share.
const KEEPS_UP: f64 = 0.4;

#[derive(Clone, Copy)]
pub struct Ramp {
    pub strength: f64,
    /// That of the last round, or 0 if it says nothing of the next.
    held: f64,
}

impl Ramp {
    pub const NONE: Self = Self { strength: LEAST, held: 0.0 };
    pub const FULL: Self = Self { strength: 1.0, held: 0.0 };

    pub fn is_full(self) -> bool {
        self.held == 1.0
    }

    /// Goes part of the way back to the last strength. Returns whether there was any to go.
    pub fn ease(&mut self) -> bool {
        let can = self.strength > (1.1 * self.held).max(LEAST);
        if can {
            self.strength = (self.strength * self.held).sqrt().max(self.strength / 4.0);
        }
        can
    }

    /// The policy's last change has been halved this often.
    pub fn fall_back(&mut self, halvings: usize) {
        *self = Self { strength: (self.strength / f64::from(1 << halvings.min(3))).max(LEAST), held: 0.0 };
    }

    pub fn climb(&mut self, change: f64) {
        self.held = self.strength;
        self.strength = (self.strength * if change < KEEPS_UP { 1.3 } else { 1.02 }).min(1.0);
    }

    pub fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.number(&format!("{prefix}.strength"), &mut self.strength)?;
        archive.number(&format!("{prefix}.held"), &mut self.held)
    }
}
