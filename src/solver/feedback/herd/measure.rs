//! How the mean drift and the mean force change when all players, or all their costates, are shifted alike.

use super::equations::Rates;
use super::round::Round;
use crate::base::Result;
use crate::base::linalg::{Mat, column};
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

#[derive(Clone)]
pub struct Slopes {
    times: Vec<f64>,
    rates: Vec<Rates>,
    pub terminal: Mat<f64>,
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
            world: World::new(game, &own, Some(world), key)?,
            values: [taken(&walk.states)?, taken(&notes.costates)?],
            walk: own,
        })
    }

    /// The mean drifts at each time, and the mean forces there and of the terminal cost. `nudge` is added to one coordinate of
    /// the states (part 0) or of the costates (part 1).
    fn means(
        &mut self,
        [part, coordinate]: [usize; 2],
        nudge: f32,
        is_new: bool,
    ) -> Result<[Vec<Mat<f64>>; 2]> {
        let (mut values, Self { walk, notes, world, .. }) = (self.values.clone(), self);
        let (ensemble, shape) = (walk.ensemble.clone(), walk.states.shape());
        values[part][coordinate..].iter_mut().step_by(shape.width).for_each(|value| *value += nudge);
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
    pub fn measure(game: &Game, round: Round, spread: &Spread, key: Key) -> Result<Self> {
        let (walk, width, count) = (round.walk, spread.widths.len(), round.walk.times.len());
        let mut nodes = Vec::from_iter((0..TIMES).map(|index| {
            walk.times.partition_point(|&time| time < index as f64 / (TIMES - 1) as f64).min(count - 1)
        }));
        nodes.dedup();
        let mut sample = Sample::of(game, round, &nodes, key)?;
        sample.means([0, 0], 0.0, true)?;
        let [drifts, forces] = sample.means([0, 0], 0.0, false)?;
        let zero = Mat::zeros(width, width);
        let rates = Rates {
            drift: zero.clone(),
            mobility: zero.clone(),
            curvature: zero.clone(),
            carry: zero.clone(),
        };
        let mut slopes =
            Self { times: sample.walk.times.clone(), rates: vec![rates; nodes.len()], terminal: zero };
        for (i, part) in (0..width).flat_map(|i| [(i, 0), (i, 1)]) {
            let costates = || sample.values[1][i..].iter().step_by(width);
            let size = (costates().map(|item| item * item).sum::<f32>() / costates().count() as f32).sqrt();
            let least = 0.01 * spread.widths[i] / walk.motion.statement.horizon;
            let nudge = NUDGE * [spread.widths[i] as f32, size + least as f32][part];
            let [new_drifts, new_forces] = sample.means([part, i], nudge, false)?;
            let write = |into: &mut Mat<f64>, new: &Mat<f64>, old: &Mat<f64>| {
                into.col_mut(i).copy_from(((new - old) / f64::from(nudge)).col(0));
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
        let blend = |part: fn(&Rates) -> &Mat<f64>| {
            part(&self.rates[left]) * (1.0 - share) + part(&self.rates[left + 1]) * share
        };
        Rates {
            drift: blend(|rates| &rates.drift),
            mobility: blend(|rates| &rates.mobility),
            curvature: blend(|rates| &rates.curvature),
            carry: blend(|rates| &rates.carry),
        }
    }

    pub fn curvatures(&mut self) -> impl Iterator<Item = &mut Mat<f64>> {
        self.rates.iter_mut().map(|rates| &mut rates.curvature).chain([&mut self.terminal])
    }

    /// The terminal matrix, and then each time with its four.
    pub fn numbers(&self) -> Vec<f64> {
        let items = |matrix: &Mat<f64>| Vec::from_iter(matrix.row_iter().flat_map(|row| row.iter().copied()));
        let each = self.times.iter().zip(&self.rates).flat_map(
            |(&time, Rates { drift, mobility, curvature, carry })| {
                [time].into_iter().chain([drift, mobility, curvature, carry].into_iter().flat_map(items))
            },
        );
        items(&self.terminal).into_iter().chain(each).collect()
    }

    pub fn of_numbers(numbers: &[f64], width: usize) -> Option<Self> {
        let (size, matrix) =
            (width * width, |items: &[f64]| Mat::from_fn(width, width, |i, j| items[i * width + j]));
        let each = numbers.get(size..)?.chunks_exact(1 + 4 * size);
        let rates = each.clone().map(|items| {
            let [drift, mobility, curvature, carry] =
                [0, 1, 2, 3].map(|part| matrix(&items[1 + part * size..]));
            Rates { drift, mobility, curvature, carry }
        });
        (each.len() > 1).then(|| Self {
            times: each.map(|items| items[0]).collect(),
            rates: rates.collect(),
            terminal: matrix(numbers),
        })
    }
}
