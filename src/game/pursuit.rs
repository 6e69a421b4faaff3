//! Projection pursuit: the directions in which whitened points are least Gaussian, or least like other points.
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

/// A unit column, after its negentropy.
pub type Lead = (f64, Mat<f64>);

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
pub fn odd_directions(points: &Mat<f64>, most: usize) -> Vec<Lead> {
    let (rows, width, contrast) = (points.nrows(), points.ncols(), Contrast { points, others: None });
    let mut seeds: Vec<(usize, f64)> = terms(points).into_iter().map(negentropy).enumerate().collect();
    seeds.sort_by(|a, b| b.1.total_cmp(&a.1));
    let mut found: Vec<Lead> = Vec::new();
    for first in 0..most.min(width) {
        let searches = seeds.iter().skip(first).take(SEEDS).map(|&(column, _)| {
            contrast.climb(Mat::from_fn(width, 1, |i, _| f64::from(i == column)), &found)
        });
        match best_of(searches).filter(|(size, _)| *size > (2 * width + 20) as f64 / rows as f64) {
            Some(best) => found.push(best),
            None => break,
        }
    }
    found
}

/// Up to `most` orthogonal unit columns along which two sets differ by more than chance. The columns of `suspects` need
/// less proof than what only a search finds.
pub fn differing_directions([points, others]: [&Mat<f64>; 2], suspects: &Mat<f64>, most: usize) -> Vec<Lead> {
    let (width, contrast) = (points.ncols(), Contrast { points, others: Some(others) });
    let noise = 1.0 / points.nrows() as f64 + 1.0 / others.nrows() as f64;
    let mut found: Vec<Lead> = Vec::new();
    while found.len() < most.min(width) {
        let is_new = |suspect: &Mat<f64>| {
            let known: f64 =
                found.iter().map(|(_, other)| (other.transpose() * suspect).squared_norm_l2()).sum();
            known < 0.9 * suspect.squared_norm_l2()
        };
        let fresh = suspects.col_iter().map(|suspect| suspect.as_mat().to_owned()).filter(is_new);
        let mut leads = Vec::from_iter(
            fresh
                .map(|suspect| across(suspect, &found))
                .map(|direction| (negentropy(contrast.terms(&direction)), direction)),
        );
        leads.sort_by(|a, b| b.0.total_cmp(&a.0));
        let Some(suspect) = leads.first().cloned() else { break };
        let searches =
            leads.into_iter().take(3 * SEEDS).map(|(_, direction)| contrast.climb(direction, &found));
        let least = (suspect.0 + width as f64 * noise).max((1.25 * width as f64 + 10.0) * noise);
        match best_of(searches).filter(|(size, _)| *size > least) {
            Some(best) => found.push(best),
            None if suspect.0 > ((suspects.ncols() as f64).ln() + 7.0) * noise => found.push(suspect),
            None => break,
        }
    }
    found
}

fn best_of(leads: impl Iterator<Item = Lead>) -> Option<Lead> {
    leads.filter(|(size, _)| size.is_finite()).max_by(|a, b| a.0.total_cmp(&b.0))
}

/// Its unit part at right angles to what has been found.
fn across(mut direction: Mat<f64>, found: &[Lead]) -> Mat<f64> {
    for (_, other) in found {
        direction -= other * (other.transpose() * &direction)[(0, 0)];
    }
    &direction / direction.norm_l2()
}

/// Points, and those that they are compared with in place of a Gaussian.
#[derive(Clone, Copy)]
struct Contrast<'a> {
    points: &'a Mat<f64>,
    others: Option<&'a Mat<f64>>,
}

impl Contrast<'_> {
    fn terms(self, direction: &Mat<f64>) -> [f64; 2] {
        let of = |points: &Mat<f64>| terms(&(points * direction))[0];
        let (own, others) = (of(self.points), self.others.map_or([0.0; 2], of));
        [own[0] - others[0], own[1] - others[1]]
    }

    /// FastICA's fixed-point iteration, at right angles to what has been found.
    fn climb(self, mut direction: Mat<f64>, found: &[Lead]) -> Lead {
        let mut best = (f64::NEG_INFINITY, direction.clone());
        for _ in 0..ITERATIONS {
            direction = across(direction, found);
            let terms = self.terms(&direction);
            if negentropy(terms) > best.0 {
                best = (negentropy(terms), direction.clone());
            }
            let own = pull(self.points, &direction, terms);
            direction = match self.others {
                Some(others) => {
                    own - pull(others, &direction, terms)
                        * (self.points.nrows() as f64 / others.nrows() as f64)
                }
                None => own,
            };
        }
        best
    }
}

/// The sum of the terms' gradients in the direction, less what Gaussian points would give.
fn pull(points: &Mat<f64>, direction: &Mat<f64>, [odd, even]: [f64; 2]) -> Mat<f64> {
    let (mut slopes, mut curvature) = (points * direction, 0.0);
    for slope in slopes.col_as_slice_mut(0) {
        let (s, bell) = (*slope, (-0.5 * *slope * *slope).exp());
        curvature += (ODD * odd * s * (s * s - 3.0) + EVEN * even * (s * s - 1.0)) * bell;
        *slope = (ODD * odd * (1.0 - s * s) - EVEN * even * s) * bell;
    }
    points.transpose() * slopes - direction * curvature
}
