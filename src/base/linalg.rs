//! Small dense linear algebra on the host, in f64.

use super::{Array, Result, failed};
pub use faer::Mat;
use faer::Side;

pub fn column(values: &[impl Copy + Into<f64>]) -> Mat<f64> {
    Mat::from_fn(values.len(), 1, |i, _| values[i].into())
}

/// The eigenvalues, rising, and eigenvectors of a symmetric matrix.
#[derive(Clone)]
pub struct Spectrum {
    pub values: Vec<f64>,
    pub vectors: Mat<f64>,
}

impl Spectrum {
    pub fn of(matrix: &Mat<f64>) -> Result<Self> {
        let eigen = matrix.self_adjoint_eigen(Side::Lower).map_err(|_| {
            failed!("a covariance matrix has no eigendecomposition: its values are not finite")
        })?;
        Ok(Self {
            values: eigen.S().column_vector().iter().copied().collect(),
            vectors: eigen.U().to_owned(),
        })
    }

    /// That of factor · factorᵀ, whose small values keep twice the digits that they would in the product.
    pub fn of_square(factor: &Mat<f64>) -> Result<Self> {
        let svd = factor
            .svd()
            .map_err(|_| failed!("a covariance matrix has no decomposition: its values are not finite"))?;
        Ok(Self {
            values: svd.S().column_vector().iter().rev().map(|value| value * value).collect(),
            vectors: svd.U().reverse_cols().to_owned(),
        })
    }

    /// The matrix with `function` applied to each eigenvalue.
    pub fn map(&self, function: impl Fn(f64) -> f64) -> Mat<f64> {
        let size = self.values.len();
        let mapped: Vec<f64> = self.values.iter().map(|&value| function(value)).collect();
        Mat::from_fn(size, size, |i, j| self.vectors[(i, j)] * mapped[j]) * self.vectors.transpose()
    }

    /// The square root, with eigenvalues that rounding made negative taken as zero.
    pub fn root(&self) -> Mat<f64> {
        self.map(|value| value.max(0.0).sqrt())
    }
}

/// The lower triangle L with L Lᵀ = `matrix`, and its inverse, if the matrix is positive definite.
pub fn cholesky(matrix: &Mat<f64>) -> Option<[Mat<f64>; 2]> {
    let root = matrix.llt(Side::Lower).ok()?.L().to_owned();
    let mut inverse = Mat::identity(root.nrows(), root.nrows());
    root.solve_lower_triangular_in_place(&mut inverse);
    Some([root, inverse])
}

/// The mean and the unbiased covariance of a point set.
pub fn mean_and_covariance(points: &Array) -> (Vec<f64>, Mat<f64>) {
    weighted_moments(points, |_| 1.0)
}

/// The same, where each row has a mass.
pub fn weighted_moments(points: &Array, mass: impl Fn(usize) -> f64) -> (Vec<f64>, Mat<f64>) {
    let (mean, freedom) = weighted_mean(points, &mass);
    let covariance = scatter(points, &Vec::from_iter(0..points.rows()), &mean, mass) / freedom;
    (mean, covariance)
}

/// The mean, and what a sum of squares about it is divided by.
pub fn weighted_mean(points: &Array, mass: impl Fn(usize) -> f64) -> (Vec<f64>, f64) {
    let (rows, mut mean) = (|| 0..points.rows(), vec![0.0; points.width()]);
    let [total, squares] = [1, 2].map(|power| rows().map(|row| mass(row).powi(power)).sum::<f64>());
    for row in rows() {
        let mass = mass(row);
        mean.iter_mut().zip(points.row(row)).for_each(|(sum, &value)| *sum += mass * f64::from(value));
    }
    mean.iter_mut().for_each(|sum| *sum /= total);
    let freedom = total - squares / total;
    (mean, if freedom > 0.0 { freedom } else { total })
}

/// Σ mass · (x − centre) (x − centre)ᵀ over some of the rows.
pub fn scatter(points: &Array, rows: &[usize], centre: &[f64], mass: impl Fn(usize) -> f64) -> Mat<f64> {
    const BLOCK: usize = 1024;
    let width = centre.len();
    let mut sum = Mat::<f64>::zeros(width, width);
    for block in rows.chunks(BLOCK) {
        let roots: Vec<f64> = block.iter().map(|&row| mass(row).sqrt()).collect();
        let centred = Mat::from_fn(block.len(), width, |i, j| {
            roots[i] * (f64::from(points.values[block[i] * width + j]) - centre[j])
        });
        sum += centred.transpose() * &centred;
    }
    sum
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

pub fn trace(matrix: &Mat<f64>) -> f64 {
    matrix.diagonal().column_vector().sum()
}

/// A matrix's entries row by row, in f32.
pub fn row_major(matrix: &Mat<f64>) -> Vec<f32> {
    (0..matrix.nrows()).flat_map(|i| (0..matrix.ncols()).map(move |j| matrix[(i, j)] as f32)).collect()
}

/// scale · ln mean exp(value / scale), which stays accurate when the scale is far larger than the values.
pub fn log_mean_exp(values: &[f64], scale: f64) -> f64 {
    let peak = values.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let excess = values.iter().map(|value| ((value - peak) / scale).exp_m1());
    peak + scale * (excess.sum::<f64>() / values.len() as f64).ln_1p()
}
