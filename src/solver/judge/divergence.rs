//! Failures that more epochs cannot mend: a population that runs away, and a field whose flow blows up.

use super::flow_error::FlowError;
use crate::base::{Result, failed, words};
use crate::device::Stack;
use crate::ensemble::Batch;
use crate::game::Guess;
use crate::solver::best_response::BestResponse;
use crate::solver::particles::Particles;

/// A population has run away once it is this many times as far out as its starts, their forces and its target explain,
/// while its residual has not fallen; or once its residual is this many times those forces.
const RUNAWAY: f64 = 30.0;
const PLUNGE: f64 = 1e6;
/// A flow has blown up once it misses the particles by this many times their own size.
const BLOW_UP: f64 = 1e3;

pub fn check_population(particles: &mut Particles, guess: Option<&Guess>, remedy: &str) -> Result<()> {
    let (ensemble, starts) = (particles.costs.ensemble.clone(), particles.paths.cloud().slices(0, 1).points);
    let goal = guess.map_or(0.0, Guess::mean_square_of_ends);
    let first_size = (ensemble.dot(starts, starts)? / particles.count() as f64 + goal).sqrt();
    let (size, first_residual) = (particles.magnitude()?, particles.first_residual());
    let has_plunged = ensemble.squares(particles.gradient.cloud())?.residual() > PLUNGE * first_residual;
    let is_far = size > RUNAWAY * (first_size + first_residual);
    if !(has_plunged || is_far) || particles.assess()? < 0.3 * first_residual {
        return Ok(());
    }
    let shape = Stack { rows: particles.count().min(4096), ..particles.paths.shape() };
    let mut alone = BestResponse::new(&ensemble.device, shape, None)?;
    alone.trial.take(particles.paths.cloud(), Batch::leading(shape.rows));
    let reached = ensemble.squares(alone.run(&mut particles.costs, 60))?.length();
    let has_best_responses =
        !has_plunged && reached < RUNAWAY * size && alone.best_costs()?.iter().all(|cost| cost.abs() < 1e30);
    Err(particles.diverged(&match has_best_responses {
        true => format!(
            "the population has run out to {} and is no nearer to rest, so the game seems to have no equilibrium: \
             weaken the coupling by which players chase each other",
            words::number(size)
        ),
        false => format!("a player's cost is unbounded below there; {remedy}"),
    }))
}

pub fn check_flow(error: &FlowError, particles: &Particles) -> Result<()> {
    if error.distance <= BLOW_UP * (error.scale + particles.magnitude()?) + 1.0 {
        return Ok(());
    }
    Err(failed!(
        "the velocity field's flow blew up, and misses the particles by {}; lower `rate` in `flow`, or raise its `steps`",
        words::number(error.distance)
    ))
}
