//! Single-precision functions without branches or calls, so that loops over them vectorise.
//!
//! Each is within a few units in the last place, and passes NaN on. The polynomials are Chebyshev
//! interpolants on the reduced range.

use std::f32::consts::{FRAC_2_PI, FRAC_PI_2, LOG2_E, PI, SQRT_2};

/// Adding this to a float below 2²² leaves the nearest integer in the low bits.
const ROUNDER: f32 = 12_582_912.0;
/// ln 2 in two parts, the first of which multiplies small integers exactly.
const LN_2: [f32; 2] = [355.0 / 512.0, -2.121_944_4e-4];

#[inline(always)]
fn horner<const N: usize>(x: f32, rising: [f32; N]) -> f32 {
    let mut sum = rising[N - 1];
    for index in (0..N - 1).rev() {
        sum = sum.mul_add(x, rising[index]);
    }
    sum
}

/// (eʳ − 1) / r for |r| ≤ ln 2 / 2.
#[inline(always)]
fn exp_slope(r: f32) -> f32 {
    horner(r, [1.0, 0.5, 0.16666505, 0.041666467, 0.008369149, 0.0013933642])
}

/// Splits x into k ln 2 + r, and returns (2ᵏ, r). 2ᵏ saturates to zero and to infinity.
#[inline(always)]
fn exp_reduce(x: f32) -> (f32, f32) {
    let x = if x < -88.0 { -88.0 } else { x };
    let x = if x > 88.9 { 88.9 } else { x };
    let shifted = x.mul_add(LOG2_E, ROUNDER + 127.0);
    let k = shifted - (ROUNDER + 127.0);
    (f32::from_bits(shifted.to_bits() << 23), k.mul_add(-LN_2[1], k.mul_add(-LN_2[0], x)))
}

#[inline(always)]
pub fn exp(x: f32) -> f32 {
    let (power, r) = exp_reduce(x);
    exp_slope(r).mul_add(r, 1.0) * power
}

/// eˣ − 1 where eˣ does not overflow.
#[inline(always)]
fn finite_expm1(x: f32) -> f32 {
    let (power, r) = exp_reduce(x);
    (exp_slope(r) * r).mul_add(power, power - 1.0)
}

#[inline(always)]
pub fn expm1(x: f32) -> f32 {
    if x > 88.37 { f32::INFINITY } else { finite_expm1(x) }
}

#[inline(always)]
pub fn log1p(x: f32) -> f32 {
    let sum = 1.0 + x;
    // This restores what rounding the sum lost.
    let lost = (x - (sum - 1.0)) / sum;
    ln(sum) + if lost.is_nan() { 0.0 } else { lost }
}

#[inline(always)]
pub fn ln(x: f32) -> f32 {
    let offset = x.to_bits().wrapping_sub((SQRT_2 / 2.0).to_bits());
    let exponent = offset.cast_signed() >> 23;
    let mantissa = f32::from_bits(x.to_bits().wrapping_sub((exponent << 23).cast_unsigned()));
    let s = (mantissa - 1.0) / (mantissa + 1.0);
    let series = s * horner(s * s, [2.0, 2.0 / 3.0, 2.0 / 5.0, 2.0 / 7.0, 2.0 / 9.0]);
    let k = exponent as f32;
    let value = k.mul_add(LN_2[0], k.mul_add(LN_2[1], series));
    let value = if x < f32::INFINITY { value } else { x };
    let value = if x < f32::MIN_POSITIVE { f32::NEG_INFINITY } else { value };
    if x < 0.0 { f32::NAN } else { value }
}

/// sin(x + quarter_turns · π/2).
#[inline(always)]
fn shifted_sine(x: f32, quarter_turns: u32) -> f32 {
    const HALF_PI: [f32; 3] = [FRAC_PI_2, -4.371_139e-8, -1.715_124_5e-15];
    let shifted = x.mul_add(FRAC_2_PI, ROUNDER);
    let k = shifted - ROUNDER;
    let r = k.mul_add(-HALF_PI[2], k.mul_add(-HALF_PI[1], k.mul_add(-HALF_PI[0], x)));
    let square = r * r;
    let sine = r * horner(square, [1.0, -1.0 / 6.0, 1.0 / 120.0, -1.0 / 5040.0, 1.0 / 362_880.0]);
    let cosine = horner(square, [1.0, -0.5, 1.0 / 24.0, -1.0 / 720.0, 1.0 / 40_320.0]);
    let quadrant = shifted.to_bits().wrapping_add(quarter_turns);
    let value = if quadrant & 1 == 0 { sine } else { cosine };
    // Past 2²² quarter turns, neighbouring floats are half a radian apart and the angle means nothing.
    let value = if x.abs() < 6e6 { value } else { f32::NAN };
    f32::from_bits(value.to_bits() ^ ((quadrant & 2) << 30))
}

#[inline(always)]
pub fn sin(x: f32) -> f32 {
    shifted_sine(x, 0)
}

#[inline(always)]
pub fn cos(x: f32) -> f32 {
    shifted_sine(x, 1)
}

#[inline(always)]
pub fn cosh(x: f32) -> f32 {
    let rising = exp(x.abs());
    0.5 * rising + 0.5 / rising
}

#[inline(always)]
pub fn tanh(x: f32) -> f32 {
    let exp_minus_one = finite_expm1(-2.0 * x.abs());
    (exp_minus_one / (exp_minus_one + 2.0)).copysign(x)
}

#[inline(always)]
pub fn sigmoid(x: f32) -> f32 {
    1.0 / (1.0 + exp(-x))
}

#[inline(always)]
pub fn softplus(x: f32) -> f32 {
    (if x > 0.0 { x } else { 0.0 }) + log1p(exp(-x.abs()))
}

#[inline(always)]
pub fn sigmoid_slope(x: f32) -> f32 {
    let small = exp(-x.abs());
    small / ((1.0 + small) * (1.0 + small))
}

#[inline(always)]
pub fn log_cosh(x: f32) -> f32 {
    let rise = finite_expm1(x.abs());
    let near = log1p(rise * rise / (2.0 * (rise + 1.0)));
    if x.abs() < 10.0 { near } else { x.abs() - std::f32::consts::LN_2 }
}

#[inline(always)]
pub fn round(x: f32) -> f32 {
    (x + 0.5f32.next_down().copysign(x)).trunc()
}

/// Exact while the quotient is below 2⁵³.
#[inline(always)]
pub fn remainder(a: f32, b: f32) -> f32 {
    let (size, period) = (f64::from(a.abs()), f64::from(b.abs()));
    let rest = (size / period).floor().mul_add(-period, size);
    let rest = if rest < 0.0 { rest + period } else { rest };
    if size < period { a } else { (rest as f32).copysign(a) }
}

#[inline(always)]
pub fn atan2(y: f32, x: f32) -> f32 {
    const SERIES: [f32; 10] = [
        1.0,
        -3.3333278e-1,
        1.9998075e-1,
        -1.4260016e-1,
        1.0932341e-1,
        -8.349725e-2,
        5.7089556e-2,
        -3.0351866e-2,
        1.048765e-2,
        -1.7011701e-3,
    ];
    let is_steep = y.abs() > x.abs();
    let (short, long) = if is_steep { (x.abs(), y.abs()) } else { (y.abs(), x.abs()) };
    let ratio = if short == 0.0 && long == 0.0 { 0.0 } else { short / long };
    let angle = ratio * horner(ratio * ratio, SERIES);
    let angle = if is_steep { FRAC_PI_2 - angle } else { angle };
    (if x.is_sign_negative() { PI - angle } else { angle }).copysign(y)
}

#[inline(always)]
pub fn asin(x: f32) -> f32 {
    atan2(x, ((1.0 - x) * (1.0 + x)).sqrt())
}

#[inline(always)]
pub fn acos(x: f32) -> f32 {
    atan2(((1.0 - x) * (1.0 + x)).sqrt(), x)
}

#[inline(always)]
pub fn erf(x: f32) -> f32 {
    /// erf(x) / x in x² up to 1, and ln(1 − erf(x)) in x − 1 from there to 4, where erf rounds to 1.
    const NEAR: [f32; 7] = [
        std::f32::consts::FRAC_2_SQRT_PI,
        -3.7612626e-1,
        1.1283594e-1,
        -2.6854211e-2,
        5.1890872e-3,
        -8.0168643e-4,
        7.875875e-5,
    ];
    const FAR: [f32; 8] = [
        -1.8496058,
        -2.6389534,
        -8.4320414e-1,
        -4.1311335e-2,
        9.732538e-3,
        -1.8094488e-3,
        2.2403049e-4,
        -1.3272362e-5,
    ];
    let beyond = if x.abs() > 4.0 { 3.0 } else { x.abs() - 1.0 };
    if beyond < 0.0 { x * horner(x * x, NEAR) } else { (1.0 - exp(horner(beyond, FAR))).copysign(x) }
}

#[inline(always)]
pub fn pow(base: f32, exponent: f32) -> f32 {
    let size = if exponent == 0.0 { 1.0 } else { exp(exponent * ln(base.abs())) };
    let sign = if (exponent / 2.0).floor() * 2.0 == exponent { 1.0 } else { -1.0 };
    let sign = if exponent.floor() == exponent { sign } else { f32::NAN };
    if base < 0.0 { sign * size } else { size }
}
