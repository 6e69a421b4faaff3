//! 1 / α, which follows the stiffness that recent moves have met, apart for the running and the terminal cost.

use crate::device::Damping;

/// 1 / α aims at this share of the stiffness met: half would be the edge of stability.
const SHARE: f64 = 0.7;
/// After an overflow, or a move deep into a wall, the stiffness met says only "more". So it may rise this much at once.
const MOST_RISE: f64 = 10.0;
/// Each change costs Anderson's history its norm, so an aim between these multiples of the present value is ignored.
const DEAD_BAND: [f64; 2] = [0.1, 1.3];
/// It falls slowly, and not from below the least.
const DECAY: f64 = 0.7;
const LEAST: f64 = 0.1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stiffness {
    pub running: f64,
    pub terminal: f64,
}

impl Stiffness {
    pub fn map(self, change: impl Fn(f64) -> f64) -> Self {
        Self { running: change(self.running), terminal: change(self.terminal) }
    }

    pub fn damping(self, steps: usize) -> Damping {
        Damping { interior: (self.running / steps as f64) as f32, end: self.terminal as f32 }
    }

    /// After a move that met `met`. One that was too long must be followed by one of at most half its α.
    pub fn adapted(self, met: Self, was_too_long: bool) -> Self {
        let adapt = |own: f64, met: f64| match (SHARE * met).min(MOST_RISE * own + MOST_RISE) {
            aim if was_too_long => aim.max(2.0 * own),
            aim if aim > DEAD_BAND[1] * own => aim,
            aim if aim < DEAD_BAND[0] * own && own > LEAST => own * DECAY,
            _ => own,
        };
        Self { running: adapt(self.running, met.running), terminal: adapt(self.terminal, met.terminal) }
    }
}
