//! Projection pursuit: the directions in which whitened points are least Gaussian.
//!
//! The measure is Hyvärinen's (1998) approximation of negentropy. Its two terms are bounded, so that no single far
//! point can attract the search.

use crate::base::linalg::Mat;

const ITERATIONS: usize = 12;
/// The directions from which each search sets out.
const SEEDS: usize = 3;
/// The weights of the odd and the even term, and the even one's mean under a Gaussian.
const ODD: f64 = 7.4129;
const EVEN: f64 = 33.669;
const GAUSSIAN_MEAN: f64 = std::f64::consts::FRAC_1_SQRT_2;

/// The two terms of each column.
fn terms(projections: &Mat<f64>) -> Vec<[f64; 2]> {
    let rows = projections.nrows() as f64;
    let of_column = |j: usize| {
        let bells = projections.col_as_slice(j).iter().map(|s| (s, (-0.5 * s * s).exp()));
        let (odd, even) = bells.fold((0.0, 0.0), |(odd, even), (s, bell)| (odd + s * bell, even + bell));
        [odd / rows, even / rows - GAUSSIAN_MEAN]
    };
    (0..projections.ncols()).map(of_column).collect()
}

fn negentropy([odd, even]: [f64; 2]) -> f64 {
    ODD * odd * odd + EVEN * even * even
}

/// Up to `most` orthogonal unit columns, each with its negentropy. Those that chance explains are left out.
pub fn odd_directions(points: &Mat<f64>, most: usize) -> Vec<(f64, Mat<f64>)> {
    let (rows, width) = (points.nrows(), points.ncols());
    let mut seeds: Vec<(usize, f64)> = terms(points).into_iter().map(negentropy).enumerate().collect();
    seeds.sort_by(|a, b| b.1.total_cmp(&a.1));
    let mut found: Vec<(f64, Mat<f64>)> = Vec::new();
    for first in 0..most.min(width) {
        let searches =
            seeds.iter().skip(first).take(SEEDS).map(|&(column, _)| {
                climb(points, Mat::from_fn(width, 1, |i, _| f64::from(i == column)), &found)
            });
        let best = searches.filter(|(size, _)| size.is_finite()).max_by(|a, b| a.0.total_cmp(&b.0));
        match best.filter(|(size, _)| *size > (2 * width + 20) as f64 / rows as f64) {
            Some(best) => found.push(best),
            None => break,
        }
    }
    found
}

/// FastICA's fixed-point iteration, at right angles to what has been found.
fn climb(points: &Mat<f64>, mut direction: Mat<f64>, found: &[(f64, Mat<f64>)]) -> (f64, Mat<f64>) {
    let mut best = (f64::NEG_INFINITY, direction.clone());
    for _ in 0..ITERATIONS {
        for (_, other) in found {
            direction -= other * (other.transpose() * &direction)[(0, 0)];
        }
        direction = &direction / direction.norm_l2();
        let mut slopes = points * &direction;
        let [odd, even] = terms(&slopes)[0];
        if negentropy([odd, even]) > best.0 {
            best = (negentropy([odd, even]), direction.clone());
        }
        let mut curvature = 0.0;
        for slope in slopes.col_as_slice_mut(0) {
            let (s, bell) = (*slope, (-0.5 * *slope * *slope).exp());
            curvature += (ODD * odd * s * (s * s - 3.0) + EVEN * even * (s * s - 1.0)) * bell;
            *slope = (ODD * odd * (1.0 - s * s) - EVEN * even * s) * bell;
        }
        direction = points.transpose() * slopes - direction * curvature;
    }
    best
}
