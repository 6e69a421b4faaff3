//! The error of a finite population.

use crate::base::{Warning, warning, words};

const BLOCKS: usize = 8;
/// The largest standard error of the mean cost that passes, as a share of the costs' scale.
const MOST: f64 = 0.02;

/// The standard error of the mean of the players' costs. Each block takes a run of players with their mirror images.
/// Stratified blocks offset each other's errors, so for them this is an estimate from above.
pub fn standard_error(costs: &[f32]) -> f64 {
    let (half, blocks) = (costs.len().div_ceil(2), BLOCKS.min(costs.len() / 2));
    if blocks < 2 {
        return 0.0;
    }
    let size = costs.len() / 2 / blocks;
    let mean = |block: usize| {
        let run = |first: usize| costs[first + block * size..][..size].iter().copied().map(f64::from);
        run(0).chain(run(half)).sum::<f64>() / (2 * size) as f64
    };
    let centre = (0..blocks).map(mean).sum::<f64>() / blocks as f64;
    ((0..blocks).map(|block| (mean(block) - centre).powi(2)).sum::<f64>() / (blocks * (blocks - 1)) as f64)
        .sqrt()
}

pub fn check(standard_error: f64, particles: usize, scale: f64) -> Option<Warning> {
    let warning = warning!(
        "few_particles",
        "with {particles} particles the mean cost is uncertain by about {}; raise `particles`",
        words::number(standard_error)
    );
    (standard_error > MOST * scale || particles < 2 * BLOCKS).then_some(warning)
}
