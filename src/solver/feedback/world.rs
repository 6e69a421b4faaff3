//! The couplings that a walk's players pay, against themselves or against a population that is frozen.

use super::grid;
use super::tally::{Tally, mean};
use crate::base::square::Pattern;
use crate::base::{Array, Error, Result, Warning};
use crate::device::random::Key;
use crate::device::{Archive, Buffer, Cloud, Product, Span, SpanMut, Stack};
use crate::ensemble::{Ensemble, Paths};
use crate::feedback::{Notes, Walk};
use crate::game::{Coupling, Estimate, Game, Learner, Occasion, Outputs, Site, Stakes};
use crate::solver::costs::{CostParts, not_finite};

struct Part {
    label: String,
    is_running: bool,
    is_toll: bool,
    reads_controls: bool,
    estimate: Box<dyn Estimate>,
}

pub struct World {
    ensemble: Ensemble,
    parts: Vec<Part>,
    /// What each node's running cost counts for, and then the terminal one.
    weights: Vec<f64>,
    /// The players of the last walk are the population. Otherwise that is frozen, and `crowd` holds it if the motion reads it.
    is_live: bool,
    pub crowd: Option<Paths>,
    /// The population is Gaussian for as long as its policy is affine, and its density is fitted as such.
    pub is_gaussian: bool,
    pattern: Pattern,
    /// Of the last walk.
    shape: Stack,
    /// [nodes + 1, players, …]: the weighted running cost at each node, and then the terminal one.
    values: Buffer,
    forces: Buffer,
}

/// What each player has paid, and what its noise added to that.
#[derive(Clone, Default)]
pub struct Bill {
    /// The effort, the running and the terminal couplings, and a planner's toll.
    pub parts: [Vec<f32>; 4],
    pub luck: Vec<f32>,
}

impl Bill {
    /// Each player's whole cost, with its luck taken out.
    pub fn totals(&self) -> Vec<f64> {
        let total = |row: usize| self.parts.iter().map(|part| f64::from(part[row])).sum::<f64>();
        self.luck.iter().enumerate().map(|(row, &luck)| total(row) - f64::from(luck)).collect()
    }

    /// Luck has the mean zero, so each part loses what goes with it in this sample.
    pub fn means(&self) -> CostParts {
        let [kinetic, running, terminal, toll] = self.parts.each_ref().map(|part| {
            let pairs = part.iter().zip(&self.luck).map(|(&cost, &luck)| [cost.into(), luck.into()]);
            Tally::controlled(&Vec::from_iter(pairs)).mean
        });
        CostParts { kinetic, running, terminal, toll }
    }

    /// What errors of the cost are measured against. Where nobody need move, it is how the players' costs differ.
    pub fn scale(&self) -> f64 {
        let (means, totals) = (self.means(), self.totals());
        let deviation = mean(totals.iter().map(|total| (total - means.total()).abs()));
        let kinetic = means.kinetic.abs();
        CostParts { kinetic, running: means.total() - kinetic, terminal: 0.0, toll: 0.0 }
            .scale()
            .max(0.3 * deviation)
            + 1e-7
    }

    pub fn extend(&mut self, other: Self) {
        self.parts.iter_mut().zip(other.parts).for_each(|(all, more)| all.extend(more));
        self.luck.extend(other.luck);
    }
}

impl Part {
    fn points<'a>(&self, [states, joined]: [Cloud<'a>; 2]) -> Cloud<'a> {
        let paths = if self.reads_controls { joined } else { states };
        if self.is_running { paths } else { paths.ends() }
    }
}

impl World {
    /// For the population of `walk`, and for up to as many other players. `pattern` is that of their policy's slopes.
    pub fn new(game: &Game, walk: &Walk, pattern: Pattern, key: Key) -> Result<Self> {
        Self::after(None, game, walk, pattern, key)
    }

    /// For another walk of the same game. A cost that is learned stays the same one.
    pub fn another(&self, game: &Game, walk: &Walk, key: Key) -> Result<Self> {
        Self::after(Some(self), game, walk, self.pattern, key)
    }

    fn after(earlier: Option<&Self>, game: &Game, walk: &Walk, pattern: Pattern, key: Key) -> Result<Self> {
        let (ensemble, motion, shape) = (&walk.ensemble, &walk.motion, walk.states.shape());
        let weight = |(weight, &time): (f64, &f64)| weight * motion.statement.horizon * motion.worth(time);
        let weights =
            grid::weights(&walk.times).into_iter().zip(&walk.times).map(weight).chain([motion.worth(1.0)]);
        // Forces are divided by these again.
        let weights = Vec::from_iter(weights.map(|weight| weight.max(1e-20)));
        let slices = Vec::from_iter(walk.times.iter().copied().chain([1.0]).zip(weights.iter().copied()));
        let is_gaussian = earlier.map_or_else(|| game.keeps_gaussians(), |earlier| earlier.is_gaussian);
        let part = |(index, coupling): (usize, &dyn Coupling)| {
            let is_running = index < game.running.len();
            let slices = if is_running { &slices[..shape.slices] } else { &slices[shape.slices..] };
            let site = Site {
                is_in_game: true,
                is_noisy: true,
                pattern,
                has_gaussian_starts: is_gaussian,
                domain: motion.domain(),
                has_sharp_densities: motion.statement.has_sharp_densities,
                others: &motion.statement.others,
                has_separate_groups: game.initial.has_separate_groups(),
                ..Site::plain(ensemble, slices, [shape.rows; 2], key)
            };
            let estimate = match earlier.filter(|_| coupling.learning().is_some()) {
                Some(earlier) => earlier.parts[index].estimate.for_judging(&site)?,
                None => coupling.estimate(&site)?,
            };
            Ok(Part {
                label: coupling.label().to_string(),
                is_running,
                is_toll: coupling.is_toll(),
                reads_controls: coupling.reads_controls(),
                estimate,
            })
        };
        let (parts, nodes) =
            (game.couplings().enumerate().map(part).collect::<Result<Vec<_>>>()?, shape.slices * shape.rows);
        Ok(Self {
            ensemble: ensemble.clone(),
            parts,
            weights,
            is_live: true,
            crowd: None,
            is_gaussian,
            pattern,
            shape,
            values: ensemble.device.allocate(nodes + shape.rows)?,
            forces: ensemble.device.allocate(shape.len() + shape.slice_len())?,
        })
    }

    /// Lends the parts, with the walk's states, and with its states and controls.
    fn with_paths<T>(
        &mut self,
        walk: &Walk,
        work: impl FnOnce(&mut [Part], [Cloud; 2], [&mut Buffer; 2]) -> Result<T>,
    ) -> Result<T> {
        self.shape = walk.states.shape();
        let mut places = (!walk.motion.domain().is_space())
            .then(|| Paths::new(&self.ensemble.device, self.shape))
            .transpose()?;
        places.iter_mut().for_each(|places| walk.places(places.span_mut()));
        let rows = self.parts.iter().any(|part| part.reads_controls).then(|| walk.rows()).transpose()?;
        let states = places.as_ref().unwrap_or(&walk.states).cloud();
        work(
            &mut self.parts,
            [states, rows.as_ref().map_or(states, Paths::cloud)],
            [&mut self.values, &mut self.forces],
        )
    }

    /// Takes the walk's players as the population, unless that is frozen. `is_new` lets estimates choose their form anew.
    pub fn meet(&mut self, walk: &Walk, is_new: bool) -> Result<()> {
        if !self.is_live {
            return Ok(());
        }
        self.with_paths(walk, |parts, paths, _| {
            parts.iter_mut().try_for_each(|part| {
                let others = Vec::from_iter(walk.others.iter().map(|other| part.points([other.cloud(); 2])));
                let (points, estimate) = (part.points(paths), &mut part.estimate);
                estimate.meet(&others, is_new)?;
                if is_new { estimate.adapt(points, paths[0].slices(0, 1)) } else { estimate.renew(points) }?;
                estimate.freeze(points);
                Ok(())
            })
        })
    }

    /// Keeps the walk's players as the population from now on.
    pub fn freeze(&mut self, walk: &Walk) -> Result<()> {
        self.is_live = true;
        self.meet(walk, true)?;
        self.learners().try_for_each(|learner| learner.calibrate())?;
        self.is_live = false;
        self.crowd = walk.motion.reads(None).then(|| walk.rows()).transpose()?;
        Ok(())
    }

    pub fn learners(&mut self) -> impl Iterator<Item = &mut dyn Learner> {
        self.parts.iter_mut().filter_map(|part| part.estimate.learner())
    }

    pub fn teach(&mut self, walk: &Walk, occasion: Occasion, progress: f64) -> Result<()> {
        self.with_paths(walk, |parts, paths, _| {
            parts.iter_mut().try_for_each(|part| {
                let points = part.points(paths);
                let learner = part.estimate.learner().filter(|learner| learner.lessons(occasion) > 0);
                learner.map_or(Ok(()), |learner| learner.learn(points, progress))
            })
        })
    }

    /// The values of the chosen parts. Their forces are added to those that there are, if asked.
    fn evaluate(
        &mut self,
        walk: &Walk,
        is_chosen: impl Fn(usize, &Part) -> bool,
        with_forces: bool,
    ) -> Result<()> {
        let (device, is_live, shape) = (self.ensemble.device.clone(), self.is_live, walk.states.shape());
        self.with_paths(walk, |parts, paths, [values, forces]| {
            device.fill(0.0, values.span_mut());
            for (_, part) in parts.iter_mut().enumerate().filter(|(index, part)| is_chosen(*index, part)) {
                let points = part.points(paths);
                let (first, count) = (
                    usize::from(!part.is_running) * shape.slices * shape.rows,
                    points.shape.slices * shape.rows,
                );
                let gradient = with_forces.then(|| forces.part_mut(first * shape.width, count * shape.width));
                part.estimate.add(
                    points,
                    is_live,
                    Outputs { gradient, value: Some(values.part_mut(first, count)) },
                );
            }
            Ok(())
        })
    }

    /// Each player's sum over the nodes.
    fn add_up(&self, weights: &[f64], values: Span) -> Result<Vec<f32>> {
        let device = &self.ensemble.device;
        let (weights, mut sums) =
            (device.buffer_from_f64(weights.to_vec())?, device.allocate(self.shape.rows)?);
        device.matmul(
            Product::new(1, self.shape.rows, weights.len()),
            weights.span(),
            values,
            sums.span_mut(),
        );
        device.to_vec(sums.span())
    }

    /// What each player pays for the running and the terminal couplings, and in tolls for them.
    fn charges(&mut self, walk: &Walk, with_forces: bool) -> Result<[Vec<f32>; 3]> {
        let Stack { slices, rows, .. } = walk.states.shape();
        self.ensemble.device.fill(0.0, self.forces.span_mut());
        self.evaluate(walk, |_, part| !part.is_toll, with_forces)?;
        let running = self.add_up(&vec![1.0; slices], self.values.span())?;
        let terminal = self.ensemble.device.to_vec(self.values.part(slices * rows, rows))?;
        if !self.parts.iter().any(|part| part.is_toll) {
            return Ok([running, terminal, vec![0.0; rows]]);
        }
        self.evaluate(walk, |_, part| part.is_toll, with_forces)?;
        Ok([running, terminal, self.add_up(&vec![1.0; slices + 1], self.values.span())?])
    }

    /// What each player pays for all couplings. It also finds their forces.
    pub fn charge(&mut self, walk: &Walk) -> Result<Vec<f64>> {
        let parts = self.charges(walk, true)?;
        Ok((0..self.shape.rows).map(|row| parts.iter().map(|part| f64::from(part[row])).sum()).collect())
    }

    pub fn bill(&mut self, walk: &Walk, notes: &Notes, with_forces: bool) -> Result<Bill> {
        let ([running, terminal, mut tolls], nodes) = (self.charges(walk, with_forces)?, self.shape.slices);
        let for_motion = self.add_up(&self.weights[..nodes], notes.tolls.span())?;
        tolls.iter_mut().zip(for_motion).for_each(|(toll, more)| *toll += more);
        Ok(Bill {
            parts: [self.add_up(&self.weights[..nodes], notes.efforts.span())?, running, terminal, tolls],
            luck: self.add_up(&vec![1.0; nodes - 1], notes.luck.span())?,
        })
    }

    /// The last forces at a node, or past the last node those of the terminal cost; and what to divide them by.
    pub fn forces(&self, node: usize) -> (Span<'_>, f32) {
        let forces = self.forces.part(node * self.shape.slice_len(), self.shape.slice_len());
        (forces, self.weights[node] as f32)
    }

    /// Adds `factor` times the slopes at a node: the Hamiltonian's, and this share of the running couplings'.
    pub fn add_source(&self, notes: &Notes, node: usize, [factor, share]: [f32; 2], mut target: SpanMut) {
        let (device, (forces, weight)) = (&self.ensemble.device, self.forces(node));
        device.axpby(factor, notes.slopes.node(node), 1.0, target.lend());
        device.axpby(factor * share / weight, forces, 1.0, target);
    }

    /// On the walk's players: a row for each node, and one for the terminal cost.
    pub fn mean_forces(&mut self, walk: &Walk) -> Result<Array> {
        self.ensemble.device.fill(0.0, self.forces.span_mut());
        self.evaluate(walk, |_, _| true, true)?;
        let shape = Stack { slices: self.shape.slices + 1, ..self.shape };
        let [mut means, _] = self.ensemble.moments(Cloud { shape, points: self.all_forces() })?;
        for (row, &weight) in means.values.chunks_mut(shape.width).zip(&self.weights) {
            row.iter_mut().for_each(|force| *force /= weight as f32);
        }
        Ok(means)
    }

    pub fn all_forces(&self) -> Span<'_> {
        self.forces.part(0, self.shape.len() + self.shape.slice_len())
    }

    pub fn are_forces_finite(&self) -> Result<bool> {
        Ok(self.ensemble.dot(self.all_forces(), self.all_forces())?.is_finite())
    }

    /// The failure to report when the walk's costs or forces are not finite.
    pub fn culprit(&mut self, walk: &Walk) -> Result<Error> {
        for index in 0..self.parts.len() {
            self.ensemble.device.fill(0.0, self.forces.span_mut());
            self.evaluate(walk, |other, _| other == index, true)?;
            if !self.ensemble.mean(self.values.span())?.is_finite() {
                return Ok(not_finite(&self.parts[index].label, "value"));
            }
            if !self.are_forces_finite()? {
                return Ok(not_finite(&self.parts[index].label, "gradient"));
            }
        }
        Ok(not_finite("`effort`", "value"))
    }

    /// Of each coupling's estimate, for the walk that is the population.
    pub fn doubts(&mut self, walk: &Walk, scale: f64) -> Result<Vec<Warning>> {
        let mut doubts = Vec::new();
        for index in 0..self.parts.len() {
            self.evaluate(walk, |other, _| other == index, false)?;
            let stakes = Stakes {
                mean: self.ensemble.mean(self.values.span())? * self.weights.len() as f64,
                scale,
                unit: 1.0,
            };
            doubts.extend(self.with_paths(walk, |parts, paths, _| {
                let points = parts[index].points(paths);
                parts[index].estimate.doubts(points, stakes)
            })?);
        }
        Ok(doubts)
    }

    pub fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        self.parts
            .iter_mut()
            .enumerate()
            .try_for_each(|(index, part)| part.estimate.persist(archive, prefix, index))
    }
}
