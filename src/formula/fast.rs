//! Single-precision functions without branches or calls, so that loops over them vectorise.
//!
//! Each is within a few units in the last place, and passes NaN on. The polynomials are fitted
//! on the reduced range. The interpreter and the machine code both come from this text.

use super::real::{Bitwise, Real};
use std::f32::consts::{FRAC_2_PI, FRAC_PI_2, LOG2_E, PI, SQRT_2};

/// Adding this to a float below 2²² leaves the nearest integer in the low bits.
const ROUNDER: f32 = 12_582_912.0;
/// ln 2 in two parts, the first of which multiplies small integers exactly.
const LN_2: [f32; 2] = [355.0 / 512.0, -2.121_944_4e-4];

#[inline(always)]
fn horner<R: Real, const N: usize>(x: R, rising: [f32; N]) -> R {
    let mut sum = R::from(rising[N - 1]);
    for index in (0..N - 1).rev() {
        sum = sum.mul_add(x, rising[index]);
    }
    sum
}

/// (eʳ − 1) / r for |r| ≤ ln 2 / 2.
#[inline(always)]
fn exp_slope<R: Real>(r: R) -> R {
    horner(r, [1.0, 0.5, 0.16666505, 0.041666467, 0.008369149, 0.0013933642])
}

/// Splits x into k ln 2 + r, and returns (2ᵏ, r). 2ᵏ saturates to zero and to infinity.
#[inline(always)]
fn exp_reduce<R: Real>(x: R) -> (R, R) {
    let x = x.at_least(-88.0).at_most(88.9);
    let shifted = x.mul_add(LOG2_E, ROUNDER + 127.0);
    let k = shifted - (ROUNDER + 127.0);
    (shifted.bits_left(23), k.mul_add(-LN_2[1], k.mul_add(-LN_2[0], x)))
}

#[inline(always)]
pub fn exp<R: Real>(x: R) -> R {
    let (power, r) = exp_reduce(x);
    exp_slope(r).mul_add(r, 1.0) * power
}

#[inline(always)]
pub fn exp2<R: Real>(x: R) -> R {
    #[expect(clippy::approx_constant, reason = "the fit moves it from ln 2")]
    const SERIES: [f32; 6] = [1.0, 6.931_47e-1, 2.402_224_2e-1, 5.550_733_6e-2, 9.671_513e-3, 1.326_473e-3];
    if let Some(value) = x.scaled_series(|rest| horner(rest, SERIES)) {
        return value;
    }
    // Half the power, times twice the series. The offset is even, so that halves round to even numbers here too.
    let x = x.at_least(-126.0).at_most(128.0);
    let shifted = x + (ROUNDER + 126.0);
    horner(x - (shifted - (ROUNDER + 126.0)), SERIES.map(|term| 2.0 * term)) * shifted.bits_left(23)
}

/// eˣ − 1 where eˣ does not overflow.
#[inline(always)]
fn finite_expm1<R: Real>(x: R) -> R {
    let (power, r) = exp_reduce(x);
    (exp_slope(r) * r).mul_add(power, power - 1.0)
}

#[inline(always)]
pub fn expm1<R: Real>(x: R) -> R {
    R::choose(R::from(88.37).is_below(x), f32::INFINITY, finite_expm1(x))
}

#[inline(always)]
pub fn log1p<R: Real>(x: R) -> R {
    let sum = x + 1.0;
    // This restores what rounding the sum lost.
    let lost = (x - (sum - 1.0)) / sum;
    ln(sum) + R::choose(lost.equals(lost), lost, 0.0)
}

#[inline(always)]
pub fn ln<R: Real>(x: R) -> R {
    let exponent = x.bitwise(Bitwise::Subtract, SQRT_2 / 2.0).bits_right(23);
    let mantissa = x.bitwise(Bitwise::Subtract, exponent.bits_left(23));
    let s = (mantissa - 1.0) / (mantissa + 1.0);
    let series = s * horner(s * s, [2.0, 2.0 / 3.0, 2.0 / 5.0, 2.0 / 7.0, 2.0 / 9.0]);
    let k = exponent.bits_as_number();
    let value = k.mul_add(LN_2[0], k.mul_add(LN_2[1], series));
    let value = R::choose(x.is_below(f32::INFINITY), value, x);
    let value = R::choose(x.is_below(f32::MIN_POSITIVE), f32::NEG_INFINITY, value);
    R::choose(x.is_below(0.0), f32::NAN, value)
}

/// The sine and the cosine, which share most of their work.
#[inline(always)]
pub fn sin_cos<R: Real>(x: R) -> (R, R) {
    const HALF_PI: [f32; 3] = [FRAC_PI_2, -4.371_139e-8, -1.715_124_5e-15];
    let shifted = x.mul_add(FRAC_2_PI, ROUNDER);
    let k = shifted - ROUNDER;
    let r = k.mul_add(-HALF_PI[2], k.mul_add(-HALF_PI[1], k.mul_add(-HALF_PI[0], x)));
    // Past 2²² quarter turns, neighbouring floats are half a radian apart and the angle means nothing.
    let r = R::choose(x.abs().is_below(6e6), r, f32::NAN);
    let square = r * r;
    let sine = r * horner(square, [1.0, -1.0 / 6.0, 1.0 / 120.0, -1.0 / 5040.0, 1.0 / 362_880.0]);
    let cosine = horner(square, [1.0, -0.5, 1.0 / 24.0, -1.0 / 720.0, 1.0 / 40_320.0]);
    // The two lowest bits count the quarter turns. The cosine is one turn ahead.
    let (odd, half_turns) = (shifted.bits_left(31), shifted.bits_left(30));
    (
        R::choose(odd.has_sign_bit(), cosine, sine).flipped_by(half_turns),
        R::choose(odd.has_sign_bit(), sine, cosine).flipped_by(half_turns).bitwise(Bitwise::Xor, odd),
    )
}

#[inline(always)]
pub fn sin<R: Real>(x: R) -> R {
    sin_cos(x).0
}

#[inline(always)]
pub fn cos<R: Real>(x: R) -> R {
    sin_cos(x).1
}

/// The sine and the cosine of π x. The cosine's error is a few units in the last place of 1.
#[inline(always)]
pub fn sin_cos_pi<R: Real>(x: R) -> (R, R) {
    let shifted = x + ROUNDER;
    let r = R::choose(x.abs().is_below(3e6), x - (shifted - ROUNDER), f32::NAN);
    let (square, odd) = (r * r, shifted.bits_left(31));
    let sine = r * horner(square, [PI, -5.167_71, 2.550_069_8, -5.982_420_4e-1, 7.756_016e-2]);
    let cosine = (R::from(0.25) - square) * horner(square, [4.0, -3.739_179_1, 1.277_006_9, -2.196_991_1e-1]);
    (sine.bitwise(Bitwise::Xor, odd), cosine.bitwise(Bitwise::Xor, odd))
}

#[inline(always)]
pub fn cosh<R: Real>(x: R) -> R {
    let rising = exp(x.abs());
    rising * 0.5 + R::from(0.5) / rising
}

#[inline(always)]
pub fn tanh<R: Real>(x: R) -> R {
    let exp_minus_one = finite_expm1(x.abs() * -2.0);
    (exp_minus_one / (exp_minus_one + 2.0)).copysign(x)
}

#[inline(always)]
pub fn sigmoid<R: Real>(x: R) -> R {
    R::from(1.0) / (exp(-x) + 1.0)
}

#[inline(always)]
pub fn softplus<R: Real>(x: R) -> R {
    x.at_least(0.0) + log1p(exp(-x.abs()))
}

#[inline(always)]
pub fn sigmoid_slope<R: Real>(x: R) -> R {
    let small = exp(-x.abs());
    small / ((small + 1.0) * (small + 1.0))
}

#[inline(always)]
pub fn log_cosh<R: Real>(x: R) -> R {
    let rise = finite_expm1(x.abs());
    let near = log1p(rise * rise / ((rise + 1.0) * 2.0));
    R::choose(x.abs().is_below(10.0), near, x.abs() - std::f32::consts::LN_2)
}

#[inline(always)]
pub fn sign<R: Real>(x: R) -> R {
    R::choose(R::from(0.0).is_below(x), 1.0, R::choose(x.is_below(0.0), -1.0, x))
}

#[inline(always)]
pub fn round<R: Real>(x: R) -> R {
    (x + R::from(0.5f32.next_down()).flipped_by(x)).trunc()
}

/// Exact while the quotient is below 2⁶⁹: each round takes 23 bits off it, and leaves a rest that a float holds.
#[inline(always)]
pub fn remainder<R: Real>(a: R, b: R) -> R {
    let (mut rest, period) = (a.abs(), b.abs());
    for _ in 0..3 {
        rest = (rest / period).trunc().mul_add(-period, rest);
    }
    let rest = R::choose(rest.is_below(0.0), rest + period, rest);
    R::choose(a.abs().is_below(period), a, rest.copysign(a))
}

#[inline(always)]
pub fn atan2<R: Real>(y: R, x: R) -> R {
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
    let is_steep = x.abs().is_below(y.abs());
    let (short, long) = (R::choose(is_steep, x.abs(), y.abs()), R::choose(is_steep, y.abs(), x.abs()));
    let ratio = R::choose(long.equals(0.0), short, short / long);
    let angle = ratio * horner(ratio * ratio, SERIES);
    let angle = R::choose(is_steep, R::from(FRAC_PI_2) - angle, angle);
    R::choose(x.has_sign_bit(), R::from(PI) - angle, angle).copysign(y)
}

/// √(1 − x²)
#[inline(always)]
fn other_leg<R: Real>(x: R) -> R {
    ((R::from(1.0) - x) * (x + 1.0)).sqrt()
}

#[inline(always)]
pub fn asin<R: Real>(x: R) -> R {
    atan2(x, other_leg(x))
}

#[inline(always)]
pub fn acos<R: Real>(x: R) -> R {
    atan2(other_leg(x), x)
}

#[inline(always)]
pub fn erf<R: Real>(x: R) -> R {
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
    let beyond = x.abs().at_most(4.0) - 1.0;
    let far = (R::from(1.0) - exp(horner(beyond, FAR))).copysign(x);
    R::choose(beyond.is_below(0.0), x * horner(x * x, NEAR), far)
}

#[inline(always)]
pub fn pow<R: Real>(base: R, exponent: R) -> R {
    let size = R::choose(exponent.equals(0.0), 1.0, exp(exponent * ln(base.abs())));
    let sign = R::choose(((exponent * 0.5).floor() * 2.0).equals(exponent), 1.0, -1.0);
    let sign = R::choose(exponent.floor().equals(exponent), sign, f32::NAN);
    R::choose(base.is_below(0.0), sign * size, size)
}
