//! A covariance that predicts fresh points, however few are given.
//!
//! A sample's large eigenvalues are too large, and its small ones too small. So each eigenvalue of the correlations is
//! replaced by the variance that held-out points show along its eigenvector (Bartz, 2016). This keeps thin directions
//! that are real, which mixing in a multiple of the identity would not. The columns' variances are drawn toward their
//! common value by the rule of James and Stein.

use super::parts;
use crate::base::Result;
use crate::base::linalg::{Mat, Spectrum, scatter};
use crate::data::points::PointSet;

const FOLDS: usize = 8;
/// With this many points for each dimension, there is nothing to gain.
const PLENTY: f64 = 500.0;

pub fn moments(set: &PointSet, (mean, covariance): (Vec<f64>, Mat<f64>)) -> Result<(Vec<f64>, Mat<f64>)> {
    let varying: Vec<usize> =
        (0..mean.len()).filter(|&j| covariance[(j, j)].sqrt() > 1e-12 * mean[j].abs()).collect();
    let size = varying.len();
    // As in Stein's own problem, shrinking only pays from a few dimensions on.
    if size <= 3 || set.effective_count() > PLENTY * size as f64 {
        return Ok((mean, covariance));
    }
    let spreads: Vec<f64> = varying.iter().map(|&j| covariance[(j, j)].sqrt()).collect();
    let standard = |matrix: &Mat<f64>| {
        Mat::from_fn(size, size, |i, j| matrix[(varying[i], varying[j])] / (spreads[i] * spreads[j]))
    };
    let (ranks, _) = parts::ranks(&set.points);
    let fold = |index: usize| {
        let rows = Vec::from_iter((0..ranks.len()).filter(|&row| ranks[row] % FOLDS == index));
        standard(&scatter(&set.points, &rows, &mean, |row| set.mass(row)))
    };
    let correlations = cross_validated(&Vec::from_iter((0..FOLDS).map(fold)))?;

    let total: f64 = (0..ranks.len()).map(|row| set.mass(row)).sum();
    let fourth = |row: usize| {
        let point = set.points.row(row);
        set.mass(row)
            * varying
                .iter()
                .zip(&spreads)
                .map(|(&j, spread)| ((f64::from(point[j]) - mean[j]) / spread).powi(4))
                .sum::<f64>()
    };
    let kurtosis = (0..ranks.len()).map(fourth).sum::<f64>() / (total * size as f64);
    let spreads = drawn_together(&spreads, (kurtosis - 1.0).max(0.0) / (4.0 * set.effective_count()));
    let mut shrunk = covariance.clone();
    for (i, j) in (0..size).flat_map(|i| (0..size).map(move |j| (i, j))) {
        let correlation = correlations[(i, j)] / (correlations[(i, i)] * correlations[(j, j)]).sqrt();
        shrunk[(varying[i], varying[j])] = correlation * spreads[i] * spreads[j];
    }
    Ok((mean, shrunk))
}

/// The sum of the folds' scatter matrices, with the eigenvalues that each fold shows along the others' eigenvectors.
fn cross_validated(folds: &[Mat<f64>]) -> Result<Mat<f64>> {
    let size = folds[0].nrows();
    let all = folds.iter().fold(Mat::zeros(size, size), |sum, fold| sum + fold);
    let mut shown = vec![0.0; size];
    for fold in folds {
        let vectors = Spectrum::of(&(&all - fold))?.vectors;
        let images = fold * &vectors;
        shown.iter_mut().enumerate().for_each(|(k, sum)| *sum += vectors.col(k).transpose() * images.col(k));
    }
    let (mut spectrum, share) = (Spectrum::of(&all)?, (size - 3) as f64 / size as f64);
    for (own, shown) in spectrum.values.iter_mut().zip(rising(&shown)) {
        *own = (share * shown + (1.0 - share) * *own).max(0.0);
    }
    Ok(spectrum.map(|value| value))
}

/// The nearest sequence that never falls: neighbours out of order are pooled.
fn rising(values: &[f64]) -> Vec<f64> {
    let mut pools: Vec<(f64, usize)> = Vec::new();
    for &value in values {
        let (mut sum, mut count) = (value, 1);
        while let Some(last) = pools.pop_if(|last| last.0 * count as f64 > sum * last.1 as f64) {
            (sum, count) = (sum + last.0, count + last.1);
        }
        pools.push((sum, count));
    }
    pools.into_iter().flat_map(|(sum, count)| std::iter::repeat_n(sum / count as f64, count)).collect()
}

/// `noise` is the variance of each spread's logarithm.
fn drawn_together(spreads: &[f64], noise: f64) -> Vec<f64> {
    let centre = spreads.iter().map(|spread| spread.ln()).sum::<f64>() / spreads.len() as f64;
    let squares: f64 = spreads.iter().map(|spread| (spread.ln() - centre).powi(2)).sum();
    let kept = (1.0 - (spreads.len() - 3) as f64 * noise / squares).max(0.0);
    spreads.iter().map(|spread| (centre + kept * (spread.ln() - centre)).exp()).collect()
}
