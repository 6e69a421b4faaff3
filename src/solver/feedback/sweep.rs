//! Sweeping the costate back along simulated paths.
//!
//! At each node, what the costate should have been is fitted by an affine function at once, and the earlier nodes see the
//! control that follows from it. That is Riccati's recursion, so a linear-quadratic game takes a few sweeps however stiff it
//! is. What no affine function explains is carried back along the closed loop, and left for the network.

use super::findings::Findings;
use super::grid;
use super::reaction::Reaction;
use super::regression::{Fit, Regression};
use super::slopes::{convex_part, radius};
use super::spread::Spread;
use super::surprise::Surprises;
use super::world::World;
use crate::base::square::{Pattern, Square};
use crate::base::{Array, Result};
use crate::device::{Buffer, Cloud, Product, Span, SpanMut, Stack};
use crate::ensemble::{Ensemble, Paths};
use crate::feedback::{Blowup, Costate, Notes, Piece, Rate, Walk};

/// What a local rate counts for beside the population's. It need only keep the steps stable.
const LOCAL: f64 = 0.4;

pub struct Sweep {
    ensemble: Ensemble,
    pub regression: Regression,
    /// What the network should add at each node.
    pub remainders: Paths,
    /// At the node that the sweep has reached: what the costates should be, the new ones, and the drifts under those.
    target: Buffer,
    costates: Buffer,
    drifts: Buffer,
    spare: Buffer,
    matrix: Buffer,
    pub reaction: Reaction,
}

/// How one sweep is made.
#[derive(Clone, Copy)]
pub struct Pass {
    /// It goes back to this node, or until an interval times a rate is past the breaking point.
    pub first: usize,
    pub breaking_point: f64,
    /// The share of the couplings' forces that it feels.
    pub strength: f64,
    /// From 1 to 0: how much use is made of the estimates that compare basins, which are noisy.
    pub vigilance: f64,
}

impl Pass {
    /// Of a lone player. It must not look ahead to better controls than a stiff policy's grid can hold.
    pub const TRIAL: Self = Self { first: 0, breaking_point: 1.2, strength: 1.0, vigilance: 1.0 };
}

/// What a sweep goes over.
struct Scene<'a> {
    walk: &'a mut Walk,
    notes: &'a Notes,
    world: &'a World,
    costate: &'a mut Costate,
    pass: Pass,
}

impl Scene<'_> {
    fn add_source(&self, factor: f32, node: usize, target: SpanMut) {
        self.world.add_source(self.notes, node, [factor, self.pass.strength as f32], target);
    }
}

impl Sweep {
    pub fn new(walk: &Walk, pattern: Pattern) -> Result<Self> {
        let (ensemble, shape) = (&walk.ensemble, walk.states.shape());
        let room = || ensemble.device.allocate(shape.slice_len());
        Ok(Self {
            ensemble: ensemble.clone(),
            regression: Regression::new(ensemble, shape.rows, shape.width, pattern)?,
            remainders: Paths::new(&ensemble.device, shape)?,
            target: room()?,
            reaction: Reaction::new(walk)?,
            costates: room()?,
            drifts: room()?,
            spare: room()?,
            matrix: ensemble.device.allocate(shape.width * pattern.row_len(shape.width))?,
        })
    }

    pub fn run(
        &mut self,
        walk: &mut Walk,
        notes: &Notes,
        world: &World,
        (costate, mut surprises): (&mut Costate, Option<Surprises>),
        pass: Pass,
    ) -> Result<Findings> {
        let (Stack { slices: nodes, rows, .. }, weights) = (walk.states.shape(), grid::weights(&walk.times));
        let (mut found, mut scene) =
            (Findings::new(Spread::for_policy(walk)?), Scene { walk, notes, world, costate, pass });
        let (forces, weight) = world.forces(nodes);
        self.ensemble.device.axpby(pass.strength as f32 / weight, forces, 0.0, self.target.span_mut());
        let (mut later_slopes, mut unexplained) = (None::<Square>, 0.0);
        for node in (pass.first..nodes).rev() {
            let (scale, old_slopes) =
                (found.spread.scales.row(node).to_vec(), scene.costate.timeline.pieces[node].matrix());
            let kicks = (node + 1 < nodes).then(|| notes.kicks.node(node));
            self.regression.prepare(
                scene.walk.states.node(node),
                &scale,
                kicks,
                10.0 * unexplained / rows as f64,
            )?;
            let prior = later_slopes.map(|later| later - &old_slopes);
            let fit = self.fit_errors(
                &scene,
                node,
                prior.as_ref(),
                surprises.as_mut().filter(|_| node + 1 < nodes),
            )?;
            unexplained = self.measure(weights[node], &mut found)?;
            self.close_loop(&mut scene, node, &mut found)?;
            let mean = self.regression.mean.clone();
            found.changes.push(Piece {
                centre: mean.clone(),
                offset: fit.offset,
                mean,
                scale,
                slopes: fit.slopes.values(),
            });
            let (rate, times) = (found.rates[0], &scene.walk.times);
            if node == pass.first
                || rate.is_nan()
                || rate * (times[node] - times[node - 1]) > pass.breaking_point
            {
                break;
            }
            let new_slopes = &old_slopes + &fit.slopes;
            self.carry_back(&mut scene, node, [&old_slopes, &new_slopes], &found)?;
            later_slopes = Some(new_slopes);
        }
        Ok(found)
    }

    /// Fits an affine function to the costate's error at a node. `costates` then has it added, and `target` holds the remainder.
    fn fit_errors(
        &mut self,
        scene: &Scene,
        node: usize,
        prior: Option<&Square>,
        surprises: Option<&mut Surprises>,
    ) -> Result<Fit> {
        let Self { ensemble, regression, remainders, target, costates, spare, .. } = self;
        let (device, Scene { walk, notes, .. }) = (&ensemble.device, scene);
        device.axpby(-1.0, notes.costates.node(node), 1.0, target.span_mut());
        let mut fit = regression.fit(target.span(), prior)?;
        if let Some(surprises) = surprises {
            device.copy(target.span(), spare.span_mut());
            regression.add(&fit, -1.0, true, spare.span_mut());
            let [_, variances] = ensemble
                .moments(Cloud { shape: Stack { slices: 1, ..remainders.shape() }, points: spare.span() })?;
            device.copy(notes.costates.node(node + 1), surprises.estimate.span_mut());
            device.axpby(-1.0, costates.span(), 1.0, surprises.estimate.span_mut());
            device.axpby(-1.0, remainders.node(node + 1), 1.0, surprises.estimate.span_mut());
            // On average the noise comes in the middle of its interval, and so moves half of that interval's cost too.
            scene.add_source(-walk.step(node) as f32 / 2.0, node + 1, surprises.estimate.span_mut());
            surprises.blend(
                (walk, notes),
                node,
                (&variances.values, scene.pass.vigilance),
                target.span_mut(),
            )?;
            fit = regression.fit(target.span(), prior)?;
        }
        regression.add(&fit, -1.0, true, target.span_mut());
        device.copy(target.span(), remainders.node_mut(node));
        device.copy(notes.costates.node(node), costates.span_mut());
        regression.add(&fit, 1.0, false, costates.span_mut());
        Ok(fit)
    }

    /// Adds a node's mean squares to the findings. Returns the share of its variation that the fit left.
    fn measure(&self, weight: f64, found: &mut Findings) -> Result<f64> {
        let shape = Stack { slices: 1, ..self.remainders.shape() };
        let squares = |values: &Buffer| -> Result<[f64; 2]> {
            let [means, variances] = self.ensemble.moments(Cloud { shape, points: values.span() })?;
            let sum = |table: Array, power| {
                let each = table.values.iter().zip(&found.spread.widths);
                each.map(|(&item, width)| f64::from(item).powi(power) * width * width).sum()
            };
            Ok([sum(means, 2), sum(variances, 1)])
        };
        let ([level, variation], [_, roughness]) = (squares(&self.costates)?, squares(&self.target)?);
        found.size += weight * (level + variation);
        found.variation += weight * variation;
        found.roughness += weight * roughness;
        Ok((roughness / (variation + roughness).max(1e-300)).min(1.0))
    }

    /// Lets the players at a node answer the new costates, and finds their drifts' Jacobian and its rate.
    fn close_loop(&mut self, scene: &mut Scene, node: usize, found: &mut Findings) -> Result<()> {
        let Scene { walk, notes, costate, .. } = scene;
        let scales = found.spread.scales.row(node);
        let stiffness = if costate.is_curved() && node > 0 {
            self.reaction.stiffness(walk, notes, node, scales)?
        } else {
            0.0
        };
        notes.revisit(&mut walk.players, node);
        if !walk.players.respond(self.costates.span())? {
            return Err(Blowup::Controls(walk.times[node]).error(&walk.motion));
        }
        walk.players.rate(Rate::Drift, self.drifts.span_mut());
        let closed_loop = self.regression.fit(self.drifts.span(), found.loops.last())?.slopes;
        let (rate, statement) = (radius(&closed_loop, scales), &walk.motion.statement);
        found.rates.insert(
            0,
            statement.horizon * (rate + (LOCAL * stiffness - rate).max(0.0) + statement.discount.abs()),
        );
        found.loops.push(closed_loop);
        Ok(())
    }

    /// Makes `target` that of the node before. The rule is the trapezoid's along the path as it was, and Euler's for what the
    /// new costate changes.
    fn carry_back(
        &mut self,
        scene: &mut Scene,
        node: usize,
        [old_slopes, new_slopes]: [&Square; 2],
        found: &Findings,
    ) -> Result<()> {
        let Self { ensemble, regression, remainders, target, costates, drifts, spare, matrix, reaction } =
            self;
        let (device, notes, shape, step) =
            (&ensemble.device, scene.notes, remainders.shape(), scene.walk.step(node - 1));
        let (closed_loop, scale) = (&found.loops[found.loops.len() - 1], found.spread.scales.row(node));
        let (discount, vigilance) = (scene.walk.motion.statement.discount, scene.pass.vigilance);
        let mut add_product = |values: Span, factor: Square, target: SpanMut| {
            device.upload(&factor.values(), matrix.span_mut());
            device.transform(
                Product::new(shape.rows, shape.width, shape.width).accumulating(),
                values,
                matrix.span(),
                target,
            );
        };
        let carry = closed_loop.transpose().plus_diagonal(|_| -discount) * step;
        add_product(remainders.node(node), carry, target.span_mut());
        device.axpby(1.0, costates.span(), 1.0, target.span_mut());
        let curve_slopes = regression.fit(notes.curves.node(node), None)?.slopes;
        let mut curvature = convex_part(&(new_slopes + &curve_slopes), scale)?;
        if scene.costate.is_curved() {
            let old = old_slopes + &curve_slopes;
            curvature = curvature + old.symmetric_part() - convex_part(&old, scale)?;
        }
        device.axpby(-1.0, notes.drifts.node(node), 1.0, drifts.span_mut());
        add_product(drifts.span(), curvature * step, target.span_mut());
        scene.walk.players.rate(Rate::Slopes, spare.span_mut());
        device.axpby(-1.0, notes.slopes.node(node), 1.0, spare.span_mut());
        device.axpby(step as f32, spare.span(), 1.0, target.span_mut());
        scene.add_source(step as f32 / 2.0, node, target.span_mut());
        if scene.costate.is_curved() {
            device.copy(remainders.node(node), reaction.change.span_mut());
            device.axpby(1.0, costates.span(), 1.0, reaction.change.span_mut());
            device.axpby(-1.0, notes.costates.node(node), 1.0, reaction.change.span_mut());
            reaction.bend(scene.walk, notes, node, (scene.costate, vigilance as f32), target.span_mut())?;
            // Its mean slopes have been counted above.
            add_product(reaction.drifts.span(), curve_slopes * -vigilance, target.span_mut());
        }
        notes.pass_back(node - 1, target.span(), spare.span_mut());
        device.copy(spare.span(), target.span_mut());
        scene.add_source(step as f32 / 2.0, node - 1, target.span_mut());
        device.axpby(-1.0, notes.swings.node(node - 1), 1.0, target.span_mut());
        Ok(())
    }

    /// After a sweep back to `node`, of players whose two halves have been alike up to there: the rate at which a better
    /// control there would save. The halves' errors are independent, so their product has no bias.
    pub fn saving(&mut self, walk: &mut Walk, notes: &Notes, node: usize) -> Result<f64> {
        let (device, costates, change) = (&self.ensemble.device, &self.costates, &mut self.reaction.change);
        device.axpby(1.0, costates.span(), 0.0, change.span_mut());
        device.axpby(-1.0, notes.costates.node(node), 1.0, change.span_mut());
        device.axpby(1.0, self.remainders.node(node), 1.0, change.span_mut());
        self.reaction.answer(walk, notes, node)?;
        let (Reaction { drifts, change, .. }, half) = (&self.reaction, self.target.len() / 2);
        let across = |from: usize| self.ensemble.dot(change.part(from, half), drifts.part(half - from, half));
        Ok(-(across(0)? + across(half)?) / (2 * walk.states.shape().rows) as f64)
    }
}
