//! The Fréchet distance between the Gaussians fitted to two sets of features (Heusel et al., 2017).

use crate::base::linalg::{Mat, Spectrum, trace};
use crate::base::{Array, Result, bad_input};
use crate::device::{Archive, Persist};

/// The mean and covariance of features that arrive in batches, in f64 and in constant memory.
pub struct FeatureStatistics {
    count: usize,
    /// The first row. Measured from it, squares do not cancel far from zero.
    origin: Vec<f64>,
    sums: Vec<f64>,
    products: Mat<f64>,
}

impl FeatureStatistics {
    pub fn new(width: usize) -> Self {
        Self { count: 0, origin: Vec::new(), sums: vec![0.0; width], products: Mat::zeros(width, width) }
    }

    /// Batches of a hundred rows or more are the fastest.
    pub fn add(&mut self, features: &Array) {
        let (rows, width) = (features.rows(), self.sums.len());
        assert_eq!(features.width(), width);
        if self.count == 0 {
            self.origin = features.values.iter().take(width).copied().map(f64::from).collect();
        }
        let offsets =
            Mat::from_fn(rows, width, |i, j| f64::from(features.values[i * width + j]) - self.origin[j]);
        self.sums.iter_mut().zip(offsets.col_iter()).for_each(|(sum, column)| *sum += column.sum());
        self.products += offsets.transpose() * &offsets;
        self.count += rows;
    }

    /// The mean and the unbiased covariance.
    fn moments(&self) -> Result<(Vec<f64>, Mat<f64>)> {
        if self.count < 2 {
            return Err(bad_input!(
                "a Fréchet distance needs at least 2 images in each set, and one set has {}; use more images",
                self.count
            ));
        }
        let (count, sums) = (self.count as f64, &self.sums);
        let mean = self.origin.iter().zip(sums).map(|(origin, sum)| origin + sum / count).collect();
        let entry = |i: usize, j: usize| (self.products[(i, j)] - sums[i] * sums[j] / count) / (count - 1.0);
        Ok((mean, Mat::from_fn(sums.len(), sums.len(), entry)))
    }
}

impl Persist for FeatureStatistics {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        let width = self.sums.len();
        let mut products: Vec<f64> =
            self.products.col_iter().flat_map(|column| column.iter().copied()).collect();
        archive.count(&format!("{prefix}.count"), &mut self.count)?;
        archive.numbers(&format!("{prefix}.origin"), &mut self.origin)?;
        archive.numbers(&format!("{prefix}.sums"), &mut self.sums)?;
        archive.numbers(&format!("{prefix}.products"), &mut products)?;
        self.products = Mat::from_fn(width, width, |i, j| products[j * width + i]);
        Ok(())
    }
}

/// |m₁ − m₂|² + tr(C₁ + C₂ − 2 (C₁^½ C₂ C₁^½)^½), which on Inception's features is the FID.
pub fn frechet_distance(first: &FeatureStatistics, second: &FeatureStatistics) -> Result<f64> {
    let ((first_mean, first), (second_mean, second)) = (first.moments()?, second.moments()?);
    let shift: f64 = first_mean.iter().zip(&second_mean).map(|(a, b)| (a - b).powi(2)).sum();
    let root = Spectrum::of(&first)?.root();
    let overlap: f64 =
        Spectrum::of(&(&root * &second * &root))?.values.iter().map(|value| value.max(0.0).sqrt()).sum();
    let distance = shift + trace(&first) + trace(&second) - 2.0 * overlap;
    // Rounding can take the distance of a set from itself below zero.
    Ok(if distance < 0.0 { 0.0 } else { distance })
}
