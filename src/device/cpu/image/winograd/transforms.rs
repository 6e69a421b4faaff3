//! The three small transforms, along one side of a tile and along both.
//!
//! A convolution is a product of polynomials, so it can be computed from their values at six points: 0, ±A, ±B and ∞.

use crate::device::cpu::lanes::Lanes;

pub const POINTS: usize = 6;
/// These round less than the usual 1 and 2.
const A: f32 = 0.625;
const B: f32 = 1.5;

pub trait Transform<const FROM: usize, const TO: usize> {
    fn along<L: Lanes>(lanes: L, values: [L::Vector; FROM]) -> [L::Vector; TO];

    /// Reads the entries (row, column) of a square, and writes those of the result.
    #[inline(always)]
    fn of_square<L: Lanes>(
        lanes: L,
        read: impl Fn(usize, usize) -> L::Vector,
        mut write: impl FnMut(usize, usize, L::Vector),
    ) {
        let zero = lanes.splat(0.0);
        let mut half = [[zero; FROM]; TO];
        for column in 0..FROM {
            let mut values = [zero; FROM];
            for (row, value) in values.iter_mut().enumerate() {
                *value = read(row, column);
            }
            let found = Self::along(lanes, values);
            for (row, values) in half.iter_mut().enumerate() {
                values[column] = found[row];
            }
        }
        for (row, &values) in half.iter().enumerate() {
            for (column, &value) in Self::along(lanes, values).iter().enumerate() {
                write(row, column, value);
            }
        }
    }
}

/// From a polynomial's 3 or 4 coefficients to its values.
pub struct Evaluate<const TERMS: usize>;

impl<const TERMS: usize> Transform<TERMS, POINTS> for Evaluate<TERMS> {
    #[inline(always)]
    fn along<L: Lanes>(lanes: L, terms: [L::Vector; TERMS]) -> [L::Vector; POINTS] {
        let mut values = [terms[0]; POINTS];
        for (first, point) in [(1, A), (3, B)] {
            let even = plus(lanes, terms[0], point * point, terms[2]);
            let odd =
                if TERMS == 4 { plus(lanes, terms[1], point * point, terms[TERMS - 1]) } else { terms[1] };
            values[first] = plus(lanes, even, point, odd);
            values[first + 1] = plus(lanes, even, -point, odd);
        }
        values[5] = terms[TERMS - 1];
        values
    }
}

/// The transpose of `Evaluate`.
pub struct Collect<const TERMS: usize>;

impl<const TERMS: usize> Transform<POINTS, TERMS> for Collect<TERMS> {
    #[inline(always)]
    fn along<L: Lanes>(lanes: L, values: [L::Vector; POINTS]) -> [L::Vector; TERMS] {
        let sums = [lanes.add(values[1], values[2]), lanes.add(values[3], values[4])];
        let gaps = [plus(lanes, values[1], -1.0, values[2]), plus(lanes, values[3], -1.0, values[4])];
        let mut terms = [lanes.add(lanes.add(sums[0], sums[1]), values[0]); TERMS];
        let mut powers = [A, B];
        for (power, term) in terms.iter_mut().enumerate().skip(1) {
            let parts = if power % 2 == 0 { sums } else { gaps };
            *term = plus(lanes, lanes.multiply(lanes.splat(powers[0]), parts[0]), powers[1], parts[1]);
            powers = [powers[0] * A, powers[1] * B];
        }
        terms[TERMS - 1] = lanes.add(terms[TERMS - 1], values[5]);
        terms
    }
}

/// The transpose of interpolation: six pixels, each weighed by a coefficient of each point's Lagrange polynomial.
pub struct Weigh;

impl Transform<POINTS, POINTS> for Weigh {
    #[inline(always)]
    fn along<L: Lanes>(lanes: L, pixels: [L::Vector; POINTS]) -> [L::Vector; POINTS] {
        let (sum, product, mut values) = (A * A + B * B, A * A * B * B, pixels);
        values[0] = plus(lanes, plus(lanes, pixels[0], -sum / product, pixels[2]), 1.0 / product, pixels[4]);
        for (first, point, other) in [(1, A, B * B), (3, B, A * A)] {
            let scale = 0.5 / (point * point * (point * point - other));
            let even = lanes.multiply(lanes.splat(scale), plus(lanes, pixels[4], -other, pixels[2]));
            let odd = plus(lanes, pixels[3], -other, pixels[1]);
            values[first] = plus(lanes, even, scale * point, odd);
            values[first + 1] = plus(lanes, even, -scale * point, odd);
        }
        values[5] = plus(lanes, plus(lanes, pixels[5], -sum, pixels[3]), product, pixels[1]);
        values
    }
}

#[inline(always)]
fn plus<L: Lanes>(lanes: L, base: L::Vector, factor: f32, other: L::Vector) -> L::Vector {
    lanes.multiply_add(lanes.splat(factor), other, base)
}
