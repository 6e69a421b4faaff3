//! The game with terminal cost weight · KL between two Gaussians, solved in closed form.
//!
//! Its map is y = end + A (x − start), and its terminal cost is, up to a constant,
//! ½ (y − end)ᵀ (A⁻¹ − I) (y − end) − (end − start) · (y − end).

use crate::base::Result;
use crate::base::linalg::{Mat, Spectrum, trace};
use crate::game::{Distribution, Guess};
use crate::options::Edition;

/// Constant and collinear columns are widened to this share of a variance, which leaves the matrices invertible.
const FLOOR: f64 = 1e-6;
/// A direction with less than this share of its columns' variance holds only their rounding.
const FLAT: f64 = 1e-10;

/// Each column is judged on its own scale, so that a narrow one is not lost beside wide ones.
fn widened(covariance: &Mat<f64>, edition: Edition) -> Result<Spectrum> {
    let (size, usual) =
        (covariance.nrows(), (FLOOR * trace(covariance) / covariance.nrows() as f64).max(1e-30));
    let (mut spectrum, least) = if edition.default(4, true, false) {
        (Spectrum::of(covariance)?, usual)
    } else {
        let variances = Vec::from_iter((0..size).map(|i| covariance[(i, i)]));
        let narrowest =
            variances.iter().copied().filter(|variance| *variance > 1e-8 * usual).reduce(f64::min);
        let scales = Vec::from_iter(
            variances.iter().map(|variance| variance.max(narrowest.unwrap_or(usual / FLOOR)).sqrt()),
        );
        let shares =
            Spectrum::of(&Mat::from_fn(size, size, |i, j| covariance[(i, j)] / (scales[i] * scales[j])))?;
        let root = shares.map(|share| if share < FLAT { FLOOR } else { share }.sqrt());
        (Spectrum::of_square(&Mat::from_fn(size, size, |i, j| scales[i] * root[(i, j)]))?, f64::MIN_POSITIVE)
    };
    spectrum.values.iter_mut().for_each(|value| *value = value.max(least));
    Ok(spectrum)
}

pub fn solve(source: &Distribution, target: &Distribution, weight: f64, edition: Edition) -> Result<Guess> {
    let fit = |side: &Distribution| {
        if edition.default(4, false, true) { side.fitted_gaussian() } else { Ok(side.mean_and_covariance()) }
    };
    let ((start, covariance), (goal, to)) = (fit(source)?, fit(target)?);
    let (size, from, to) = (start.len(), widened(&covariance, edition)?, widened(&to, edition)?);

    // The mean solves (end − start) + weight · Σ₁⁻¹ (end − goal) = 0.
    let pull = to.map(|variance| weight / (weight + variance));
    let end = (0..size)
        .map(|i| start[i] + (0..size).map(|j| pull[(i, j)] * (goal[j] - start[j])).sum::<f64>())
        .collect();

    // B = A⁻¹ solves B Σ₀⁻¹ B + B / weight = Σ₁⁻¹ + I / weight. With B = Σ₀^½ Z Σ₀^½ − Σ₀ / (2 weight),
    // completing the square gives Z² = Σ₀^−½ (Σ₁⁻¹ + I / weight) Σ₀^−½ + I / (4 weight²).
    let (root, inverse_root) = (from.root(), from.map(|variance| variance.sqrt().recip()));
    let factor = &inverse_root * to.map(|variance| (1.0 / variance + 1.0 / weight).sqrt());
    let half = 0.5 / weight;
    let shifted = Spectrum::of_square(&factor)?
        .map(|value| value.max(0.0) / ((value.max(0.0) + half * half).sqrt() + half));
    let mut inverse_map = Spectrum::of(&(&root * shifted * &root))?;
    let least = 1e-9 * inverse_map.values[size - 1];
    inverse_map.values.iter_mut().for_each(|value| *value = value.max(least));
    let middle_variance = trace(&(inverse_map.map(f64::recip) * from.map(|variance| variance))) / size as f64;
    Ok(Guess { start, end, inverse_map, covariance, middle_variance })
}
