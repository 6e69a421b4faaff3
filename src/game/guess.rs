//! An affine map that is near the equilibrium's, y = end + A (x − start), which a coupling may know in closed form.

use crate::base::linalg::{Mat, Spectrum, trace};

#[derive(Clone)]
pub struct Guess {
    pub start: Vec<f64>,
    pub end: Vec<f64>,
    /// A⁻¹
    pub inverse_map: Spectrum,
    /// Of the starts.
    pub covariance: Mat<f64>,
    /// The mean variance of A^½ x, which is also that of A^−½ y.
    pub middle_variance: f64,
}

impl Guess {
    pub fn covariance_of_ends(&self) -> Mat<f64> {
        let map = self.inverse_map.map(f64::recip);
        &map * &self.covariance * &map
    }

    pub fn mean_square_of_ends(&self) -> f64 {
        trace(&self.covariance_of_ends()) + self.end.iter().map(|mean| mean * mean).sum::<f64>()
    }
}
