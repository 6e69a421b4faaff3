//! What a player saves by a path that no descent leads to: in another basin, down a ridge, or past a jump of the cost.

use super::{Subject, exploitability};
use crate::base::{Result, Warning, warning, words};
use crate::device::Cloud;
use crate::ensemble::Paths;
use crate::solver::costs::Costs;
use crate::solver::explore::{Alternatives, Findings, ROUNDS, scout, shake};

/// The mean saving of `players`, who have descended already, and the warnings that go with it.
pub fn check(
    subject: &Subject,
    costs: &mut Costs,
    players: Cloud,
    scale: f64,
) -> Result<(f64, Vec<Warning>)> {
    let (key, damping, least) = (subject.key.purpose("deviations"), subject.lone_damping, 1e-4 * scale);
    let Findings { jumps, escape, .. } = scout(costs, players, damping, least, ROUNDS, key)?;
    let (device, own_costs) = (costs.ensemble.device.clone(), costs.each(players)?);
    let mut best = Paths::new(&device, players.shape)?;
    best.take_all(players);
    if !jumps.is_empty() {
        let Alternatives { paths, savings } = Alternatives::find(costs, players, &jumps, damping, least)?;
        best.take_where(paths.cloud(), device.buffer_from(&savings)?.span(), f32::MIN_POSITIVE);
    }
    let has_jumps = subject.game.couplings().any(|coupling| coupling.roughness().has_jumps);
    let best_costs = if has_jumps && escape.is_none() {
        let spread = costs.ensemble.moments(players)?[1].values.iter().copied().fold(0.0, f32::max).sqrt();
        shake(costs, &mut best, 2.0 * spread.max(scale.sqrt() as f32), key.purpose("shake"))?
    } else {
        costs.each(best.cloud())?
    };
    let savings = own_costs.iter().zip(best_costs).map(|(own, best)| f64::from(own - best).max(0.0));
    let saving = savings.sum::<f64>() / own_costs.len() as f64;

    let remedy = match subject.settings {
        _ if has_jumps => "players feel only slopes, so write each step with `sigmoid`",
        settings if settings.learning.is_some() => {
            "the learned cost is lower there, so train it for longer, and judge a transport by its distances to the target"
        }
        settings if !settings.may_explore() => {
            "the default `update` with `explore: true` moves players there"
        }
        _ => {
            "raise `epochs`; players with one start cannot split, so if the equilibrium needs that, widen `initial`"
        }
    };
    let basin = warning!(
        "far_deviation",
        "a player can save {} on average by a path far from its own, so this is only a local equilibrium; {remedy}",
        words::number(saving * subject.game.cost_unit())
    );
    Ok((
        saving,
        (saving > exploitability::MOST * scale)
            .then_some(basin)
            .into_iter()
            .chain(escape.map(unbounded))
            .collect(),
    ))
}

pub fn unbounded(distance: f64) -> Warning {
    warning!(
        "unbounded",
        "the cost falls without bound for a player who strays about {} from the crowd, so this is only a local \
         equilibrium; add a cost that grows faster far out",
        words::number(distance)
    )
}
