//! Shortening a learned cost's steps while the players' ends swing about their target.
//!
//! Players are slow to trade one of a target's separate parts for another, and so their mean swings past it. A drift that
//! reads the population can make their widths go in circles.

use crate::base::Result;
use crate::base::linalg::{Mat, dot};
use crate::base::square::{Pattern, Square};
use crate::device::{Archive, Persist};

/// A swing of the mean, and one of the widths, counts past this many standard errors. The widths are not mirrored, and
/// have more items.
const CLEAR: [f64; 2] = [2.0, 4.0];

pub struct Caution {
    /// On the steps.
    pub factor: f64,
    /// Running means of how the ends' mean and widths miss.
    leans: [Vec<f64>; 2],
}

impl Caution {
    pub fn new(width: usize, pattern: Pattern) -> Self {
        Self { factor: 1.0, leans: [vec![0.0; width], vec![0.0; width * pattern.row_len(width)]] }
    }

    /// Both misses are in the target's standard deviations.
    pub fn watch(&mut self, of_mean: &Mat<f64>, of_widths: &Square, rows: usize) {
        let misses = [of_mean.col(0).iter().copied().collect(), of_widths.numbers()];
        for ((lean, miss), clear) in self.leans.iter_mut().zip(misses).zip(CLEAR) {
            let (along, size) = (dot(&miss, lean), dot(lean, lean).sqrt());
            let chance = clear / (rows as f64).sqrt();
            if size > chance && along < -chance * size {
                self.factor = (0.5 * self.factor).max(0.03);
                lean.fill(0.0);
            }
            lean.iter_mut().zip(miss).for_each(|(lean, miss)| *lean += 0.1 * (miss - *lean));
        }
        self.factor = (1.005 * self.factor).min(1.0);
        tracing::debug!(
            "the ends' mean and widths lean by {:.3?}, and the target's steps are {:.2} of their full length",
            self.leans.each_ref().map(|lean| dot(lean, lean).sqrt()),
            self.factor
        );
    }
}

impl Persist for Caution {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.exact_numbers(&format!("{prefix}.lean"), &mut self.leans[0])?;
        if !archive.predates(8) {
            archive.exact_numbers(&format!("{prefix}.lean_of_widths"), &mut self.leans[1])?;
        }
        archive.number(&format!("{prefix}.caution"), &mut self.factor)
    }
}
