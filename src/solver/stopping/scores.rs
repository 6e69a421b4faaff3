//! The game's dual value on held-out points. It is highest for the true cost, and falls with the map's squared error.

use crate::base::{Array, Result, failed};
use crate::device::cpu;
use crate::device::random::Key;
use crate::game::{Distribution, Game, Sampler, Stoppable};
use crate::settings::Settings;
use crate::solver::best_response::BestResponse;
use crate::solver::costs::Costs;
use crate::solver::start;
use crate::solver::update::Jump;

/// The points of each side that are asked have about this many coordinates. In more dimensions each point says more.
const MOST_VALUES: usize = 1 << 16;
/// A search for the least cost that ends early would flatter a rough network. So it goes on until a round of some
/// evaluations adds less than this share to what the search has saved.
const ROUND: usize = 8;
const SETTLED: f64 = 5e-4;
const ROUNDING: f64 = 1e-7;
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

fn members(side: &Distribution, size: f64, key: Key) -> Result<(Array, Vec<f64>)> {
    let usual = (MOST_VALUES / side.dimension()).min(16_384);
    let (held_out, most) =
        (side.split()?.1, ((usual as f64 * size * size) as usize).max((1024.0 * size) as usize));
    let Distribution::Samples(samples) = &held_out else {
        return Ok((Sampler::points(&cpu::open(), &held_out, most, key)?, vec![1.0 / most as f64; most]));
    };
    // Copies of a point are held out together, and are one witness.
    let set = samples.merged();
    let count = set.points.rows();
    let rows = (0..count.min(most)).map(|index| key.shuffled(index as u64, count as u64) as usize);
    let total: f64 = rows.clone().map(|row| set.mass(row)).sum();
    Ok((set.points.select(rows.clone()), rows.map(|row| set.mass(row) / total).collect()))
}

/// Where the players of `search.trial` end at the least cost.
fn best_ends(search: &mut BestResponse, costs: &mut Costs) -> Result<Array> {
    let (device, shape) = (costs.ensemble.device.clone(), search.trial.shape());
    let total = |costs: Vec<f32>| costs.into_iter().map(f64::from).sum::<f64>();
    let first = total(costs.each(search.trial.cloud())?);
    Jump::new(&device, shape)?.apply(costs, &mut search.trial);
    search.run(costs, ROUND);
    let mut least = total(search.best_costs()?);
    for _ in 1..MOST_ROUNDS {
        search.run_on(costs, ROUND);
        let before = std::mem::replace(&mut least, total(search.best_costs()?));
        if before - least <= (SETTLED * (first - least)).max(ROUNDING * least.abs()) {
            break;
        }
    }
    Ok(Array::new([shape.rows, shape.width], device.to_vec(search.best().ends().points)?))
}

impl Panel {
    /// `size` is that of the settings.
    pub fn of(game: &Game, size: f64, key: Key) -> Result<Self> {
        let target = game.target().unwrap_or(&game.initial);
        let ((starts, of_starts), (goals, of_goals)) =
            (members(&game.initial, size, key.child(0))?, members(target, size, key.child(1))?);
        Ok(Self { points: [starts, goals], shares: [of_starts, of_goals] })
    }

    /// Of the averaged weights of the cost that `costs` is learning. Nothing that training goes on from is changed.
    pub fn scores(&self, game: &Game, settings: &Settings, costs: &mut Costs, key: Key) -> Result<Scores> {
        let learner = stoppable(costs)?;
        let in_training = learner.replace_weights(&learner.averaged_weights()?)?;
        let ([starts, goals], device) = (&self.points, costs.ensemble.device.clone());
        let settings = Settings { particles: starts.rows(), population: starts.rows(), ..settings.clone() };
        let (mut own, mut search) = (
            costs.for_judging(game, &settings, key)?,
            BestResponse::new(&device, settings.shape(), game.guess())?,
        );
        device.upload(&starts.values, search.trial.node_mut(0));
        game.guess().map_or(Ok(()), |guess| start::along(guess, &own, &mut search.trial))?;
        let (ends, learner) = (best_ends(&mut search, &mut own)?, stoppable(costs)?);
        let scores = learner.dual_terms([starts, &ends], goals, &self.shares[1])?;
        learner.replace_weights(&in_training).map(|_| scores)
    }
}
