//! How far the players' ends are from the law that they should have, in its standard deviations.

use crate::base::Array;
use crate::base::linalg::{dot, weighted_mean};
use crate::device::random::Key;

const RANDOM_DIRECTIONS: usize = 32;
const POWER_ITERATIONS: usize = 24;

pub struct Samples<'a> {
    pub ends: &'a Array,
    /// Points of the law, with weights whose mean is one.
    pub goals: &'a Array,
    pub weights: &'a [f64],
    /// The law's standard deviation in each coordinate.
    pub scales: Vec<f64>,
    pub key: Key,
}

fn place(point: &[f32], direction: &[f64]) -> f64 {
    point.iter().zip(direction).map(|(&x, a)| f64::from(x) * a).sum()
}

/// Every other row. Mirrored paths lie an even number of rows apart, so the two halves are independent.
fn half(points: &Array, parity: usize) -> Array {
    let values = Vec::from_iter((parity..points.rows()).step_by(2).flat_map(|row| points.row(row)).copied());
    Array::new([values.len() / points.width(), points.width()], values)
}

/// The points' covariance times a direction.
fn stretch(points: &Array, mass: impl Fn(usize) -> f64, direction: &[f64]) -> Vec<f64> {
    let ((mean, total), mut sums) = (weighted_mean(points, &mass), vec![0.0; points.width()]);
    let centre = dot(&mean, direction);
    for row in 0..points.rows() {
        let share = mass(row) * (place(points.row(row), direction) - centre) / total;
        sums.iter_mut().zip(points.row(row)).for_each(|(sum, &x)| *sum += share * f64::from(x));
    }
    sums
}

impl Samples<'_> {
    fn random_direction(&self, index: usize) -> Vec<f64> {
        let normals = (0..).flat_map(|block| self.key.at(index).normals(block));
        normals.zip(&self.scales).map(|(item, scale)| f64::from(item) / scale).collect()
    }

    /// The W₁ distance along a direction.
    fn along(&self, ends: &Array, direction: &[f64]) -> f64 {
        let masses = |points: &Array, weight: &dyn Fn(usize) -> f64| {
            let rows = points.rows();
            Vec::from_iter(
                (0..rows).map(|row| (place(points.row(row), direction), weight(row) / rows as f64)),
            )
        };
        let mut all = masses(self.goals, &|row| -self.weights[row]);
        let mean = -all.iter().map(|(place, mass)| place * mass).sum::<f64>();
        let spread = all.iter().map(|(place, mass)| -mass * (place - mean).powi(2)).sum::<f64>().sqrt();
        all.extend(masses(ends, &|_| 1.0));
        all.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (mut excess, mut distance) = (0.0f64, 0.0);
        for pair in all.windows(2) {
            excess += pair[0].1;
            distance += excess.abs() * (pair[1].0 - pair[0].0);
        }
        distance / spread.max(1e-30)
    }

    /// The greatest along the axes and some random directions.
    pub fn in_general(&self) -> f64 {
        let width = self.scales.len();
        let direction = |index: usize| match index < width {
            true => Vec::from_iter((0..width).map(|i| f64::from(i == index))),
            false => self.random_direction(index),
        };
        (0..width + RANDOM_DIRECTIONS)
            .map(|index| self.along(self.ends, &direction(index)))
            .fold(0.0, f64::max)
    }

    /// Along the direction in which the covariances differ most, which in high dimension no random one comes near. Half of
    /// the ends choose it, and the other half are measured.
    pub fn in_correlation(&self) -> f64 {
        let (choosers, mut direction) = (half(self.ends, 0), self.random_direction(0));
        for _ in 0..POWER_ITERATIONS {
            let have = stretch(&choosers, |_| 1.0, &direction);
            let want = stretch(self.goals, |row| self.weights[row], &direction);
            let gap = Vec::from_iter((0..have.len()).map(|i| (have[i] - want[i]) / self.scales[i]));
            let size = dot(&gap, &gap).sqrt().max(1e-300);
            direction = gap.iter().zip(&self.scales).map(|(gap, scale)| gap / (size * scale)).collect();
        }
        self.along(&half(self.ends, 1), &direction)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Standard normal points, with this standard deviation along the diagonal.
    fn cloud(seed: u64, rows: usize, width: usize, deviation: f32) -> Array {
        let normals = (0..).flat_map(|block| Key::new(seed).normals(block));
        let mut values = Vec::from_iter(normals.take(rows * width));
        for point in values.chunks_mut(width) {
            let mean = point.iter().sum::<f32>() / width as f32;
            point.iter_mut().for_each(|x| *x += (deviation - 1.0) * mean);
        }
        Array::new([rows, width], values)
    }

    #[test]
    fn one_wide_direction_among_many_is_found() {
        let (goals, weights) = (cloud(1, 16000, 200, 1.0), vec![1.0; 16000]);
        let misses = |deviation| {
            let ends = &cloud(2, 4000, 200, deviation);
            let samples =
                Samples { ends, goals: &goals, weights: &weights, scales: vec![1.0; 200], key: Key::new(3) };
            [samples.in_general(), samples.in_correlation()]
        };
        let ([general, found], [_, chance]) = (misses(2.0), misses(1.0));
        // W₁ between normal laws of deviations 1 and 2 is √(2 / π).
        assert!((found - (2.0 / std::f64::consts::PI).sqrt()).abs() < 0.1, "{found}");
        assert!(general < 0.1 && chance < 0.06, "{general} {chance}");
    }
}
