//! How the players at one node answer a change of their costates, each at its own place.
//!
//! A population that splits has a ridge between its parts, which no affine fit sees. Only these local answers carry the
//! difference between the parts' costs back to the ridge, and so move it to where they are equal.

use crate::base::Result;
use crate::device::{Buffer, Cloud, Span, SpanMut, Stack};
use crate::feedback::{Costate, Notes, Rate, Walk};

pub struct Reaction {
    /// The caller fills the change, and `answer` the change of the drifts.
    pub change: Buffer,
    pub drifts: Buffer,
    spare: [Buffer; 2],
}

impl Reaction {
    pub fn new(walk: &Walk) -> Result<Self> {
        let room = || walk.ensemble.device.allocate(walk.states.shape().slice_len());
        Ok(Self { change: room()?, drifts: room()?, spare: [room()?, room()?] })
    }

    pub fn answer(&mut self, walk: &mut Walk, notes: &Notes, node: usize) -> Result<()> {
        let (device, [before, costates]) = (walk.ensemble.device.clone(), &mut self.spare);
        notes.revisit(&mut walk.players, node);
        walk.players.rate(Rate::Drift, before.span_mut());
        device.copy(notes.costates.node(node), costates.span_mut());
        device.axpby(1.0, self.change.span(), 1.0, costates.span_mut());
        walk.players.respond(costates.span())?;
        walk.players.rate(Rate::Drift, self.drifts.span_mut());
        device.axpby(-1.0, before.span(), 1.0, self.drifts.span_mut());
        Ok(())
    }

    /// Adds `factor` times how the network's part of the costate changes, over the shift that the change makes in the interval before the
    /// node. `drifts` is left holding that shift.
    pub fn bend(
        &mut self,
        walk: &mut Walk,
        notes: &Notes,
        node: usize,
        (costate, factor): (&mut Costate, f32),
        target: SpanMut,
    ) -> Result<()> {
        // Of the change, which is noisy: small enough for the answer to be about linear.
        const SHARE: f32 = 0.25;
        let device = walk.ensemble.device.clone();
        device.scale_and_shift(SHARE, 0.0, self.change.span_mut());
        self.answer(walk, notes, node)?;
        let [places, curves] = &mut self.spare;
        device.scale_and_shift(walk.step(node - 1) as f32 / SHARE, 0.0, self.drifts.span_mut());
        device.copy(walk.states.node(node), places.span_mut());
        device.axpby(SHARE, self.drifts.span(), 1.0, places.span_mut());
        costate.turn_to(walk.times[node]);
        costate.curve(places.span(), curves.span_mut());
        device.axpby(-1.0, notes.curves.node(node), 1.0, curves.span_mut());
        device.axpby(factor / SHARE, curves.span(), 1.0, target);
        Ok(())
    }

    /// The mean rate at which the policy takes back the noise that came before a node, in the coordinate where that is most.
    pub fn stiffness(&mut self, walk: &mut Walk, notes: &Notes, node: usize, scales: &[f32]) -> Result<f64> {
        // For their scales, no coordinate's kicks count as less than this share of the largest variance. The answers to the large
        // ones would drown those to its own.
        const FAINT: f32 = 0.01;
        let (ensemble, kicks) = (walk.ensemble.clone(), notes.kicks.node(node - 1));
        ensemble.device.copy(notes.swings.node(node - 1), self.change.span_mut());
        self.answer(walk, notes, node)?;
        let (shape, products) = (Stack { slices: 1, ..walk.states.shape() }, &mut self.spare[0]);
        let mut with_kicks = |values: Span| {
            ensemble.device.multiply(values, kicks, 0.0, products.span_mut());
            ensemble.moments(Cloud { shape, points: products.span() }).map(|[means, _]| means.values)
        };
        let (pulls, squares) = (with_kicks(self.drifts.span())?, with_kicks(kicks)?);
        let largest =
            squares.iter().zip(scales).map(|(square, scale)| square / scale.powi(2)).fold(0.0, f32::max);
        let rate = |i: usize| -pulls[i] / squares[i].max(FAINT * largest * scales[i].powi(2)).max(1e-30);
        Ok((0..scales.len()).map(rate).fold(0.0, f32::max).into())
    }
}
