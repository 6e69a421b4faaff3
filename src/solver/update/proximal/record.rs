//! How the residual has fallen since the particles were drawn.

use crate::base::Result;
use crate::device::{Archive, Persist};

/// Updates that do not halve the residual: after so many each particle descends alone, and after so many we give up.
const RESCUE_AFTER: usize = 25;
const PATIENCE: usize = 240;
/// Moves taken back in a row, after which no move is taken to exist.
const MOST_REJECTIONS: usize = 30;
/// The growth of the positions that counts as divergence.
const RUNAWAY: f64 = 1e7;

#[derive(Default)]
pub struct Record {
    pub residual: f64,
    best_residual: f64,
    since_best: usize,
    rejections: usize,
    first_magnitude: f64,
}

impl Record {
    pub fn new(residual: f64, first_magnitude: f64) -> Self {
        Self { residual, best_residual: residual, first_magnitude, ..Self::default() }
    }

    pub fn accept(&mut self, residual: f64) {
        (self.residual, self.rejections) = (residual, 0);
        self.since_best += 1;
        if residual < 0.5 * self.best_residual {
            (self.best_residual, self.since_best) = (residual, 0);
        }
    }

    /// Returns whether to try again.
    pub fn reject(&mut self) -> bool {
        (self.since_best, self.rejections) = (self.since_best + 1, self.rejections + 1);
        self.rejections <= MOST_REJECTIONS
    }

    pub fn has_diverged(&self, magnitude: f64) -> bool {
        !self.residual.is_finite() || magnitude > RUNAWAY * (1.0 + self.first_magnitude)
    }

    pub fn is_stuck(&self) -> bool {
        self.since_best > 0 && self.since_best.is_multiple_of(RESCUE_AFTER)
    }

    /// A residual far above its best is on its way somewhere, and has not stalled.
    pub fn has_stalled(&self) -> bool {
        self.since_best > PATIENCE && self.residual < 10.0 * self.best_residual
    }
}

impl Persist for Record {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.number(&format!("{prefix}.residual"), &mut self.residual)?;
        archive.number(&format!("{prefix}.best_residual"), &mut self.best_residual)?;
        archive.number(&format!("{prefix}.first_magnitude"), &mut self.first_magnitude)?;
        archive.count(&format!("{prefix}.since_best"), &mut self.since_best)?;
        archive.count(&format!("{prefix}.rejections"), &mut self.rejections)
    }
}
