//! Coordinates whose first few are those in which a population is not Gaussian.

use crate::base::Result;
use crate::base::linalg::Mat;
use crate::device::{Archive, Persist};

#[derive(Clone)]
pub struct Axes {
    pub count: usize,
    /// Each row gives one coordinate. The determinant is ±1, so a density is the same in both sets.
    pub basis: Mat<f64>,
}

impl Axes {
    /// Above this many dimensions, a kernel covers too few particles.
    pub const MOST: usize = 3;

    pub fn none(width: usize) -> Self {
        Self { count: 0, basis: Mat::identity(width, width) }
    }

    /// The rows of `leads` each take the place of one plain coordinate. In reduced echelon form they depend only on
    /// their span, so a fit can go on from the last one.
    pub fn spanning(mut leads: Mat<f64>, spreads: &[f64]) -> Self {
        let (count, width) = (leads.nrows(), spreads.len());
        let mut pivots = Vec::new();
        for row in 0..count {
            let size = |column: &usize| (leads[(row, *column)] * spreads[*column]).abs();
            let pivot = (0..width).max_by(|a, b| size(a).total_cmp(&size(b))).unwrap_or(0);
            let unit: Vec<f64> = leads.row(row).iter().map(|value| value / leads[(row, pivot)]).collect();
            leads = Mat::from_fn(count, width, |i, j| match i == row {
                true => unit[j],
                false => leads[(i, j)] - leads[(i, pivot)] * unit[j],
            });
            pivots.push((pivot, row));
        }
        pivots.sort_unstable();
        let plain: Vec<usize> = (0..width).filter(|column| pivots.iter().all(|p| p.0 != *column)).collect();
        let basis = Mat::from_fn(width, width, |i, j| match pivots.get(i) {
            Some(&(_, row)) => leads[(row, j)],
            None => f64::from(plain[i - count] == j),
        });
        Self { count, basis }
    }
}

impl Persist for Axes {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        let width = self.basis.ncols();
        let mut numbers: Vec<f64> = self.basis.row_iter().flat_map(|row| row.iter().copied()).collect();
        archive.count(&format!("{prefix}.count"), &mut self.count)?;
        archive.numbers(&format!("{prefix}.basis"), &mut numbers)?;
        numbers.resize(width * width, 0.0);
        (self.count, self.basis) =
            (self.count.min(Self::MOST), Mat::from_fn(width, width, |i, j| numbers[i * width + j]));
        Ok(())
    }
}
