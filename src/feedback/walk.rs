//! Simulating players under a costate, by Heun's method for stochastic equations.
//!
//! Its error in distribution is of second order in the step, unless the noise is a curved function of the state.

use super::Costate;
use super::players::{Players, Rate};
use crate::base::{Array, Error, Result, failed, words};
use crate::device::random::Key;
use crate::device::{Block, Buffer, Cloud, Device, SpanMut, Stack};
use crate::ensemble::{Ensemble, Paths};
use crate::game::Motion;
use std::sync::Arc;

/// How often along a path a fitted density chooses its form anew.
const FORMS: f64 = 3.0;

/// The time at which paths stopped being finite.
#[derive(Clone, Copy)]
pub enum Blowup {
    States(f64),
    Controls(f64),
}

/// Moves players by grip · drift + (1 − grip) · route, to reach places where their policy would not take them.
#[derive(Clone, Default)]
pub struct Lead {
    pub grip: f32,
    /// A velocity for each node, or none for rest.
    pub route: Vec<Vec<f32>>,
}

/// What a policy is improved from. All are [nodes, players, dimension] unless said.
pub struct Notes {
    pub costates: Paths,
    /// The network's part of them.
    pub curves: Paths,
    pub drifts: Paths,
    pub slopes: Paths,
    /// The noise of the interval that starts at the node, and the part of the next costate that is odd in it.
    pub kicks: Paths,
    pub swings: Paths,
    /// [nodes, players, 1]: the rate of effort, and what the interval's noise adds to the value, to first order.
    pub efforts: Paths,
    pub luck: Paths,
    /// The players' rows and shared inputs.
    rows: Paths,
    shared: Paths,
}

pub struct Walk {
    pub ensemble: Ensemble,
    pub motion: Arc<Motion>,
    pub times: Vec<f64>,
    pub players: Players,
    /// The caller fills the starts, and the standard normal shocks of each interval.
    pub states: Paths,
    pub shocks: Paths,
    pub controls: Paths,
    /// More noise for each coordinate.
    pub jitter: Vec<f32>,
    scratch: [Buffer; 6],
}

impl Blowup {
    pub fn error(self, motion: &Motion) -> Error {
        let when = |time: f64| words::number(time * motion.statement.horizon);
        match self {
            Self::States(time) => failed!(
                "the players' states blow up by t = {}: check that `dynamics` and `noise` are finite there, and that \
                 a control can hold them back; or shorten `horizon`",
                when(time)
            ),
            Self::Controls(time) => failed!(
                "there is no best control at t = {}: `effort` must grow faster than the gain from any control, so \
                 add a term such as `norm2(u) / 2` to it, or give a `control_limit`",
                when(time)
            ),
        }
    }
}

impl Notes {
    pub fn new(walk: &Walk) -> Result<Self> {
        let (device, shape) = (&walk.ensemble.device, walk.states.shape());
        let paths = |width| Paths::new(device, Stack { width, ..shape });
        Ok(Self {
            costates: paths(shape.width)?,
            curves: paths(shape.width)?,
            drifts: paths(shape.width)?,
            slopes: paths(shape.width)?,
            kicks: paths(shape.width)?,
            swings: paths(shape.width)?,
            efforts: paths(1)?,
            luck: paths(1)?,
            rows: paths(walk.motion.hamiltonian.width)?,
            shared: Paths::new(device, Stack { rows: 1, width: walk.players.sums.shared.len(), ..shape })?,
        })
    }
}

impl Lead {
    fn apply(&self, device: &Device, node: usize, mut drifts: SpanMut) -> Result<()> {
        if self.grip == 0.0 {
            device.fill(0.0, drifts.lend());
        }
        device.scale_and_shift(self.grip, 0.0, drifts.lend());
        if let Some(velocity) = self.route.get(node) {
            let velocity = Vec::from_iter(velocity.iter().map(|item| (1.0 - self.grip) * item));
            device.add_to_each_row(device.buffer_from(&velocity)?.span(), drifts);
        }
        Ok(())
    }
}

impl Walk {
    /// The sizes are the number of players, and that of the population which they meet.
    pub fn new(
        ensemble: &Ensemble,
        motion: &Arc<Motion>,
        times: &[f64],
        [rows, population]: [usize; 2],
    ) -> Result<Self> {
        let (device, shape) =
            (&ensemble.device, Stack { slices: times.len(), rows, width: motion.dimension() });
        let room = || device.allocate(shape.slice_len());
        Ok(Self {
            ensemble: ensemble.clone(),
            motion: motion.clone(),
            times: times.to_vec(),
            players: Players::new(ensemble, motion, rows, population)?,
            states: Paths::new(device, shape)?,
            shocks: Paths::new(device, shape)?,
            controls: Paths::new(device, Stack { width: motion.controls(), ..shape })?,
            jitter: vec![0.0; shape.width],
            scratch: [room()?, room()?, room()?, room()?, room()?, room()?],
        })
    }

    /// The length of the interval that starts at a node, in the game's own time.
    pub fn step(&self, node: usize) -> f64 {
        (self.times[node + 1] - self.times[node]) * self.motion.statement.horizon
    }

    /// Draws independent shocks, or ones whose second half mirrors the first.
    pub fn draw_shocks(&mut self, key: Key, are_mirrored: bool) {
        let (device, shape) = (&self.ensemble.device, self.shocks.shape());
        let drawn = if are_mirrored { shape.rows.div_ceil(2) } else { shape.rows };
        for node in 0..shape.slices - 1 {
            let (mut first, mut second) = self.shocks.node_mut(node).split(drawn * shape.width);
            device.normal(key.at(node), first.lend());
            if second.len() > 0 {
                device.axpby(-1.0, first.span(), 0.0, second.lend());
            }
        }
    }

    /// Fills the paths, among a `crowd` of states and controls on the same grid, or else among themselves.
    pub fn run(
        &mut self,
        costate: &mut Costate,
        crowd: Option<&Paths>,
        lead: Option<&Lead>,
        mut notes: Option<&mut Notes>,
    ) -> Result<Option<Blowup>> {
        let (ensemble, shape) = (self.ensemble.clone(), Stack { slices: 1, ..self.states.shape() });
        let (device, horizon) = (&ensemble.device, self.motion.statement.horizon);
        let Self { players, states, shocks, controls, times, scratch, motion, .. } = self;
        let [costates, drifts, kicks, guess, next, spare] = scratch;
        let crowd_at = |node: usize| crowd.map(|crowd| crowd.cloud().slices(node, 1));
        let is_finite = |values: &Buffer| ensemble.dot(values.span(), values.span()).map(|size| size < 1e30);
        players.begin(&self.jitter);
        costate.turn_to(times[0]);
        for (node, &time) in times.iter().enumerate() {
            costate.curve(states.node(node), costates.span_mut());
            notes.iter_mut().for_each(|notes| device.copy(costates.span(), notes.curves.node_mut(node)));
            costate.add_affine(states.node(node), costates.span_mut());
            let is_new =
                node == 0 || (FORMS * time).floor() > (FORMS * times[node - 1]).floor() && time < 1.0;
            players.stand(time, states.node(node), crowd_at(node), is_new)?;
            if !players.decide(costates.span(), crowd.is_none())? || !is_finite(&players.controls)? {
                return Ok(Some(if is_finite(costates)? {
                    Blowup::Controls(time)
                } else {
                    Blowup::States(time)
                }));
            }
            device.copy(players.controls.span(), controls.node_mut(node));
            players.rate(Rate::Drift, drifts.span_mut());
            lead.map_or(Ok(()), |lead| lead.apply(device, node, drifts.span_mut()))?;
            if let Some(notes) = &mut notes {
                device.copy(costates.span(), notes.costates.node_mut(node));
                device.copy(drifts.span(), notes.drifts.node_mut(node));
                device.copy(players.rows.span(), notes.rows.node_mut(node));
                device.copy(players.sums.shared.span(), notes.shared.node_mut(node));
                players.rate(Rate::Slopes, notes.slopes.node_mut(node));
                players.rate(Rate::Effort, notes.efforts.node_mut(node));
            }
            let Some(&later) = times.get(node + 1) else { break };

            // Euler's step gives a guess, and the mean of the rates here and there gives the step itself.
            let step = ((later - time) * horizon) as f32;
            let kick = |players: &Players, kicks: &mut Buffer, spare: &mut Buffer| {
                players.rate(Rate::Noise, spare.span_mut());
                device.multiply(spare.span(), shocks.node(node), 0.0, kicks.span_mut());
                device.scale_and_shift(step.sqrt(), 0.0, kicks.span_mut());
            };
            kick(players, kicks, spare);
            device.axpby(step, drifts.span(), 0.0, next.span_mut());
            device.axpby(1.0, kicks.span(), 1.0, next.span_mut());
            device.copy(states.node(node), guess.span_mut());
            device.axpby(1.0, next.span(), 1.0, guess.span_mut());
            if !is_finite(guess)? {
                return Ok(Some(Blowup::States(later)));
            }
            if players.has_varying_noise() {
                // Noise taken at both ends would be Stratonovich's, and ours is Itô's.
                players.noise_slopes(None, spare.span_mut());
                device.axpby(-step, spare.span(), 1.0, next.span_mut());
            }
            costate.turn_to(later);
            costate.evaluate(guess.span(), costates.span_mut());
            if let Some(notes) = &mut notes {
                let mut swings = notes.swings.node_mut(node);
                device.copy(kicks.span(), notes.kicks.node_mut(node));
                device.axpby(1.0, guess.span(), -2.0, kicks.span_mut());
                costate.evaluate(kicks.span(), spare.span_mut());
                device.copy(spare.span(), swings.lend());
                device.axpby(0.5, costates.span(), -0.5, swings.lend());
                let worth = motion.worth(later) as f32 / 2.0;
                device.axpby(worth, costates.span(), worth, spare.span_mut());
                device.row_dots(shape, spare.span(), notes.kicks.node(node), notes.luck.node_mut(node));
                if players.has_varying_noise() {
                    // A state that brings more noise is worth less, by the value's curvature.
                    device.multiply(swings.span(), shocks.node(node), 0.0, kicks.span_mut());
                    players.noise_slopes(Some(kicks.span()), spare.span_mut());
                    device.axpby(-step.sqrt(), spare.span(), 1.0, swings);
                }
            }
            players.stand(later, guess.span(), crowd_at(node + 1), false)?;
            if !players.decide(costates.span(), crowd.is_none())? {
                return Ok(Some(Blowup::Controls(later)));
            }
            players.rate(Rate::Drift, drifts.span_mut());
            lead.map_or(Ok(()), |lead| lead.apply(device, node + 1, drifts.span_mut()))?;
            kick(players, kicks, spare);
            device.axpby(step, drifts.span(), 1.0, next.span_mut());
            device.axpby(1.0, kicks.span(), 1.0, next.span_mut());
            device.axpby(1.0, states.node(node), 0.5, next.span_mut());
            if !is_finite(next)? {
                return Ok(Some(Blowup::States(later)));
            }
            device.copy(next.span(), states.node_mut(node + 1));
        }
        Ok(None)
    }

    /// The same, where a blow-up is a failure.
    pub fn follow(
        &mut self,
        costate: &mut Costate,
        crowd: Option<&Paths>,
        notes: Option<&mut Notes>,
    ) -> Result<()> {
        self.run(costate, crowd, None, notes)?.map_or(Ok(()), |blowup| Err(blowup.error(&self.motion)))
    }

    /// Puts the players back where the notes had them at a node.
    pub fn revisit(&mut self, notes: &Notes, node: usize) {
        self.ensemble.device.copy(notes.rows.node(node), self.players.rows.span_mut());
        self.ensemble.device.copy(notes.shared.node(node), self.players.sums.shared.span_mut());
    }

    /// Writes each player's state and then its control.
    pub fn join(&self, mut out: SpanMut) {
        let (Stack { slices, rows, width }, controls) = (self.states.shape(), self.motion.controls());
        let block = |own| Block::rows(slices * rows, own).writing_every(width + controls);
        self.ensemble.device.copy_block(block(width), self.states.span(), out.lend());
        self.ensemble.device.copy_block(block(controls), self.controls.span(), out.split(width).1);
    }

    /// Appends the first `count` of some paths, at the nodes given, to an array of [players, nodes, width].
    pub fn append(&self, paths: Cloud, nodes: &[usize], count: usize, to: &mut Array) -> Result<()> {
        let (count, width, first) = (count.min(paths.shape.rows), paths.shape.width, to.values.len());
        to.shape = vec![first / (nodes.len() * width) + count, nodes.len(), width];
        to.values.resize(first + count * nodes.len() * width, 0.0);
        for (place, &node) in nodes.iter().enumerate() {
            let points = self.ensemble.device.to_vec(paths.slices(node, 1).points.part(0, count * width))?;
            for (row, point) in points.chunks_exact(width).enumerate() {
                to.values[first + (row * nodes.len() + place) * width..][..width].copy_from_slice(point);
            }
        }
        Ok(())
    }
}
