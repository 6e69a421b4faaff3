//! A weighted Gaussian, on the host.

use crate::base::linalg::{Mat, cholesky, trace};

#[derive(Clone)]
pub struct Bump {
    pub weight: f64,
    pub mean: Vec<f64>,
    pub covariance: Mat<f64>,
    /// W, row by row: a lower triangle for which W (x − mean) is standard normal.
    pub whitening: Vec<f64>,
    pub log_peak: f64,
}

impl Bump {
    /// A covariance that is singular, or nearly, is widened to what f32 can resolve.
    pub fn new(weight: f64, mean: Vec<f64>, covariance: Mat<f64>) -> Self {
        let (size, mut widened) = (mean.len(), covariance.clone());
        let least = 1e-12 * trace(&covariance) / size as f64 + 1e-24;
        (0..size)
            .for_each(|i| widened[(i, i)] += 1e-6 * covariance[(i, i)] + (2e-7 * mean[i]).powi(2) + least);
        let inverse = cholesky(&widened)
            .map_or_else(|| Mat::from_fn(size, size, |_, _| f64::NAN), |[_, inverse]| inverse);
        let log_peak = weight.ln()
            + (0..size).map(|i| inverse[(i, i)].ln() - 0.5 * std::f64::consts::TAU.ln()).sum::<f64>();
        let whitening = (0..size * size).map(|at| inverse[(at / size, at % size)]).collect();
        Self { weight, mean, covariance, whitening, log_peak }
    }

    /// The Gaussian of some points with their shares, as a part of `total` points.
    pub fn of<'a>(points: impl Iterator<Item = (&'a [f32], f64)>, origin: &[f64], total: usize) -> Self {
        let size = origin.len();
        let (mut mass, mut sums, mut squares, mut offset) =
            (0.0, vec![0.0; size], vec![0.0; size * size], vec![0.0; size]);
        for (point, share) in points {
            mass += share;
            for (i, (sum, row)) in sums.iter_mut().zip(squares.chunks_exact_mut(size)).enumerate() {
                offset[i] = f64::from(point[i]) - origin[i];
                *sum += share * offset[i];
                row.iter_mut()
                    .zip(&offset[..=i])
                    .for_each(|(square, other)| *square += share * offset[i] * other);
            }
        }
        let covariance = Mat::from_fn(size, size, |i, j| {
            (squares[i.max(j) * size + i.min(j)] - sums[i] * sums[j] / mass) / mass
        });
        Self::new(
            mass / total as f64,
            origin.iter().zip(sums).map(|(origin, sum)| origin + sum / mass).collect(),
            covariance,
        )
    }

    pub fn log_density(&self, point: &[f32]) -> f64 {
        let white = |(i, row): (usize, &[f64])| -> f64 {
            (0..=i).map(|j| row[j] * (f64::from(point[j]) - self.mean[j])).sum()
        };
        self.log_peak
            - 0.5
                * self
                    .whitening
                    .chunks_exact(point.len())
                    .enumerate()
                    .map(|row| white(row).powi(2))
                    .sum::<f64>()
    }

    /// Its log-peak above `level`, its mean and its whitening.
    pub fn for_device(&self, level: f64) -> impl Iterator<Item = f32> {
        let rest = self.mean.iter().chain(&self.whitening).copied();
        [self.log_peak - level].into_iter().chain(rest).map(|value| value as f32)
    }

    /// What a checkpoint holds of it.
    pub fn numbers(&self) -> impl Iterator<Item = f64> {
        let covariance = self.covariance.row_iter().flat_map(|row| row.iter().copied());
        [self.weight].into_iter().chain(self.mean.iter().copied()).chain(covariance)
    }

    pub fn from_numbers(numbers: &[f64], size: usize) -> Self {
        Self::new(
            numbers[0],
            numbers[1..=size].to_vec(),
            Mat::from_fn(size, size, |i, j| numbers[1 + size + i * size + j]),
        )
    }
}
