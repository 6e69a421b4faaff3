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
/// The weight of the last round in a running mean.
const RECENT: f64 = 0.1;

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
            // In high dimension, noise alone makes a long lean.
            let noise = (RECENT / (2.0 - RECENT) * lean.len() as f64 / rows as f64).sqrt();
            if size > chance.max(2.0 * noise) && along < -chance * size {
                self.factor = (0.5 * self.factor).max(0.03);
                lean.fill(0.0);
            }
            lean.iter_mut().zip(miss).for_each(|(lean, miss)| *lean += RECENT * (miss - *lean));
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::linalg::column;
    use crate::device::random::Key;

    const ROWS: usize = 4096;

    /// The least factor, where the mean misses by its sampling error, and by a wave in one coordinate.
    fn least_factor(width: usize, wave: f64) -> f64 {
        let mut caution = Caution::new(width, Pattern::Diagonal);
        let after = |round: usize| {
            let normals = (0..).flat_map(|block| Key::new(1).at(round).normals(block));
            let mut miss = Vec::from_iter(normals.take(width).map(|z| f64::from(z) / (ROWS as f64).sqrt()));
            miss[0] += wave * (round as f64 / 6.0).sin();
            caution.watch(&column(&miss), &Pattern::Diagonal.zeros(width), ROWS);
            caution.factor
        };
        (0..300).map(after).fold(1.0, f64::min)
    }

    #[test]
    fn a_swing_shortens_the_steps_and_noise_does_not() {
        for width in [2, 30, 1000] {
            assert_eq!(least_factor(width, 0.0), 1.0, "{width}");
            assert!(least_factor(width, 1.0) < 0.25, "{width}");
        }
    }
}
