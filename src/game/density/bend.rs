//! Whether a population is still Gaussian: it is, exactly, if its starts are and it is an affine image of them.

use crate::base::linalg::{Mat, cholesky, trace};

/// The share of the points' variance that no affine map of their starts explains, summed over all directions. It is
/// about the KL divergence from a Gaussian, and unlike an estimate of that it has no sampling noise.
pub fn bend(starts: &[f32], points: &[f32], width: usize) -> f64 {
    let rows = starts.len() / width;
    let centred = |values: &[f32]| {
        let mean =
            |j: usize| values[j..].iter().step_by(width).map(|&x| f64::from(x)).sum::<f64>() / rows as f64;
        let means: Vec<f64> = (0..width).map(mean).collect();
        let centred = Mat::from_fn(rows, width, |i, j| f64::from(values[i * width + j]) - means[j]);
        cholesky(&(centred.transpose() * &centred)).map(|[_, whitening]| centred * whitening.transpose())
    };
    let (Some(starts), Some(points)) = (centred(starts), centred(points)) else { return f64::INFINITY };
    let correlations = starts.transpose() * points;
    width as f64 - trace(&(correlations.transpose() * &correlations))
}
