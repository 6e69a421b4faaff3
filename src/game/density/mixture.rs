//! Fitting a mixture of Gaussians to points, by expectation and maximisation. The bumps are split for as long as
//! that makes held-out points more likely.

use super::Bump;
use crate::base::linalg::{Mat, Spectrum, cholesky};

pub const MOST_BUMPS: usize = 64;
/// The iterations after a split, and those that bring a mixture up to date.
const AFTER_SPLIT: usize = 24;
const TO_UPDATE: usize = 6;
/// A point has no share in a bump that is this much less dense there than the densest, in logarithms.
const NEGLIGIBLE: f64 = 9.0;

#[derive(Clone)]
pub struct Mixture(pub Vec<Bump>);

/// For each bump, its points and their shares in it.
pub struct Shares(Vec<Vec<(u32, f32)>>);

impl Mixture {
    pub fn single(points: &[f32], width: usize) -> Self {
        let origin: Vec<f64> = points[..width].iter().copied().map(f64::from).collect();
        Self(vec![Bump::of(
            points.chunks_exact(width).map(|point| (point, 1.0)),
            &origin,
            points.len() / width,
        )])
    }

    /// Goes on from `earlier`, if that still fits. Each bump must add `least_gain` to the mean log-density.
    pub fn fit(points: &[f32], width: usize, earlier: Option<&Self>, least_gain: f64) -> Self {
        let (seen, unseen) = points.split_at((points.len() / width).div_ceil(2) * width);
        let scored = |mixture: Self| (mixture.shares(unseen).1, mixture);
        let mut best = scored(Self::single(seen, width));
        let mut consider = |candidate: &Self| {
            let candidate = scored(candidate.clone());
            let is_better =
                candidate.0 > best.0 + least_gain * (candidate.1.0.len() as f64 - best.1.0.len() as f64);
            if is_better {
                best = candidate;
            }
            is_better
        };
        let updated =
            earlier.filter(|earlier| earlier.0.len() > 1).map(|earlier| earlier.iterated(seen, TO_UPDATE));
        let mut growing = updated.filter(&mut consider).unwrap_or_else(|| Self::single(seen, width));
        // A symmetric pattern may gain nothing from one round of splits, and much from two.
        let mut misses = usize::from(growing.0.len() > 2);
        while misses < 2 && 2 * growing.0.len() <= MOST_BUMPS {
            let count = growing.0.len();
            growing = growing.split(seen).iterated(seen, AFTER_SPLIT);
            misses = if consider(&growing) && growing.0.len() > count { 0 } else { misses + 1 };
        }
        best.1.iterated(points, TO_UPDATE)
    }

    /// A kernel that is `factor` times as wide as the bumps are. The narrowest count most.
    pub fn kernel(&self, factor: f64) -> Bump {
        let width = self.width();
        let precision = Mat::from_fn(width, width, |i, j| {
            let of = |bump: &Bump| -> f64 { bump.whitening.chunks(width).map(|row| row[i] * row[j]).sum() };
            self.0.iter().map(|bump| bump.weight * of(bump)).sum::<f64>() / (factor * factor)
        });
        let covariance =
            cholesky(&precision).map_or(precision, |[_, inverse]| inverse.transpose() * &inverse);
        Bump::new(1.0, self.0[0].mean.clone(), covariance)
    }

    fn width(&self) -> usize {
        self.0[0].mean.len()
    }

    /// Also returns the points' mean log-density.
    pub fn shares(&self, points: &[f32]) -> (Shares, f64) {
        let (mut shares, mut logs, mut total) =
            (vec![Vec::new(); self.0.len()], vec![0.0; self.0.len()], 0.0);
        for (row, point) in (0..).zip(points.chunks_exact(self.width())) {
            logs.iter_mut().zip(&self.0).for_each(|(log, bump)| *log = bump.log_density(point));
            let peak = logs.iter().copied().fold(f64::NEG_INFINITY, f64::max);
            logs.iter_mut()
                .for_each(|log| *log = if *log < peak - NEGLIGIBLE { 0.0 } else { (*log - peak).exp() });
            let sum: f64 = logs.iter().sum();
            for (members, height) in shares.iter_mut().zip(&logs).filter(|(_, height)| **height != 0.0) {
                members.push((row, (height / sum) as f32));
            }
            total += peak + sum.ln();
        }
        (Shares(shares), total / (points.len() / self.width()) as f64)
    }

    /// Each bump takes the mean and the covariance of its own points, wherever those are now.
    pub fn following(&self, shares: &Shares, points: &[f32]) -> Self {
        let width = self.width();
        let bump = |(bump, members): (&Bump, &Vec<(u32, f32)>)| {
            let members =
                members.iter().map(|&(row, share)| (&points[row as usize * width..][..width], share.into()));
            Bump::of(members, &bump.mean, points.len() / width)
        };
        Self(self.0.iter().zip(&shares.0).filter(|(_, members)| !members.is_empty()).map(bump).collect())
    }

    /// A bump that holds too few points to have a shape is dropped.
    pub(super) fn iterated(&self, points: &[f32], iterations: usize) -> Self {
        let (width, mut mixture) = (self.width(), self.clone());
        for _ in 0..if self.0.len() > 1 { iterations } else { 1 } {
            mixture = mixture.following(&mixture.shares(points).0, points);
            mixture.0.retain(|bump| bump.weight * (points.len() / width) as f64 >= 4.0 * (width + 1) as f64);
            if mixture.0.is_empty() {
                return Self::single(points, width);
            }
        }
        mixture
    }

    /// Each bump becomes two with its moments, along the axis on which its points are least Gaussian.
    fn split(&self, points: &[f32]) -> Self {
        let (width, mut bumps) = (self.width(), Vec::new());
        for (bump, members) in self.0.iter().zip(self.shares(points).0.0) {
            let Ok(Spectrum { values, vectors }) = Spectrum::of(&bump.covariance) else { continue };
            let shape_along = |axis: usize| {
                let mut sums = [0.0; 3];
                for &(row, share) in &members {
                    let offsets = points[row as usize * width..]
                        .iter()
                        .zip(&bump.mean)
                        .map(|(&x, mean)| f64::from(x) - mean);
                    let z = offsets.enumerate().map(|(i, offset)| offset * vectors[(i, axis)]).sum::<f64>()
                        / values[axis].sqrt();
                    sums.iter_mut()
                        .zip([1.0, z.powi(3), z.powi(4) - 3.0])
                        .for_each(|(sum, power)| *sum += f64::from(share) * power);
                }
                (axis, sums[1] / sums[0], sums[2] / sums[0])
            };
            let oddness = |&(_, skew, kurtosis): &(usize, f64, f64)| skew * skew + kurtosis * kurtosis / 4.0;
            let shapes = (0..width).map(shape_along).filter(|shape| oddness(shape).is_finite());
            let Some((axis, skew, kurtosis)) = shapes.max_by(|a, b| oddness(a).total_cmp(&oddness(b))) else {
                bumps.push(bump.clone());
                continue;
            };
            // Heavy tails call for a narrow bump inside a wide one, and all else for two side by side.
            let halves = if kurtosis > 0.2 + 2.0 * skew * skew {
                [(0.0, -0.6), (0.0, 0.6)]
            } else {
                [(-0.65, -0.4225), (0.65, -0.4225)]
            };
            let arm: Vec<f64> = (0..width).map(|i| vectors[(i, axis)] * values[axis].sqrt()).collect();
            bumps.extend(halves.map(|(shift, widening)| {
                let covariance =
                    Mat::from_fn(width, width, |i, j| bump.covariance[(i, j)] + widening * arm[i] * arm[j]);
                Bump::new(
                    bump.weight / 2.0,
                    (0..width).map(|i| bump.mean[i] + shift * arm[i]).collect(),
                    covariance,
                )
            }));
        }
        if bumps.is_empty() { self.clone() } else { Self(bumps) }
    }
}
