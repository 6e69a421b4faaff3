//! An affine map that is near the equilibrium's, y = end + A (x − start), which a coupling may know in closed form.

use crate::base::linalg::{Mat, Spectrum, row_major, trace};
use crate::base::{Array, Result};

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

    /// The ratio of the map's greatest stretch to its least, once each column's own is taken out.
    pub fn skew(&self) -> Result<f64> {
        let map = self.inverse_map.map(f64::recip);
        let even =
            Mat::from_fn(map.nrows(), map.ncols(), |i, j| map[(i, j)] / (map[(i, i)] * map[(j, j)]).sqrt());
        let values = Spectrum::of(&even)?.values;
        Ok(values[values.len() - 1] / values[0].max(f64::MIN_POSITIVE))
    }

    /// The directions along which the map only stretches, as columns.
    pub fn axes(&self) -> Array {
        Array::new([self.start.len(); 2], row_major(&self.inverse_map.vectors))
    }

    pub fn mean_square_of_ends(&self) -> f64 {
        trace(&self.covariance_of_ends()) + self.end.iter().map(|mean| mean * mean).sum::<f64>()
    }
}
