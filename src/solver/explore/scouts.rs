//! A few players try starts far from their own paths, and descend from there against the frozen population.

use super::sketch::{Sketch, difference, size};
use crate::base::Result;
use crate::device::random::Key;
use crate::device::{Cloud, Damping, Stack};
use crate::ensemble::{Batch, Paths};
use crate::solver::best_response::BestResponse;
use crate::solver::costs::Costs;

/// The players who scout in one round, and the rounds of a full search.
const SCOUTS: usize = 128;
pub const ROUNDS: usize = 4;
const EVALUATIONS: usize = 24;
/// Every other round takes the best of this many starts, by the couplings alone, to find wells that no slope leads to.
const CANDIDATES: usize = 16;
const MOST_JUMPS: usize = 8;
/// The other basins that scouts have met, each of which then gets a round of its own.
const MOST_BASINS: usize = 6;
/// A descent that ends this many times the crowd's extent away, and still falls, has no end.
const FAR: f32 = 100.0;
/// A small crowd makes any well look far. So such a descent goes on for up to this many spells, and must fall in each.
const SPELLS: usize = 5;
/// No well is this deep.
const BOTTOMLESS: f32 = 1e20;

#[derive(Default)]
pub struct Findings {
    /// Changes of path that paid, each [node, coordinate]. The first paid most, and the others differ from it.
    pub jumps: Vec<Vec<f32>>,
    /// Those to other basins that came nearest to paying. They may pay players who are nearer a border than any scout.
    pub near_misses: Vec<Vec<f32>>,
    /// The scouts' mean saving.
    pub saving: f64,
    /// How far out the nearest start was from which the cost fell without bound.
    pub escape: Option<f64>,
}

/// A descent that has come to rest away from its player's own path.
struct Rival {
    saving: f32,
    path: Vec<f32>,
    jump: Vec<f32>,
}

struct Search<'a> {
    costs: &'a mut Costs,
    players: Cloud<'a>,
    response: BestResponse,
    least: f64,
    rounds: usize,
    paid: Vec<(f32, Vec<f32>)>,
    rivals: Vec<Rival>,
    escape: f32,
}

/// `players` should be at local minima. A saving below `least` is not worth a jump.
pub fn scout(
    costs: &mut Costs,
    players: Cloud,
    damping: Damping,
    least: f64,
    rounds: usize,
    key: Key,
) -> Result<Findings> {
    let shape = Stack { rows: players.shape.rows.min(SCOUTS), ..players.shape };
    let mut response = BestResponse::new(&costs.ensemble.device, shape, None)?;
    response.damping = damping;
    let (paid, rivals) = Default::default();
    let mut search =
        Search { costs, players, response, least, rounds: 0, paid, rivals, escape: f32::INFINITY };
    for round in 0..rounds {
        let candidates = if round % 2 == 1 { CANDIDATES } else { 1 };
        search
            .round(|costs, own, trial| far_starts(costs, own, trial, candidates, key.child(round as u64)))?;
    }
    // Those who would gain by a basin are few, near its border, and a random start seldom takes them there.
    for basin in distinct(std::mem::take(&mut search.rivals), shape.width) {
        if rounds > 1 && search.escape.is_infinite() {
            search.round(|_, own, _| Ok(own.changed(|row| own.toward(row, &basin))))?;
        }
    }
    // Descents on their way to no end would pass for savings.
    if search.escape.is_finite() {
        return Ok(Findings { escape: Some(search.escape.into()), ..Findings::default() });
    }
    let total: f64 = search.paid.iter().map(|(saving, _)| f64::from(*saving)).sum();
    let unpaid = search.rivals.into_iter().filter(|rival| rival.saving < 0.0);
    let near_misses = varied(unpaid.map(|rival| (rival.saving, rival.jump)).collect());
    Ok(Findings {
        jumps: varied(search.paid),
        near_misses,
        saving: total / (rounds * shape.rows) as f64,
        escape: None,
    })
}

impl Search<'_> {
    /// Each round has other scouts, so that a saving that few can make is found too.
    fn round(
        &mut self,
        starts: impl FnOnce(&mut Costs, &Sketch, &mut Paths) -> Result<Sketch>,
    ) -> Result<()> {
        let Self { costs, players, response, least, .. } = self;
        let (rows, least) = (response.trial.shape().rows, *least as f32);
        response.trial.take(*players, Batch::in_turn(players.shape.rows / rows * rows, rows, self.rounds));
        self.rounds += 1;
        let (own, own_costs) =
            (Sketch::of(costs, response.trial.cloud())?, costs.each(response.trial.cloud())?);
        let starts = starts(costs, &own, &mut response.trial)?;
        costs.ensemble.device.upload(&starts.values, response.trial.span_mut());
        response.run(costs, EVALUATIONS - EVALUATIONS / 3);
        let mut early = response.best_costs()?;
        response.run_on(costs, EVALUATIONS / 3);
        let mut found = response.best_costs()?;
        let is_open = |(found, own): (&f32, &f32)| {
            (own - found).abs() >= least && own - found >= -10.0 * least.max(0.01 * own.abs())
        };
        if found.iter().zip(&own_costs).any(is_open) {
            response.run_on(costs, EVALUATIONS);
            early = std::mem::replace(&mut found, response.best_costs()?);
        }
        let (mut ends, extent) = (Sketch::of(costs, response.best())?, own.extent());
        let is_bottomless = |found: &[f32], row: usize| own_costs[row] - found[row] > BOTTOMLESS;
        let runs_away = |ends: &Sketch, [early, found]: [&[f32]; 2], row: usize| {
            own_costs[row] - found[row] > 10.0 * (own_costs[row] - early[row]).abs()
                && size(&difference(&ends.path(row), &own.path(row))) > FAR * extent
        };
        for _ in 0..SPELLS {
            if (0..rows).any(|row| is_bottomless(&found, row))
                || !(0..rows).any(|row| runs_away(&ends, [&early, &found], row))
            {
                break;
            }
            response.run_on(costs, EVALUATIONS);
            early = std::mem::replace(&mut found, response.best_costs()?);
            ends = Sketch::of(costs, response.best())?;
        }
        for row in 0..rows {
            let (saving, jump) = (own_costs[row] - found[row], difference(&ends.path(row), &own.path(row)));
            if is_bottomless(&found, row) || runs_away(&ends, [&early, &found], row) {
                self.escape = self.escape.min(size(&difference(&starts.path(row), &own.path(row))));
                continue;
            }
            if saving > least {
                self.paid.push((saving, jump.clone()));
            }
            if early[row] - found[row] < least
                && saving.abs() > least
                && (0.1 * extent..3.0 * extent).contains(&size(&jump))
            {
                self.rivals.push(Rival { saving, path: ends.path(row), jump });
            }
        }
        Ok(())
    }
}

/// A path through each of the cheapest basins.
fn distinct(mut rivals: Vec<Rival>, width: usize) -> Vec<Vec<f32>> {
    rivals.sort_by(|a, b| b.saving.total_cmp(&a.saving));
    let mut paths: Vec<Vec<f32>> = Vec::new();
    for Rival { path, jump, .. } in rivals {
        let own = Sketch { shape: Stack { slices: path.len() / width, rows: 1, width }, values: path };
        if paths.len() < MOST_BASINS
            && paths.iter().all(|kept| size(&own.toward(0, kept)) > 0.4 * size(&jump))
        {
            paths.push(own.values);
        }
    }
    paths
}

/// Each player's path with the best of some detours. `trial` is room to work.
fn far_starts(
    costs: &mut Costs,
    own: &Sketch,
    trial: &mut Paths,
    candidates: usize,
    key: Key,
) -> Result<Sketch> {
    let (device, rows, extent) = (costs.ensemble.device.clone(), own.shape.rows, own.extent());
    let (mut best, mut lowest, mut efforts) =
        (own.values.clone(), vec![f32::INFINITY; rows], device.allocate(rows)?);
    for candidate in 0..candidates {
        let Sketch { values, .. } =
            own.changed(|row| own.detour(row, extent, key.at(candidate * rows + row)));
        device.upload(&values, trial.span_mut());
        costs.dynamics.efforts(trial.cloud(), efforts.span_mut());
        for (row, (whole, effort)) in
            costs.each(trial.cloud())?.into_iter().zip(device.to_vec(efforts.span())?).enumerate()
        {
            // Some weight stays on the effort, or the farthest start would always win where the couplings are flat.
            if whole - 0.5 * effort < lowest[row] {
                lowest[row] = whole - 0.5 * effort;
                own.places(row).for_each(|place| best[place] = values[place]);
            }
        }
    }
    Ok(Sketch { values: best, ..*own })
}

/// The jumps that paid most, less those that are much like a better one.
fn varied(mut paid: Vec<(f32, Vec<f32>)>) -> Vec<Vec<f32>> {
    paid.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut jumps: Vec<Vec<f32>> = Vec::new();
    for (_, jump) in paid {
        if jumps.len() < MOST_JUMPS
            && jumps.iter().all(|kept| size(&difference(kept, &jump)) > 0.1 * size(kept))
        {
            jumps.push(jump);
        }
    }
    jumps
}
