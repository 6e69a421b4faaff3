//! The game's dual value on held-out points. It is highest for the true cost, and falls with the map's squared error.

use crate::base::{Array, Result, failed};
use crate::device::cpu;
use crate::device::random::Key;
use crate::game::{Distribution, Game, Policy, Sampler, Stoppable};
use crate::settings::Settings;
use crate::solver::best_response::BestResponse;
use crate::solver::costs::Costs;
use crate::solver::particles::Particles;
use crate::solver::start;
use crate::solver::update::Jump;

/// The points of each side that are asked have about this many coordinates. In more dimensions each point says more.
const MOST_VALUES: usize = 1 << 16;
/// A search for the least cost that ends early would flatter a rough network. So it goes on until a round of some
/// evaluations adds less than this share to what the search has saved.
const ROUND: usize = 8;
const SETTLED: f64 = 5e-4;
const MOST_ROUNDS: usize = 40;

/// The parts that the starts and the target's points have in the dual value.
pub type Scores = [Vec<f64>; 2];

/// The held-out points of both sides.
pub struct Panel {
    points: [Array; 2],
    /// Of their side's mass.
    pub shares: [Vec<f64>; 2],
}

pub fn stoppable(costs: &mut Costs) -> Result<&mut dyn Stoppable> {
    costs
        .learners()
        .find_map(|learner| learner.stoppable())
        .ok_or_else(|| failed!("this game learns no cost that could be judged"))
}

fn members(side: &Distribution, key: Key) -> Result<(Array, Vec<f64>)> {
    let (held_out, most) = (side.split()?.1, (MOST_VALUES / side.dimension()).clamp(1024, 16_384));
    let Distribution::Samples(samples) = &held_out else {
        return Ok((Sampler::points(&cpu::open(), &held_out, most, key)?, vec![1.0 / most as f64; most]));
    };
    let (set, count) = (&samples.set, samples.set.points.rows());
    let rows = (0..count.min(most)).map(|index| key.shuffled(index as u64, count as u64) as usize);
    let total: f64 = rows.clone().map(|row| set.mass(row)).sum();
    Ok((set.points.select(rows.clone()), rows.map(|row| set.mass(row) / total).collect()))
}

fn least_costs(players: &mut Particles, game: &Game) -> Result<Vec<f32>> {
    let (device, shape, costs) =
        (players.costs.ensemble.device.clone(), players.paths.shape(), &mut players.costs);
    let total = |costs: &[f32]| costs.iter().copied().map(f64::from).sum::<f64>();
    let (first, mut search) =
        (total(&costs.each(players.paths.cloud())?), BestResponse::new(&device, shape, game.guess())?);
    search.trial.take_all(players.paths.cloud());
    Jump::new(&device, shape)?.apply(costs, &mut search.trial);
    search.run(costs, ROUND);
    let mut least = search.best_costs()?;
    for _ in 1..MOST_ROUNDS {
        search.run_on(costs, ROUND);
        let before = total(&std::mem::replace(&mut least, search.best_costs()?));
        if before - total(&least) <= SETTLED * (first - total(&least)) {
            break;
        }
    }
    Ok(least)
}

impl Panel {
    pub fn of(game: &Game, key: Key) -> Result<Self> {
        let target = game.target().unwrap_or(&game.initial);
        let ((starts, of_starts), (goals, of_goals)) =
            (members(&game.initial, key.child(0))?, members(target, key.child(1))?);
        Ok(Self { points: [starts, goals], shares: [of_starts, of_goals] })
    }

    /// Of the averaged weights of the cost that `costs` is learning. Nothing that training goes on from is changed.
    pub fn scores(&self, game: &Game, settings: &Settings, costs: &mut Costs, key: Key) -> Result<Scores> {
        let learner = stoppable(costs)?;
        let in_training = learner.replace_weights(&learner.averaged_weights()?)?;
        let rows = self.points.iter().map(Array::rows).fold(1, usize::max);
        let settings = Settings { particles: rows, population: rows, ..settings.clone() };
        let mut players = Particles::new(&settings, costs.for_judging(game, &settings, key)?)?;
        let place = |players: &mut Particles, points: &Array| {
            let filled = points.select((0..rows).map(|row| row % points.rows()));
            costs.ensemble.device.upload(&filled.values, players.paths.node_mut(0));
            costs.dynamics.roll_out(Policy::Rest, &mut players.paths);
        };
        let [starts, goals] = &self.points;
        place(&mut players, goals);
        let at_goals = players.costs.each(players.paths.cloud())?;
        place(&mut players, starts);
        game.guess().map_or(Ok(()), |guess| start::along(guess, &players.costs, &mut players.paths))?;
        let least = least_costs(&mut players, game)?.into_iter().take(starts.rows()).map(f64::from).collect();
        let learner = stoppable(costs)?;
        learner.replace_weights(&in_training)?;
        Ok([least, learner.conjugate(&at_goals[..goals.rows()], &self.shares[1])])
    }
}
