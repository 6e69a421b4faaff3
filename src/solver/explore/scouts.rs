//! A few players try starts far from their own paths, and descend from there against the frozen population.

use crate::base::Result;
use crate::device::random::{Key, below};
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
/// A descent that ends this many times the crowd's extent away, and still falls, has no end.
const FAR: f32 = 100.0;

#[derive(Default)]
pub struct Findings {
    /// Changes of path that paid, each [node, coordinate]. The first paid most, and the others differ from it.
    pub jumps: Vec<Vec<f32>>,
    /// The scouts' mean saving.
    pub saving: f64,
    /// How far out the nearest start was from which the cost fell without bound.
    pub escape: Option<f64>,
}

/// Paths on the host, [node, row, coordinate].
struct Sketch {
    shape: Stack,
    values: Vec<f32>,
}

impl Sketch {
    fn of(costs: &Costs, paths: Cloud) -> Result<Self> {
        Ok(Self { shape: paths.shape, values: costs.ensemble.device.to_vec(paths.points)? })
    }

    fn places(&self, row: usize) -> impl Iterator<Item = usize> + use<> {
        let Stack { slices, rows, width } = self.shape;
        (0..slices).flat_map(move |node| (node * rows + row) * width..(node * rows + row + 1) * width)
    }

    fn path(&self, row: usize) -> Vec<f32> {
        self.places(row).map(|place| self.values[place]).collect()
    }

    /// The widest range of any coordinate, over all times.
    fn extent(&self) -> f32 {
        let range = |column: usize| {
            let values = || self.values[column..].iter().step_by(self.shape.width).copied();
            values().fold(f32::MIN, f32::max) - values().fold(f32::MAX, f32::min)
        };
        (0..self.shape.width).map(range).fold(0.0, f32::max)
    }

    /// A random change of one player's path: toward another's, or out to some distance, at the end or on the way.
    fn detour(&self, row: usize, extent: f32, key: Key) -> Vec<f32> {
        let (Stack { slices, rows, width }, [kind, choice, size, sparsity]) = (self.shape, key.words(0));
        let time = |index: usize| (index / width) as f32 / (slices - 1) as f32;
        if below(kind, 8) == 0 {
            let gap = difference(&self.path(below(choice, rows)), &self.path(row));
            return gap
                .iter()
                .enumerate()
                .map(|(index, value)| value - (1.0 - time(index)) * gap[index % width])
                .collect();
        }
        // A crowd at one point has no extent, and a small one says little of the landscape's.
        let level = crate::device::random::unit(size);
        let length = if below(kind, 8) == 1 || extent == 0.0 {
            1e6f32.powf(level - 0.5)
        } else {
            extent * 100f32.powf(level - 0.6)
        };
        let mut direction: Vec<f32> = (1..).flat_map(|block| key.normals(block)).take(width).collect();
        // In high dimension, what matters may be one coordinate.
        if below(sparsity, 2) == 0 && width > 2 {
            let kept = below(sparsity.rotate_left(8), width);
            direction
                .iter_mut()
                .enumerate()
                .filter(|(column, _)| *column != kept)
                .for_each(|(_, value)| *value *= 0.1 / width as f32);
        }
        let profile = |t: f32| match below(choice, 4) {
            1 | 2 if slices > 2 => 4.0 * t * (1.0 - t),
            3 => (4.0 * t).min(1.0),
            _ => t,
        };
        (0..slices * width).map(|index| length * profile(time(index)) * direction[index % width]).collect()
    }
}

fn difference(a: &[f32], b: &[f32]) -> Vec<f32> {
    a.iter().zip(b).map(|(a, b)| a - b).collect()
}

fn size(values: &[f32]) -> f32 {
    values.iter().fold(0.0, |largest, value| largest.max(value.abs()))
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
    let (device, shape) =
        (costs.ensemble.device.clone(), Stack { rows: players.shape.rows.min(SCOUTS), ..players.shape });
    let mut response = BestResponse::new(&device, shape, None)?;
    response.damping = damping;
    let (mut paid, mut escape, mut total) = (Vec::new(), f32::INFINITY, 0.0);
    for round in 0..rounds {
        // Each round has other scouts, so that a saving that few can make is found too.
        response
            .trial
            .take(players, Batch::in_turn(players.shape.rows / shape.rows * shape.rows, shape.rows, round));
        let (own, own_costs) =
            (Sketch::of(costs, response.trial.cloud())?, costs.each(response.trial.cloud())?);
        let starts = far_starts(
            costs,
            &own,
            &mut response.trial,
            if round % 2 == 1 { CANDIDATES } else { 1 },
            key.child(round as u64),
        )?;
        response.run(costs, EVALUATIONS);
        let early = response.best_costs()?;
        if early.iter().zip(&own_costs).all(|(found, own)| {
            found.is_nan()
                || f64::from(own - found) < -10.0 * least.max(f64::from(0.01 * own.abs()))
                || (own - found).abs() < least as f32
        }) {
            continue;
        }
        response.run_on(costs, EVALUATIONS);
        let (found, ends, extent) =
            (response.best_costs()?, Sketch::of(costs, response.best())?, own.extent());
        for row in 0..shape.rows {
            let (saving, jump) = (own_costs[row] - found[row], difference(&ends.path(row), &own.path(row)));
            let has_no_end = saving > 1e20
                || (size(&jump) > FAR * extent && saving > 10.0 * (own_costs[row] - early[row]).abs());
            if has_no_end {
                escape = escape.min(size(&difference(&starts.path(row), &own.path(row))));
            } else if f64::from(saving) > least {
                paid.push((saving, jump));
                total += f64::from(saving);
            }
        }
    }
    let escape = escape.is_finite().then_some(escape.into());
    // Descents on their way to no end would pass for savings.
    if escape.is_some() {
        return Ok(Findings { escape, ..Findings::default() });
    }
    Ok(Findings { jumps: varied(paid), saving: total / (rounds * shape.rows) as f64, escape })
}

/// Fills `trial` with each player's path and the best of some detours from it.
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
        let mut values = own.values.clone();
        for row in 0..rows {
            let detour = own.detour(row, extent, key.at(candidate * rows + row));
            own.places(row).zip(detour).for_each(|(place, change)| values[place] += change);
        }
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
    device.upload(&best, trial.span_mut());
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
