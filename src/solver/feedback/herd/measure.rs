//! How the mean drift and the mean force change when all players, or all their costates, are shifted alike.

use super::equations::Rates;
use super::round::Round;
use crate::base::Result;
use crate::base::linalg::{Mat, column};
use crate::base::square::{Pattern, Square};
use crate::device::random::Key;
use crate::ensemble::Paths;
use crate::feedback::{Notes, Walk, locate};
use crate::game::Game;
use crate::solver::feedback::spread::Spread;
use crate::solver::feedback::world::World;

/// The times and the players at which that is measured. Errors only slow the iteration, and do not move its end.
const TIMES: usize = 5;
const ROWS: usize = 256;
/// The shift, as a share of the states' spread and of the costates' size.
const NUDGE: f32 = 0.1;
/// For a diagonal, every so many coordinates are shifted at once. Their signs are random, so what they do to each other cancels.
const STRIDE: usize = 8;

#[derive(Clone)]
pub struct Slopes {
    times: Vec<f64>,
    rates: Vec<Rates>,
    pub terminal: Square,
}

/// Some players at a few times, as a population of their own.
struct Sample {
    walk: Walk,
    notes: Notes,
    world: World,
    /// Their states and their costates, each as [times, players, dimension].
    values: [Vec<f32>; 2],
}

impl Sample {
    fn of(game: &Game, Round { walk, notes, world, .. }: Round, nodes: &[usize], key: Key) -> Result<Self> {
        let (shape, times) =
            (walk.states.shape(), Vec::from_iter(nodes.iter().map(|&node| walk.times[node])));
        let has_density = game.fits_density() || walk.motion.fits_density();
        let rows = ROWS.max(usize::from(has_density) * 8 * shape.width).min(shape.rows);
        let taken = |paths: &Paths| -> Result<Vec<f32>> {
            // The players come with their mirror images.
            let halves = nodes.iter().flat_map(|&node| {
                [0, shape.slice_len() / 2].map(|first| paths.node(node).part(first, rows / 2 * shape.width))
            });
            Ok(halves.map(|half| walk.ensemble.device.to_vec(half)).collect::<Result<Vec<_>>>()?.concat())
        };
        let own = walk.another(&times, [rows; 2])?;
        Ok(Self {
            notes: own.notes()?,
            world: world.another(game, &own, key)?,
            values: [taken(&walk.states)?, taken(&notes.costates)?],
            walk: own,
        })
    }

    /// The mean drifts at each time, and the mean forces there and of the terminal cost. `nudges` are added to each player's
    /// state (part 0) or costate (part 1).
    fn means(&mut self, part: usize, nudges: &[f32], is_new: bool) -> Result<[Vec<Mat<f64>>; 2]> {
        let (mut values, Self { walk, notes, world, .. }) = (self.values.clone(), self);
        let (ensemble, shape) = (walk.ensemble.clone(), walk.states.shape());
        values[part].iter_mut().zip(nudges.iter().cycle()).for_each(|(value, nudge)| *value += nudge);
        ensemble.device.upload(&values[0], walk.states.span_mut());
        walk.stand(ensemble.device.buffer_from(&values[1])?.span(), notes, is_new)?;
        world.meet(walk, is_new)?;
        let forces = world.mean_forces(walk)?;
        let ([drifts, _], [slopes, _]) =
            (ensemble.moments(notes.drifts.cloud())?, ensemble.moments(notes.slopes.cloud())?);
        let force = |node: usize| match node < shape.slices {
            true => column(forces.row(node)) + column(slopes.row(node)),
            false => column(forces.row(node)),
        };
        Ok([
            (0..shape.slices).map(|node| column(drifts.row(node))).collect(),
            (0..=shape.slices).map(force).collect(),
        ])
    }
}

impl Slopes {
    pub fn measure(game: &Game, round: Round, spread: &Spread, pattern: Pattern, key: Key) -> Result<Self> {
        let (walk, width, count) = (round.walk, spread.widths.len(), round.walk.times.len());
        let mut nodes = Vec::from_iter((0..TIMES).map(|index| {
            walk.times.partition_point(|&time| time < index as f64 / (TIMES - 1) as f64).min(count - 1)
        }));
        nodes.dedup();
        let mut sample = Sample::of(game, round, &nodes, key)?;
        sample.means(0, &[], true)?;
        let ([drifts, forces], zero) = (sample.means(0, &[], false)?, pattern.zeros(width));
        let rates = vec![Rates::of(std::array::from_fn(|_| zero.clone())); nodes.len()];
        let mut slopes = Self { times: sample.walk.times.clone(), rates, terminal: zero };
        let stride = if pattern == Pattern::Full { width } else { STRIDE.min(width) };
        for (first, part) in (0..stride).flat_map(|first| [(first, 0), (first, 1)]) {
            let (group, mut nudges) = (|| (first..width).step_by(stride), vec![0.0; width]);
            for i in group() {
                let costates = || sample.values[1][i..].iter().step_by(width);
                let size =
                    (costates().map(|item| item * item).sum::<f32>() / costates().count() as f32).sqrt();
                let least = 0.01 * spread.widths[i] / walk.motion.statement.horizon;
                let sign = if i == first { 1.0 } else { key.purpose("signs").at(i).normals(0)[0].signum() };
                nudges[i] = sign * NUDGE / (group().count() as f32).sqrt()
                    * [spread.widths[i] as f32, size + least as f32][part];
            }
            let [new_drifts, new_forces] = sample.means(part, &nudges, false)?;
            let write = |into: &mut Square, new: &Mat<f64>, old: &Mat<f64>| {
                for j in group() {
                    // The pattern is symmetric, so these are also the rows that column j has.
                    for i in pattern.columns(width, j) {
                        *into.at_mut(i, j) = (new[(i, 0)] - old[(i, 0)]) / f64::from(nudges[j]);
                    }
                }
            };
            for (node, Rates { drift, mobility, curvature, carry }) in slopes.rates.iter_mut().enumerate() {
                let [of_drift, of_force] = if part == 0 { [drift, curvature] } else { [mobility, carry] };
                write(of_drift, &new_drifts[node], &drifts[node]);
                write(of_force, &new_forces[node], &forces[node]);
            }
            if part == 0 {
                write(&mut slopes.terminal, &new_forces[nodes.len()], &forces[nodes.len()]);
            }
        }
        Ok(slopes)
    }

    pub fn at(&self, time: f64) -> Rates {
        let (left, share) = locate(&self.times, time);
        let [before, after] = [left, left + 1].map(|node| self.rates[node].all());
        Rates::of(std::array::from_fn(|part| before[part] * (1.0 - share) + after[part] * share))
    }

    pub fn curvatures(&mut self) -> impl Iterator<Item = &mut Square> {
        self.rates.iter_mut().map(|rates| &mut rates.curvature).chain([&mut self.terminal])
    }

    /// The terminal matrix, and then each time with its four.
    pub fn numbers(&self) -> Vec<f64> {
        let each = self.times.iter().zip(&self.rates).flat_map(|(&time, rates)| {
            [time].into_iter().chain(rates.all().into_iter().flat_map(Square::numbers))
        });
        self.terminal.numbers().into_iter().chain(each).collect()
    }

    pub fn of_numbers(numbers: &[f64], width: usize, pattern: Pattern) -> Option<Self> {
        let (size, matrix) = (width * pattern.row_len(width), |items: &[f64]| pattern.read(width, items));
        let each = numbers.get(size..)?.chunks_exact(1 + 4 * size);
        let rates = each
            .clone()
            .map(|items| Rates::of(std::array::from_fn(|part| matrix(&items[1 + part * size..]))));
        (each.len() > 1).then(|| Self {
            times: each.map(|items| items[0]).collect(),
            rates: rates.collect(),
            terminal: matrix(numbers),
        })
    }
}
