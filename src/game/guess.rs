//! An affine map that is near the equilibrium's, y = end + A (x − start), which a coupling may know in closed form.

use crate::base::linalg::{Mat, Spectrum};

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
