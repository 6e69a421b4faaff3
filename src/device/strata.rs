//! Points that cover the unit cube more evenly than independent ones: Sobol's, under Owen's scrambling.
//!
//! Coordinates go in groups of four, and each group visits its points in an order of its own (Burley, *Practical
//! Hash-based Owen Scrambling*, 2020). Every point is uniform, and every aligned run of 2ᵏ rows is stratified.

use super::random::{Key, unit};

/// Each bit is flipped by a hash of the bits above it.
fn scrambled(bits: u32, [shift, factor]: [u32; 2]) -> u32 {
    let mut low_first = bits.reverse_bits().wrapping_add(shift);
    low_first ^= low_first.wrapping_mul(0x9E37_79B2);
    low_first = low_first.wrapping_mul(factor | 1);
    low_first ^= low_first.wrapping_mul(0x85EB_CA6A);
    low_first ^= low_first.wrapping_mul(0xC2B2_AE36);
    low_first.reverse_bits()
}

/// The direction numbers follow the polynomials x + 1, x² + x + 1 and x³ + x + 1.
fn sobol(index: u32, axis: usize) -> u32 {
    let [mut a, mut b, mut c] = [[1, 1, 1], [1, 3, 5], [1, 3, 3], [1, 3, 1]][axis];
    let mut bits = 0;
    (a, b, c) = (a << 31, b << 30, c << 29);
    for bit in 0..32 {
        bits ^= a * (index >> bit & 1);
        (a, b, c) = (b, c, [c >> 1, c ^ c >> 1, c ^ b ^ b >> 2, b ^ a ^ a >> 3][axis]);
    }
    bits
}

/// One coordinate of one point, strictly between 0 and 1.
pub fn stratified(key: Key, row: usize, column: usize) -> f32 {
    let ([a, b, ..], [.., c, d]) = (key.words(column as u64 / 4), key.words(column as u64));
    unit(scrambled(sobol(scrambled(row as u32, [a, b]), column % 4), [c, d]))
}

/// The normal distribution's quantile: Abramowitz and Stegun's 26.2.23, and then a step of Newton's method.
pub fn normal_quantile(level: f32) -> f32 {
    let tail = f64::from(level.min(1.0 - level));
    let t = (-2.0 * tail.ln()).sqrt();
    let x = t
        - (2.515517 + t * (0.802853 + t * 0.010328)) / (1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308)));
    let excess = 0.5 - 0.5 * libm::erf(x / std::f64::consts::SQRT_2) - tail;
    let x = x + excess * (0.5 * x * x).exp() * std::f64::consts::TAU.sqrt();
    (if level < 0.5 { -x } else { x }) as f32
}
