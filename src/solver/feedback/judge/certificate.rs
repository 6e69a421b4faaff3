//! What a policy costs on fresh players, what one of them saves by leaving it, and its sample paths.

use super::exploitability::Deviation;
use super::{Bench, GridError, Subject, exploitability, far_deviations, jumps, starts};
use crate::base::square::Pattern;
use crate::base::{Array, Result, Warning, named, warning, words};
use crate::device::random::Key;
use crate::feedback::{Crowd, Feedback, Strategy, Walk};
use crate::solver::feedback::tally::{Tally, mean};
use crate::solver::feedback::world::Bill;
use crate::solver::judge::sampling;
use crate::solver::{Ending, Outcome};
use std::sync::Arc;

/// The fresh players who are priced against one population, and fewer where each meets all of it.
const PRICED: [usize; 2] = [2048, 1024];
/// There are up to this many, since the luck of one is common to all who meet it.
const POPULATIONS: usize = 32;
/// Fewer do once the standard error is this share of the cost.
const FEWEST: usize = 4;
const PRECISE: f64 = 1.2e-3;
/// The most by which the last epoch's rounds may still ask the costate to change.
const MOST_RESIDUAL: f64 = 0.02;

/// The paths and the controls of fresh players, at these nodes.
fn roll_out(subject: &Subject, policy: &Feedback, nodes: &[usize], key: Key) -> Result<[Array; 2]> {
    let (ensemble, settings) = (&subject.walk.ensemble, subject.settings);
    let count = settings.storage.of_result(settings.particles);
    let (mut paths, mut controls, mut sampler) = (Array::default(), Array::default(), None);
    let draw = |walk: &mut Walk, index: usize| {
        let (key, rows) = (key.child(index as u64), walk.states.shape().rows);
        walk.draw_shocks(key.child(1), true);
        let sampler = match &mut sampler {
            Some(sampler) => sampler,
            None => sampler.insert(starts(ensemble, subject.game, rows)?),
        };
        sampler.draw(key.child(0), walk.states.node_mut(0))
    };
    let places = Array::new([count, settings.dimension], vec![0.0; count * settings.dimension]);
    policy.simulate(&ensemble.device, &places, &policy.timeline.times, draw, |walk, count| {
        walk.append_places(nodes, count, &mut paths)?;
        walk.append(walk.controls.cloud(), nodes, count, &mut controls)
    })?;
    Ok([paths, controls])
}

/// The other populations on the walk's own grid. Those that its motion does not read are left empty.
fn those_read(walk: &Walk) -> Vec<Arc<Crowd>> {
    let (nodes, count) = (walk.times.len(), walk.states.shape().rows);
    let kept = |(place, crowd): (usize, &Arc<Crowd>)| {
        let is_read = walk.motion.reads(Some(place));
        let rows =
            if is_read { crowd.resampled(&walk.times, count) } else { Array::new([nodes, 1, 0], Vec::new()) };
        Arc::new(Crowd { habitat: crowd.habitat.clone(), times: walk.times.clone(), rows })
    };
    walk.crowds.iter().enumerate().map(kept).collect()
}

/// The policy's bill, and the standard error of its mean.
fn price(subject: &Subject, bench: &mut Bench) -> Result<(Bill, f64)> {
    let batches = PRICED[usize::from(subject.settings.has_pairs)].div_ceil(bench.rows());
    let (mut all, mut means, mut error) = (Bill::default(), Vec::new(), 0.0);
    for group in 0..POPULATIONS {
        let key = subject.key.purpose("costs").at(group);
        if group > 0 {
            bench.populate(key.purpose("population"))?;
        }
        let bill = bench.price_own(key, batches)?;
        means.push(mean(bill.totals()) - bill.means().toll);
        all.extend(bill);
        let centre;
        Tally { mean: centre, error } = Tally::of(&means);
        if means.len() >= FEWEST && error < PRECISE * centre.abs().max(0.3 * all.scale()) {
            break;
        }
    }
    Ok((all, error))
}

/// `nodes` are those to store.
pub fn certify(subject: &Subject, residual: f64, nodes: &[usize]) -> Result<Outcome> {
    let (&Subject { game, settings, key, costate, .. }, motion) = (subject, &subject.walk.motion);
    let (mut bench, device) = (Bench::new(subject)?, &subject.walk.ensemble.device);
    let (bill, sampling_error) = price(subject, &mut bench)?;
    let (costs, scale) = (bill.means(), bill.scale());

    let mut warnings: Vec<Warning> =
        game.couplings().flat_map(|coupling| coupling.warnings()).chain(motion.warnings.clone()).collect();
    if game.couplings().any(|coupling| coupling.roughness().has_jumps)
        && warnings.iter().all(|known| known.kind != "no_slope")
    {
        warnings.extend(jumps::check(&mut bench, scale, key.purpose("jumps"))?);
    }
    let restless = warning!(
        "residual",
        "the policy still had about {:.1}% to change when the solve ended: raise `epochs`; if that does not help, the \
         game may have no equilibrium",
        100.0 * residual
    );
    warnings.extend((residual > MOST_RESIDUAL).then_some(restless));
    let doubts = bench.world.doubts(&bench.population, scale)?;
    let Deviation { saving: near, is_too_large, policy: better } =
        exploitability::measure(subject, &mut bench, scale)?;
    let exploitable = warning!(
        "exploitability",
        "a player can save {} by leaving the learned policy, which is {:.1}% of the costs at stake; give it more `epochs` or \
         `particles`, or a wider network in `flow`",
        words::number(near),
        100.0 * near / scale
    );
    warnings.extend(is_too_large.then_some(exploitable));
    bench.own = better;
    let (far, far_warnings) = far_deviations::check(subject, &mut bench)?;
    let population = motion.reads(None).then(|| bench.population.crowd(&motion.habitat()));
    let others = those_read(&bench.population);
    let policy = Feedback {
        motion: motion.clone(),
        timeline: costate.timeline.clone(),
        architecture: settings.flow.network.architecture.clone(),
        weights: device.to_vec(costate.weights.span())?,
        gains: costate.gains.clone(),
        population: population.transpose()?,
        others,
        steps: None,
        columns: game.initial.names().to_vec(),
    };
    drop(bench);
    let grid_error = GridError::of(subject)?;
    warnings.extend(far_warnings.into_iter().chain(grid_error.warning(subject)));
    warnings.extend(sampling::check(sampling_error, settings.particles, scale).into_iter().chain(doubts));
    if settings.slopes == Pattern::Diagonal {
        let unsettled = |warning: &&mut Warning| {
            ["residual", "exploitability", "missed_target"].contains(&&*warning.kind)
        };
        for warning in warnings.iter_mut().filter(unsettled) {
            warning.message += "; if the coordinates act on each other, set `slopes: \"full\"`";
        }
    }

    let errors = named([("time_grid_error", grid_error.of_cost), ("sampling_error", sampling_error)]);
    let [particles, _] = roll_out(subject, &policy, nodes, key.purpose("particles"))?;
    let [rollout, controls] = roll_out(subject, &policy, nodes, key.purpose("rollout"))?;
    Ok(Outcome {
        status: if warnings.is_empty() { Ending::Converged } else { Ending::Finished },
        particles,
        rollout,
        controls: Some(controls),
        certificate: [named([("exploitability", near + far)]), costs.named(), errors].concat(),
        warnings,
        strategy: Strategy::Feedback(Box::new(policy)),
    })
}
