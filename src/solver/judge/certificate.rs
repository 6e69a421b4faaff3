//! How good the learned field is: what it costs on fresh starts, and what a player saves by leaving it.

use super::{Subject, exploitability, residual};
use crate::base::{Metrics, Result, named};
use crate::device::Stack;
use crate::ensemble::Paths;
use crate::game::{Policy, Sampler};
use crate::solver::best_response::BestResponse;
use crate::solver::particles::Particles;

/// The most players who re-optimise.
const DEVIATORS: usize = 1024;

/// Fresh players who follow the field, with costs of their own.
pub struct Players {
    starts: Sampler,
    rollout: Paths,
    /// The rollout at the nodes that the costs see.
    population: Particles,
    deviators: BestResponse,
}

impl Players {
    pub fn new(Subject { game, settings, key, particles, .. }: &Subject) -> Result<Self> {
        let (device, rows) = (&particles.costs.ensemble.device, settings.particles);
        Ok(Self {
            starts: Sampler::new(device, &game.starts()?.1, rows)?,
            rollout: Paths::new(device, settings.grid())?,
            population: Particles::new(settings, particles.costs.for_judging(game, settings, *key)?)?,
            deviators: BestResponse::new(
                device,
                Stack { rows: rows.min(DEVIATORS), ..settings.shape() },
                game.guess(),
            )?,
        })
    }
}

/// The certificate, and the rollout that it is of.
pub fn certify(subject: &mut Subject, is_converged: bool) -> Result<(Metrics, Paths)> {
    let Players { mut starts, mut rollout, mut population, mut deviators } = Players::new(subject)?;
    let (ensemble, dynamics) = (population.costs.ensemble.clone(), population.costs.dynamics.clone());
    starts.draw_mirrored(subject.key.purpose("rollout"), rollout.node_mut(0));
    dynamics.roll_out(Policy::Follow(subject.matching), &mut rollout);
    population.paths.take_all(rollout.cloud());
    population.costs.learners().try_for_each(|learner| learner.calibrate())?;
    population.freeze(0);
    let mut costs = population.costs.means(population.paths.cloud(), population.is_whole_population())?;

    // Of straight paths the costs see only the ends, but the effort is that of the real rollout.
    let mut efforts = ensemble.device.allocate(population.count())?;
    dynamics.efforts(rollout.cloud(), efforts.span_mut());
    let straight = std::mem::replace(&mut costs.kinetic, ensemble.wide_mean(efforts.span())?);
    let detours =
        if rollout.steps() > population.paths.steps() { (costs.kinetic - straight).max(0.0) } else { 0.0 };

    starts.draw(subject.key.purpose("players"), deviators.trial.node_mut(0));
    dynamics.roll_out(Policy::Follow(subject.matching), &mut deviators.trial);
    deviators.damping = subject.damping;
    let saving = exploitability::measure(&mut population.costs, &mut deviators)? + detours;
    exploitability::warn_if_large(saving, costs);
    residual::warn_if_short(subject.settings, is_converged);
    Ok(([named([("exploitability", saving)]), costs.named()].concat(), rollout))
}
