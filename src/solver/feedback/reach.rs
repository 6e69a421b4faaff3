//! How the players' ends answer a change of the terminal cost, to first order.

use super::findings::Findings;
use super::grid;
use super::slopes::convex_part;
use super::sweep::Sweep;
use crate::base::Result;
use crate::base::square::Square;
use crate::feedback::{Notes, Walk};

pub struct Reach {
    /// The ends move by minus this matrix times a change of the cost's gradient.
    pub held: Square,
    /// What that would be if no drift carried a push on.
    pub direct: Square,
    /// The variance that noise gives the ends.
    pub noise: f64,
}

/// The drift changes by minus this matrix times a change of the costate, at half the horizon.
fn mobility(sweep: &mut Sweep, walk: &mut Walk, notes: &Notes, found: &Findings) -> Result<Square> {
    let (ensemble, shape, horizon) =
        (walk.ensemble.clone(), walk.states.shape(), walk.motion.statement.horizon);
    let middle = walk.times.partition_point(|&time| time < 0.5);
    let [means, variances] = ensemble.moments(notes.costates.cloud().slices(middle, 1))?;
    let nudge = |i: usize| {
        0.05 * means.values[i].hypot(variances.values[i].sqrt())
            + (1e-3 * found.spread.widths[i] / horizon) as f32
    };
    let (nudges, Sweep { reaction, regression, .. }) = (Vec::from_iter((0..shape.width).map(nudge)), sweep);
    let sizes = ensemble.device.buffer_from(&nudges.repeat(shape.rows))?;
    ensemble.device.multiply(walk.first_shocks(), sizes.span(), 0.0, reaction.change.span_mut());
    reaction.answer(walk, notes, middle)?;
    regression.prepare(reaction.change.span(), &nudges, None, 0.0)?;
    convex_part(&(regression.fit(reaction.drifts.span(), None)?.slopes * -1.0), &nudges)
}

impl Reach {
    /// After a whole sweep, and before the costate is changed.
    pub fn of(sweep: &mut Sweep, walk: &mut Walk, notes: &Notes, found: &Findings) -> Result<Self> {
        let (mobility, width) = (mobility(sweep, walk, notes, found)?, walk.motion.dimension());
        let ([_, kicks], weights) = (walk.ensemble.moments(notes.kicks.cloud())?, grid::weights(&walk.times));
        let none = mobility.pattern.zeros(width);
        let mut reach = Self { held: none.clone(), direct: none, noise: 0.0 };
        let mut held = mobility.pattern.diagonal(width, |_| 1.0);
        for (node, closed_loop) in (0..walk.times.len()).rev().zip(&found.loops) {
            let weight =
                weights[node] * walk.motion.statement.horizon * walk.motion.worth(1.0 - walk.times[node]);
            reach.held = &reach.held + &held * &mobility * held.transpose() * weight;
            reach.direct = &reach.direct + &mobility * weight;
            if node > 0 {
                let squares = held.map(|_, j, item| f64::from(kicks.row(node - 1)[j]) * item * item);
                reach.noise += squares.numbers().iter().sum::<f64>();
                held = &held + &held * closed_loop.transpose() * walk.step(node - 1);
            }
        }
        Ok(reach)
    }
}
