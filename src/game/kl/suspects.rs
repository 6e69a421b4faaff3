//! The few directions in which the players' ends are most too wide or too narrow, followed from round to round by Oja's rule.
//! In very high dimension, one round's ends are too few to show their whole covariance.

use super::bend::Bend;
use crate::base::linalg::{Mat, dot, row_major, weighted_mean};
use crate::base::square::{Pattern, Square};
use crate::base::{Array, Result};
use crate::device::random::Key;
use crate::device::{Product, Span, SpanMut, cpu};

const COUNT: usize = 8;
const RATE: f64 = 0.3;

pub struct Suspects {
    scales: Vec<f64>,
    /// One after another. They are orthonormal where each coordinate is in units of its scale.
    pub directions: Vec<f64>,
}

fn multiply(product: Product, a: &[f32], b: &[f32], shape: [usize; 2]) -> Array {
    let mut out = Array::new(shape, vec![0.0; shape[0] * shape[1]]);
    cpu::open().matmul(product, Span::Host(a), Span::Host(b), SpanMut::Host(&mut out.values));
    out
}

impl Suspects {
    pub fn new(scales: Vec<f64>, key: Key) -> Self {
        let normals = (0..).flat_map(|block| key.normals(block)).map(f64::from);
        let directions = normals.take(scales.len() * COUNT.min(scales.len())).collect();
        let mut suspects = Self { scales, directions };
        suspects.orthonormalise();
        suspects
    }

    fn orthonormalise(&mut self) {
        let width = self.scales.len();
        for first in (0..self.directions.len()).step_by(width) {
            let (earlier, own) = self.directions[..first + width].split_at_mut(first);
            for other in earlier.chunks(width) {
                let along = dot(own, other);
                own.iter_mut().zip(other).for_each(|(item, other)| *item -= along * other);
            }
            let length = dot(own, own).sqrt().max(1e-300);
            own.iter_mut().for_each(|item| *item /= length);
        }
    }

    /// A point's places along them are the point times this matrix.
    fn matrix(&self) -> Mat<f64> {
        let width = self.scales.len();
        Mat::from_fn(width, self.directions.len() / width, |i, j| {
            self.directions[j * width + i] / self.scales[i]
        })
    }

    /// The step for G's `hessian` within their span, beside the `diagonal` one. They then turn, so that the next round's
    /// ends are fresh to them.
    pub fn step(
        &mut self,
        ends: &Array,
        (goals, weights): (&Array, &[f64]),
        diagonal: &Bend,
        hessian: &Square,
    ) -> Result<Square> {
        let (along, full) = (self.matrix(), |entries| Square { pattern: Pattern::Full, entries });
        let covariances = [self.covariances(ends, |_| 1.0), self.covariances(goals, |row| weights[row])];
        let [have, want] = covariances.each_ref().map(|rows| {
            full(Mat::from_fn(rows.rows(), rows.width(), |i, j| f64::from(rows.row(i)[j])) * &along)
                .symmetric_part()
        });
        self.turn(&covariances[0], &covariances[1]);
        let within = |matrix: &Square, basis: &Mat<f64>| {
            full(basis.transpose() * matrix.apply(basis)).symmetric_part()
        };
        // A diagonal reach does not know that the rest of G holds the players.
        let rest = hessian.map(|i, j, item| if i == j { 0.0 } else { item });
        let hold = within(&rest, &diagonal.reach.apply(&along)).eigenvalues()?.map(|value| value.max(0.0));
        let free = within(&diagonal.reach, &along);
        let reach = (&free * (&free + hold).eigenvalues()?.power(-1.0, 1e-6) * &free).symmetric_part();
        let step = Bend { have, want, reach, direct_reach: within(&diagonal.direct_reach, &along) }.step()?;
        Ok(full(&along * step.apply(&along.transpose().to_owned())))
    }

    /// The covariance of points with their places along each direction, as [directions, coordinates].
    fn covariances(&self, points: &Array, mass: impl Fn(usize) -> f64) -> Array {
        let (matrix, rows) = (self.matrix(), points.rows());
        let product = Product::new(rows, matrix.ncols(), matrix.nrows());
        let mut places = multiply(product, &points.values, &row_major(&matrix), [rows, matrix.ncols()]);
        let ((mean, freedom), count) = (weighted_mean(&places, &mass), places.width());
        for (index, place) in places.values.iter_mut().enumerate() {
            *place = ((f64::from(*place) - mean[index % count]) * mass(index / count) / freedom) as f32;
        }
        let product = Product::new(count, points.width(), points.rows()).a_transposed();
        multiply(product, &places.values, &points.values, [count, points.width()])
    }

    /// From the `covariances` that the ends have and should have. Every other direction seeks a narrowness.
    fn turn(&mut self, have: &Array, want: &Array) {
        let width = self.scales.len();
        for (index, item) in self.directions.iter_mut().enumerate() {
            let excess = f64::from(have.values[index] - want.values[index]) / self.scales[index % width];
            *item += if (index / width).is_multiple_of(2) { RATE * excess } else { -RATE * excess };
        }
        self.orthonormalise();
    }
}
