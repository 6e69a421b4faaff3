//! The matrices of a costate's or a drift's slopes.

use crate::base::Result;
use crate::base::square::Square;

/// The convex part of a value's curvature. Where the value is concave, Riccati's equation may have no solution.
pub fn convex_part(slopes: &Square, scale: &[f32]) -> Result<Square> {
    let scale = |i: usize, j: usize| f64::from(scale[i]) * f64::from(scale[j]);
    let even = slopes.symmetric_part().map(|i, j, slope| slope * scale(i, j));
    let convex =
        if even.inverse().is_some() { even } else { even.eigenvalues()?.map(|value| value.max(0.0)) };
    Ok(convex.map(|i, j, slope| slope / scale(i, j)))
}

/// About the largest modulus of its eigenvalues, from the growth of its powers.
pub fn radius(jacobian: &Square, scale: &[f32]) -> f64 {
    let even = jacobian.map(|i, j, slope| slope * f64::from(scale[i] / scale[j]));
    let size = even.norm().max(1e-300);
    let square = &even * &even * (size * size).recip();
    let fourth = &square * &square;
    let radius = size * ((&fourth * &fourth).norm() / fourth.norm()).powf(0.25);
    if radius.is_nan() && size.is_finite() { 0.0 } else { radius }
}
