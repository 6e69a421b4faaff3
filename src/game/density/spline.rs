//! The density of one whitened coordinate, by score matching (Hyvärinen, 2005).
//!
//! The slope of its logarithm is a quadratic spline that goes on straight beyond its knots. Only its bending is
//! penalised, so a Gaussian has no bias. A fit takes one pass over the points, and changes smoothly with them.

use crate::base::linalg::{Mat, cholesky, log_mean_exp};

const INTERVALS: usize = 16;
const SPACING: f64 = 0.5;
const FIRST_KNOT: f64 = -0.5 * SPACING * INTERVALS as f64;
/// The pieces are the intervals and the two tails. There are as many basis functions.
const PIECES: usize = INTERVALS + 2;
/// The penalty on bending, in points.
const STIFFNESS: f64 = 4.0;
/// The tails fall at least this share as fast as a standard normal's.
const LEAST_DECAY: f64 = 0.2;

/// The piece of a point, and its place u from the knot at which that piece is anchored, in spacings.
fn locate(z: f32) -> (usize, f32) {
    let place = (z - FIRST_KNOT as f32) * (1.0 / SPACING) as f32;
    let piece = ((place + 1.0) as usize).min(PIECES - 1);
    (piece, place - piece.saturating_sub(1) as f32)
}

/// The first of the basis functions that reach a piece, and each one's coefficients of 1, u and u².
fn basis(piece: usize) -> (usize, &'static [[f64; 3]]) {
    const TAIL: &[[f64; 3]] = &[[0.5, -1.0, 0.0], [0.5, 1.0, 0.0]];
    const INNER: &[[f64; 3]] = &[[0.5, -1.0, 0.5], [0.5, 1.0, -1.0], [0.0, 0.0, 0.5]];
    (piece.saturating_sub(1), if (1..=INTERVALS).contains(&piece) { INNER } else { TAIL })
}

/// All that a fit needs of its points.
#[derive(Clone)]
pub struct Sums {
    /// For each piece, of the powers of u up to the fourth.
    powers: [[f64; 5]; PIECES],
    range: [f32; 2],
}

impl Sums {
    pub const NONE: Self = Self { powers: [[0.0; 5]; PIECES], range: [0.0; 2] };

    pub fn add(&mut self, z: f32) {
        let (piece, u) = locate(z);
        let (u, square) = (f64::from(u), f64::from(u * u));
        let terms = [1.0, u, square, u * square, square * square];
        self.powers[piece].iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
        self.range = [self.range[0].min(z), self.range[1].max(z)];
    }

    /// The coefficients of the score s that minimise Σ (s² / 2 + s′) and the penalty.
    fn coefficients(&self) -> Mat<f64> {
        let (mut products, mut slopes) = (Mat::<f64>::zeros(PIECES, PIECES), Mat::<f64>::zeros(PIECES, 1));
        for (piece, powers) in self.powers.iter().enumerate() {
            let (first, functions) = basis(piece);
            for (i, own) in (first..).zip(functions) {
                slopes[(i, 0)] -= (own[1] * powers[0] + 2.0 * own[2] * powers[1]) / SPACING;
                for (j, other) in (first..).zip(functions) {
                    products[(i, j)] +=
                        (0..9).map(|k| own[k / 3] * other[k % 3] * powers[k / 3 + k % 3]).sum::<f64>();
                }
            }
        }
        let bending = [1.0, -2.0, 1.0];
        for (first, k) in (0..PIECES - 2).flat_map(|first| (0..9).map(move |k| (first, k))) {
            products[(first + k / 3, first + k % 3)] += STIFFNESS * bending[k / 3] * bending[k % 3];
        }
        let standard = || Mat::from_fn(PIECES, 1, |i, _| -FIRST_KNOT - (i as f64 - 0.5) * SPACING);
        cholesky(&products).map_or_else(standard, |[_, inverse]| inverse.transpose() * (&inverse * slopes))
    }
}

/// For each piece: the score's coefficients of 1, u and u², and the log-density at its anchor above a standard normal's peak.
pub type Spline = [[f32; 4]; PIECES];

pub fn fit(sums: &Sums) -> Spline {
    let (coefficients, mut spline, mut height) = (sums.coefficients(), [[0.0; 4]; PIECES], 0.0);
    for (piece, row) in spline.iter_mut().enumerate() {
        let (first, functions) = basis(piece);
        let [a, mut b, c] = [0, 1, 2].map(|power| {
            (first..).zip(functions).map(|(i, own)| coefficients[(i, 0)] * own[power]).sum::<f64>()
        });
        let is_tail = functions.len() == 2;
        b = if is_tail { b.min(-LEAST_DECAY * SPACING) } else { b };
        *row = [a, b, c, height].map(|value| value as f32);
        height += if is_tail { 0.0 } else { SPACING * (a + b / 2.0 + c / 3.0) };
    }
    // The points say nothing of the density far outside their range.
    const NODES: usize = 96;
    let (low, step) = (sums.range[0] - 0.3, (sums.range[1] - sums.range[0] + 0.6) / NODES as f32);
    let logs: Vec<f64> =
        (0..NODES).map(|node| at(&spline, low + (node as f32 + 0.5) * step)[0].into()).collect();
    let log_mass =
        log_mean_exp(&logs, 1.0) + (f64::from(step) * NODES as f64 / std::f64::consts::TAU.sqrt()).ln();
    spline.map(|[a, b, c, height]| [a, b, c, height - log_mass as f32])
}

/// The log-density above a standard normal's peak, and its slope.
pub fn at(spline: &Spline, z: f32) -> [f32; 2] {
    let (piece, u) = locate(z);
    let [a, b, c, height] = spline[piece];
    [height + SPACING as f32 * u * (a + u * (b / 2.0 + u * c / 3.0)), a + u * (b + u * c)]
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The logistic distribution of variance 1 has heavier tails than a Gaussian, and all of it is known in closed form.
    #[test]
    fn it_finds_the_logistic_density_from_its_quantiles() {
        let (scale, mut sums) = (3f32.sqrt() / std::f32::consts::PI, Sums::NONE);
        (0..4000)
            .map(|rank| (rank as f32 + 0.5) / 4000.0)
            .for_each(|p| sums.add(scale * (p / (1.0 - p)).ln()));
        for z in [-2.5, -1.0, 0.0, 0.3, 2.0] {
            let ([log, slope], half) = (at(&fit(&sums), z), z / scale / 2.0);
            let density = 0.25 / scale / half.cosh().powi(2);
            assert!((log - (density * std::f32::consts::TAU.sqrt()).ln()).abs() < 0.01, "{z}: {log}");
            assert!((slope + half.tanh() / scale).abs() < 0.03, "{z}: {slope}");
        }
    }
}
