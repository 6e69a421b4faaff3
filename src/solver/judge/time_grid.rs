//! The error of the time grid, found in two ways: the same paths priced on a much finer grid, which sees what lies
//! between the nodes, and the equilibrium of a miniature on m steps against that on 2m.

use super::Subject;
use crate::base::{Error, Result, Warning, warning, words};
use crate::device::Stack;
use crate::device::random::Key;
use crate::ensemble::{Batch, Paths};
use crate::game::Game;
use crate::settings::Quadrature;
use crate::solver::costs::Costs;
use crate::solver::miniature::Miniature;

const FINER: usize = 16;
const MOST_FINE_STEPS: usize = 5120;

#[derive(Clone, Copy, Debug)]
pub struct GridError {
    /// What the mean cost gains on the finer grid, and as the steps go to zero.
    between_nodes: f64,
    of_cost: f64,
    scale: f64,
    /// Of the population's means and spreads, as a share of how far the players move.
    of_paths: f64,
}

impl GridError {
    /// The shares that a chosen grid aims for, and that any must keep.
    pub const AIM: f64 = 0.003;
    const MOST: f64 = 0.01;

    pub fn share(self) -> f64 {
        let cost = self.between_nodes.abs().max(self.of_cost.abs());
        if cost.is_finite() { (cost / (self.scale + 1e-30)).max(self.of_paths) } else { f64::INFINITY }
    }
}

/// The mean effort and the mean cost of the formulas along a miniature's paths, on a grid of `steps`.
fn price(game: &Game, miniature: &Miniature, steps: usize, key: Key) -> Result<[f64; 2]> {
    let (ensemble, paths) = (&miniature.particles.costs.ensemble, miniature.particles.paths.cloud());
    let settings = miniature.settings.miniature(paths.shape.rows, steps);
    let mut costs = Costs::new(ensemble, &game.formulas_only(), &settings, key)?;
    let mut fine = Paths::new(&ensemble.device, settings.shape())?;
    fine.interpolate(paths);
    costs.freeze(fine.cloud());
    let effort = costs.mean_effort(fine.cloud())?;
    Ok([effort, costs.mean(fine.cloud())? - effort])
}

fn between_nodes(game: &Game, miniature: &Miniature, key: Key) -> Result<f64> {
    let steps = miniature.settings.steps;
    let [own, double, fine] = [1, 2, (MOST_FINE_STEPS / steps).clamp(2, FINER)]
        .map(|factor| price(game, miniature, factor * steps, key));
    let (own, double, fine) = (own?, double?, fine?);
    // On the finest grid the rounding of positions would pass for effort, so that part is extrapolated.
    Ok(4.0 / 3.0 * (double[0] - own[0]) + fine[1] - own[1])
}

/// Of a miniature that has been solved.
pub fn measure(game: &Game, coarse: &mut Miniature, key: Key) -> Result<GridError> {
    let (ensemble, steps, costs) =
        (coarse.particles.costs.ensemble.clone(), coarse.settings.steps, coarse.costs()?);
    let mut error = GridError {
        between_nodes: between_nodes(game, coarse, key)?,
        of_cost: 0.0,
        // Where the parts nearly cancel, the total should still have its digits.
        scale: costs.total().abs().max(0.1 * costs.scale()).min(costs.scale()),
        of_paths: 0.0,
    };
    // A second solve could only confirm a large error, and is no measure if the first has not settled.
    if error.share() > GridError::MOST || !coarse.is_settled {
        return Ok(error);
    }
    let mut fine =
        Miniature::new(&ensemble, game, &coarse.settings, coarse.particles.paths.cloud(), 2 * steps, key)?;
    fine.settle()?;
    if fine.is_settled {
        // Richardson's extrapolation, for a rule of first or of second order.
        let factor = if coarse.settings.quadrature == Quadrature::Left { 2.0 } else { 4.0 / 3.0 };
        let [here, there] =
            [&*coarse, &fine].map(|miniature| ensemble.moments(miniature.particles.paths.cloud()));
        let ([means, variances], [fine_means, fine_variances]) = (here?, there?);
        let gap = |node: usize| -> f32 {
            let shifts = means.row(node).iter().zip(fine_means.row(2 * node)).map(|(a, b)| a - b);
            let spreads = variances
                .row(node)
                .iter()
                .zip(fine_variances.row(2 * node))
                .map(|(a, b)| a.sqrt() - b.sqrt());
            shifts.chain(spreads).map(|gap| gap * gap).sum()
        };
        let distance = f64::from((1..=steps).map(gap).sum::<f32>() / steps as f32).sqrt();
        let reach = (2.0 * costs.kinetic).sqrt() + 1e3 * coarse.particles.rounding()? + 1e-30;
        (error.of_cost, error.of_paths) =
            (factor * (fine.costs()?.total() - costs.total()), factor * distance / reach);
    }
    Ok(error)
}

/// `scale` is that of the whole game's costs. Returns the estimate of the cost's error too.
pub fn check(subject: &Subject, scale: f64) -> Result<(f64, Option<Warning>)> {
    let Subject { game, settings, particles, key, .. } = subject;
    if game.is_straight() {
        return Ok((0.0, None));
    }
    let (ensemble, rows) = (&particles.costs.ensemble, Miniature::rows(settings));
    let mut few = Paths::new(&ensemble.device, Stack { rows, ..particles.paths.shape() })?;
    few.take(particles.paths.cloud(), Batch::leading(rows));
    let is_learned = settings.learning.is_some();
    let formulas = game.formulas_only();
    let mut miniature = Miniature::new(
        ensemble,
        if is_learned { &formulas } else { game },
        settings,
        few.cloud(),
        settings.steps,
        *key,
    )?;
    let priced = GridError {
        between_nodes: between_nodes(game, &miniature, *key)?,
        of_cost: 0.0,
        scale,
        of_paths: 0.0,
    };
    let error = match is_learned || priced.share() > GridError::MOST {
        true => priced,
        false => match miniature.settle().and_then(|()| measure(game, &mut miniature, *key)) {
            // So few particles may have no equilibrium of their own.
            Err(Error::Failed(_)) => priced,
            solved => GridError { between_nodes: priced.between_nodes, scale, ..solved? },
        },
    };
    let of_cost = error.between_nodes.abs().max(error.of_cost.abs());
    let seen = match error.of_paths >= error.share() {
        true => format!("the paths shift by {:.1}% of their length", 100.0 * error.of_paths),
        false => format!("the cost changes by {}", words::number(of_cost * game.cost_unit())),
    };
    let remedy = if settings.are_steps_fixed && settings.has_pilot {
        "raise `steps`, or leave it out to have it chosen"
    } else {
        "raise `steps`"
    };
    let warning = warning!(
        "time_grid",
        "{} steps are too few for these costs: on a finer time grid {seen}; {remedy}",
        settings.steps
    );
    Ok((of_cost, (error.share() > GridError::MOST).then_some(warning)))
}
