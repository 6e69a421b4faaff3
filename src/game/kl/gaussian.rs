//! The game with terminal cost weight · KL between two Gaussians, solved in closed form.
//!
//! Its map is y = end + A (x − start), and its terminal cost is, up to a constant,
//! ½ (y − end)ᵀ (A⁻¹ − I) (y − end) − (end − start) · (y − end).

use crate::base::Result;
use crate::base::linalg::{Mat, Spectrum, trace};
use crate::game::{Distribution, Guess};

/// Directions with less than this share of the mean variance are widened to it, so that constant
/// and collinear columns leave the matrices invertible.
const FLOOR: f64 = 1e-6;

pub fn solve(source: &Distribution, target: &Distribution, weight: f64) -> Result<Guess> {
    let ((start, from), (goal, to)) = (source.mean_and_covariance(), target.mean_and_covariance());
    let size = start.len();
    let floored = |covariance: &Mat<f64>| -> Result<Spectrum> {
        let mut spectrum = Spectrum::of(covariance)?;
        let least = (FLOOR * trace(covariance) / size as f64).max(1e-30);
        spectrum.values.iter_mut().for_each(|value| *value = value.max(least));
        Ok(spectrum)
    };
    let (from, to) = (floored(&from)?, floored(&to)?);

    // The mean solves (end − start) + weight · Σ₁⁻¹ (end − goal) = 0.
    let pull = to.map(|variance| weight / (weight + variance));
    let end = (0..size)
        .map(|i| start[i] + (0..size).map(|j| pull[(i, j)] * (goal[j] - start[j])).sum::<f64>())
        .collect();

    // B = A⁻¹ solves B Σ₀⁻¹ B + B / weight = Σ₁⁻¹ + I / weight. With B = Σ₀^½ Z Σ₀^½ − Σ₀ / (2 weight),
    // completing the square gives Z² = Σ₀^−½ (Σ₁⁻¹ + I / weight) Σ₀^−½ + I / (4 weight²).
    let (root, inverse_root) = (from.root(), from.map(|variance| variance.sqrt().recip()));
    let right = &inverse_root * to.map(|variance| 1.0 / variance + 1.0 / weight) * &inverse_root;
    let half = 0.5 / weight;
    let shifted =
        Spectrum::of(&right)?.map(|value| value.max(0.0) / ((value.max(0.0) + half * half).sqrt() + half));
    let mut inverse_map = Spectrum::of(&(&root * shifted * &root))?;
    let least = 1e-9 * inverse_map.values[size - 1];
    inverse_map.values.iter_mut().for_each(|value| *value = value.max(least));
    let middle_variance = trace(&(inverse_map.map(f64::recip) * from.map(|variance| variance))) / size as f64;
    Ok(Guess { start, end, inverse_map, middle_variance })
}
