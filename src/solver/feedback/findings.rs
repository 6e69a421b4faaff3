//! What a sweep finds.

use super::grid;
use super::spread::Spread;
use crate::base::square::Square;
use crate::feedback::Piece;

pub struct Findings {
    pub spread: Spread,
    /// From the last node back: the change of the affine part, about the players' mean.
    pub changes: Vec<Piece>,
    /// At each node, how far the whole policy should move with a population that is led.
    pub shifts: Vec<Vec<f32>>,
    /// From the last node back: the closed loop's mean Jacobian, transposed.
    pub loops: Vec<Square>,
    /// Of the nodes that the sweep reached.
    pub rates: Vec<f64>,
    /// Mean squares, in units of cost: of the costates, of their variation, and of the remainders.
    pub size: f64,
    pub variation: f64,
    pub roughness: f64,
}

impl Findings {
    pub fn new(spread: Spread) -> Self {
        Self {
            spread,
            changes: Vec::new(),
            shifts: Vec::new(),
            loops: Vec::new(),
            rates: Vec::new(),
            size: 0.0,
            variation: 0.0,
            roughness: 0.0,
        }
    }

    pub fn is_whole(&self) -> bool {
        self.rates.len() == self.spread.means.rows()
    }

    /// The largest shift, as a share of how far its coordinate ranges.
    pub fn boldness(&self) -> f64 {
        let each = self.shifts.iter().flat_map(|shift| shift.iter().zip(&self.spread.ranges));
        each.map(|(&shift, range)| f64::from(shift).abs() / range).fold(0.0, f64::max)
    }

    /// The changes of the offsets and of the slopes, as vectors whose squared lengths are in the units of `size`.
    pub fn vectors(&self, times: &[f64]) -> [Vec<f64>; 2] {
        let (widths, mut vectors) = (&self.spread.widths, [Vec::new(), Vec::new()]);
        for ((node, weight), change) in
            grid::weights(times).into_iter().enumerate().zip(self.changes.iter().rev())
        {
            let offsets = change.offset.iter().zip(widths);
            vectors[0].extend(offsets.map(|(&offset, width)| f64::from(offset) * width * weight.sqrt()));
            // A shift by the population's width changes the costates by about as much as they vary.
            let shift = self.shifts.get(node).into_iter().flatten().zip(widths);
            vectors[0].extend(
                shift.map(|(&shift, width)| f64::from(shift) / width * (self.variation * weight).sqrt()),
            );
            let (matrix, variances) = (change.matrix(), self.spread.variances.row(node));
            let size = |i: usize, j: usize| widths[j] * f64::from(variances[i].sqrt()) * weight.sqrt();
            vectors[1].extend(matrix.map(|i, j, slope| slope * size(i, j)).numbers());
        }
        vectors
    }
}
