//! Moving the target to where the population ends, without changing the game.
//!
//! The dual form learns where the target's samples fall, and a light weight may leave the population far from them. With
//! ν̃ = ν exp(a · y) / Z, ln ρ/ν = ln ρ/ν̃ + a · y − ln Z for any a. We take the a that gives ν̃ the population's mean.

use super::gaussian;
use crate::base::linalg::{Mat, Spectrum, log_mean_exp};
use crate::base::{Array, Result};
use crate::device::random::Key;
use crate::game::{Distribution, Guess, Samples};
use crate::options::Edition;
use std::sync::Arc;

/// The target is left alone if the population ends within this many of its standard deviations.
const NEAR: f64 = 0.5;
/// The points that stand for a tilted box.
const POINTS: usize = 1 << 15;

#[derive(Clone)]
pub struct Tilt {
    slope: Vec<f64>,
    log_mass: f64,
}

fn dot(a: &[f64], b: impl IntoIterator<Item = f64>) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn times(matrix: &Mat<f64>, vector: &[f64]) -> Vec<f64> {
    matrix.row_iter().map(|row| dot(vector, row.iter().copied())).collect()
}

impl Tilt {
    /// Given the guess for the target itself, returns that for the tilted one, if a tilt is needed.
    pub fn toward(
        initial: &Distribution,
        target: &Distribution,
        weight: f64,
        plain: Guess,
        edition: Edition,
    ) -> Result<(Guess, Option<Self>)> {
        let mut tilt = Self { slope: vec![0.0; plain.start.len()], log_mass: 0.0 };
        // The slope minimises ln Z + weight · |a|² / 2 − a · start, by Newton's method.
        let objective = |tilt: &Self| {
            tilt.log_mass
                + dot(
                    &tilt.slope,
                    tilt.slope.iter().zip(&plain.start).map(|(a, start)| weight * a / 2.0 - start),
                )
        };
        let mut tilted = target.clone();
        for iteration in 0..40 {
            let (mean, covariance) = tilted.mean_and_covariance();
            let gradient: Vec<f64> =
                (0..mean.len()).map(|i| mean[i] + weight * tilt.slope[i] - plain.start[i]).collect();
            let change = times(
                &Spectrum::of(&covariance)?.map(|variance| 1.0 / (variance.max(0.0) + weight)),
                &gradient,
            );
            let shift = dot(&change, times(&covariance, &change)).sqrt();
            if iteration == 0 && shift < NEAR {
                return Ok((plain, None));
            }
            let shortened = (0..20).map(|halvings| {
                let slope = tilt
                    .slope
                    .iter()
                    .zip(&change)
                    .map(|(a, change)| a - change / f64::from(1 << halvings))
                    .collect();
                let next = Self { slope, log_mass: 0.0 };
                let (tilted, log_mass) = next.apply(target);
                (Self { log_mass, ..next }, tilted)
            });
            match shortened.take_while(|_| shift > 0.01).find(|(next, _)| objective(next) < objective(&tilt))
            {
                Some(better) => (tilt, tilted) = better,
                None => break,
            }
        }
        let end = plain.start.iter().zip(&tilt.slope).map(|(start, a)| start - weight * a).collect();
        Ok((Guess { end, ..gaussian::solve(initial, &tilted, weight, edition)? }, Some(tilt)))
    }

    /// ln ν̃/ν
    pub fn log_ratio_at(&self, point: &[f64]) -> f64 {
        dot(&self.slope, point.iter().copied()) - self.log_mass
    }

    /// ν̃ and ln Z.
    pub fn apply(&self, target: &Distribution) -> (Distribution, f64) {
        let slope = &self.slope;
        let shifted = |mean: &[f64], shift: Vec<f64>| -> (Vec<f64>, f64) {
            let log_mass = dot(slope, mean.iter().zip(&shift).map(|(mean, shift)| mean + shift / 2.0));
            (mean.iter().zip(shift).map(|(mean, shift)| mean + shift).collect(), log_mass)
        };
        match target {
            Distribution::Diagonal { mean, variances } => {
                let (mean, log_mass) =
                    shifted(mean, variances.iter().zip(slope).map(|(variance, a)| variance * a).collect());
                (Distribution::Diagonal { mean, variances: variances.clone() }, log_mass)
            }
            Distribution::Gaussian { mean, covariance } => {
                let (mean, log_mass) = shifted(mean, times(covariance, slope));
                (Distribution::Gaussian { mean, covariance: covariance.clone() }, log_mass)
            }
            Distribution::Mixture(parts) => {
                let (tilted, logs): (Vec<_>, Vec<f64>) = parts
                    .iter()
                    .map(|(weight, part)| (self.apply(part), weight.ln()))
                    .map(|((part, log), own)| (part, log + own))
                    .unzip();
                let log_mass = log_mean_exp(&logs, 1.0) + (logs.len() as f64).ln();
                (
                    Distribution::Mixture(
                        logs.iter().map(|log| (log - log_mass).exp()).zip(tilted).collect(),
                    ),
                    log_mass,
                )
            }
            Distribution::Uniform { low, high } => {
                // Each coordinate is exponential, falling away from one wall.
                let rate = |i: usize| (slope[i].abs() * (high[i] - low[i])).max(1e-9);
                let wall = |i: usize| if slope[i] > 0.0 { [high[i], low[i]] } else { [low[i], high[i]] };
                let levels = (0..).flat_map(|block| Key::new(0).uniforms(block)).take(POINTS * low.len());
                let values = levels.zip((0..low.len()).cycle()).map(|(level, i)| {
                    let depth = -(f64::from(level) * (-rate(i)).exp_m1()).ln_1p() / rate(i);
                    (wall(i)[0] + depth * (wall(i)[1] - wall(i)[0])) as f32
                });
                let points = Array::new([POINTS, low.len()], values.collect());
                let log_mass = (0..low.len())
                    .map(|i| slope[i] * wall(i)[0] + (-(-rate(i)).exp_m1() / rate(i)).ln())
                    .sum();
                (Distribution::Samples(Samples::new("the target", Arc::new(points))), log_mass)
            }
            Distribution::Samples(Samples { origin, set, .. }) => {
                let (rows, mut set) = (0..set.points.rows(), set.clone());
                let mean_mass = rows.clone().map(|row| set.mass(row)).sum::<f64>() / rows.len() as f64;
                let log = |row| {
                    (set.mass(row) / mean_mass).ln()
                        + dot(slope, set.points.row(row).iter().map(|&x| x.into()))
                };
                let logs: Vec<f64> = rows.map(log).collect();
                let log_mass = log_mean_exp(&logs, 1.0);
                set.masses = Some(logs.iter().map(|log| (log - log_mass).exp()).collect());
                (Distribution::Samples(Samples::new(origin, set)), log_mass)
            }
        }
    }
}
