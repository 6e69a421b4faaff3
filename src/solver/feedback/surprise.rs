//! A second estimate of the costate's error, from what the paths cost.
//!
//! Under the right costate, a path's cost less its luck is the value of its start. The rest is a surprise, and its covariance
//! with one interval's noise is the error there. Slopes along paths cannot compare two basins, since no path crosses the
//! ground between them; surprises can.

use crate::base::Result;
use crate::base::linalg::dot;
use crate::device::{Buffer, Cloud, Direction, Product, SpanMut, Stack};
use crate::feedback::{Costate, Notes, Walk};

/// Gauss and Legendre's rule on [0, 1].
const RULE: [(f32, f32); 4] =
    [(0.069_432, 0.173_927), (0.330_009, 0.326_073), (0.669_991, 0.326_073), (0.930_568, 0.173_927)];

/// Slopes are taken to miss this share of the costate's variance, however well they agree with each other.
const UNSEEN: f32 = 0.04;

pub struct Surprises {
    /// Each player's, once for each coordinate.
    values: Buffer,
    /// What they vary by, for errors that a path shares with its mirror image and for those of opposite signs.
    variances: [f64; 2],
    pub estimate: Buffer,
    spare: Buffer,
}

/// The value of each start less that of their mean: the costate's integral along the line between.
fn values_of_starts(walk: &Walk, costate: &mut Costate) -> Result<Vec<f64>> {
    let (device, shape) = (&walk.ensemble.device, Stack { slices: 1, ..walk.states.shape() });
    let room = || device.allocate(shape.len());
    let (mut lines, mut places, mut slopes, mut sums) = (room()?, room()?, room()?, room()?);
    let [mean, _] = walk.ensemble.moments(walk.states.cloud().slices(0, 1))?;
    device.axpby(-1.0, walk.states.node(0), 0.0, lines.span_mut());
    device.add_to_each_row(device.buffer_from(&mean.values)?.span(), lines.span_mut());
    device.fill(0.0, sums.span_mut());
    costate.turn_to(0.0);
    for (place, weight) in RULE {
        device.copy(walk.states.node(0), places.span_mut());
        device.axpby(place, lines.span(), 1.0, places.span_mut());
        costate.evaluate(places.span(), slopes.span_mut());
        device.axpby(-weight, slopes.span(), 1.0, sums.span_mut());
    }
    device.row_dots(shape, sums.span(), lines.span(), places.part_mut(0, shape.rows));
    Ok(device.to_vec(places.part(0, shape.rows))?.into_iter().map(f64::from).collect())
}

impl Surprises {
    /// `totals` are the costs of the walk's paths, less their luck. An affine costate has no basins to compare, and a noise
    /// that varies would bias the estimate. Paths that are not mirrored come in pairs that share their past.
    pub fn of(
        walk: &Walk,
        costate: &mut Costate,
        totals: &[f64],
        are_mirrored: bool,
    ) -> Result<Option<Self>> {
        if !costate.is_curved() || walk.players.has_varying_noise() {
            return Ok(None);
        }
        let (device, shape) = (&walk.ensemble.device, walk.states.shape());
        let mut surprises = values_of_starts(walk, costate)?;
        surprises.iter_mut().zip(totals).for_each(|(value, total)| *value = total - *value);
        let mean = super::tally::mean(surprises.iter().copied());
        surprises.iter_mut().for_each(|surprise| *surprise -= mean);
        let mut others = surprises.clone();
        others.rotate_left(shape.rows / 2);
        let product = |a: &[f64], b: &[f64]| dot(a, b) / a.len() as f64;
        let (variance, shared) = (product(&surprises, &surprises), product(&surprises, &others));
        let variances = if are_mirrored {
            [variance - shared, variance + shared]
        } else {
            surprises
                .iter_mut()
                .zip(others)
                .for_each(|(own, other)| *own -= (shared / variance).max(0.0) * other);
            [product(&surprises, &surprises); 2]
        };
        let repeated = surprises.iter().flat_map(|&surprise| std::iter::repeat_n(surprise, shape.width));
        Ok(Some(Self {
            values: device.buffer_from_f64(repeated)?,
            variances,
            estimate: device.allocate(shape.slice_len())?,
            spare: device.allocate(shape.slice_len())?,
        }))
    }

    /// Luck stands for the next costate, but weighs large kicks more. Where the costate is curved, that would leave an error of
    /// first order in the step. This adds back the difference, with the node's own costate as a control variate.
    fn restore_luck(&mut self, walk: &Walk, notes: &Notes, node: usize, variances: &[f32]) -> Result<()> {
        let (device, shape) = (&walk.ensemble.device, Stack { slices: 1, ..walk.states.shape() });
        let (costates, kicks, Self { estimate, spare, .. }) =
            (notes.costates.node(node), notes.kicks.node(node), self);
        let (mut excess, worth) =
            (device.allocate(shape.rows)?, walk.motion.worth(walk.times[node + 1]) as f32);
        device.row_dots(shape, costates, kicks, excess.span_mut());
        device.axpby(worth.max(1e-30).recip(), notes.luck.node(node), -1.0, excess.span_mut());
        let precisions =
            device.buffer_from(&Vec::from_iter(variances.iter().map(|item| item.max(1e-30).recip())))?;
        device.matmul(
            Product::new(shape.rows, shape.width, 1),
            excess.span(),
            precisions.span(),
            spare.span_mut(),
        );
        device.multiply(spare.span(), kicks, 1.0, estimate.span_mut());
        device.axpby(1.0, costates, 1.0, estimate.span_mut());
        device.axpby(1.0, notes.swings.node(node), 1.0, estimate.span_mut());
        notes.pass_back(node, notes.costates.node(node + 1), spare.span_mut());
        device.axpby(-1.0, spare.span(), 1.0, estimate.span_mut());
        Ok(())
    }

    /// Mixes them into `errors`, which has these variances, so that the mixture varies least at a `factor` of 1. They stand in for the error at
    /// the next node, and `estimate` comes filled with minus what the slopes found for that.
    pub fn blend(
        &mut self,
        (walk, notes): (&Walk, &Notes),
        node: usize,
        (variances, factor): (&[f32], f64),
        mut errors: SpanMut,
    ) -> Result<()> {
        let (device, shape) = (&walk.ensemble.device, Stack { slices: 1, ..walk.states.shape() });
        let [_, kicks] = walk.ensemble.moments(Cloud { shape, points: notes.kicks.node(node) })?;
        let [_, spreads] = walk.ensemble.moments(notes.costates.cloud().slices(node, 1))?;
        let variances =
            Vec::from_iter(variances.iter().zip(spreads.values).map(|(own, spread)| own + UNSEEN * spread));
        let worth = walk.motion.worth(walk.times[node + 1]);
        let zeros = device.allocate(shape.width)?;
        let scale = |factor: &dyn Fn(usize) -> f64, values: SpanMut| -> Result<()> {
            let factors = device.buffer_from_f64((0..shape.width).map(factor))?;
            device.standardise(shape, Direction::Backward, zeros.span(), factors.span(), values);
            Ok(())
        };
        self.restore_luck(walk, notes, node, &kicks.values)?;
        // The two estimates differ by a noise of mean zero, so any share of it can be added, and of the mirror image's too.
        device.multiply(self.values.span(), notes.kicks.node(node), 0.0, self.spare.span_mut());
        scale(&|i| (f64::from(kicks.values[i]) * worth).max(1e-30).recip(), self.spare.span_mut())?;
        device.axpby(1.0, self.spare.span(), 1.0, self.estimate.span_mut());
        let half = shape.len() / 2;
        for first in [0, half] {
            device.copy(self.estimate.part(half - first, half), self.spare.part_mut(first, half));
        }
        let shares = |i: usize| {
            let own = factor * f64::from(variances[i]) * f64::from(kicks.values[i]) * worth * worth;
            self.variances.map(|variance| own / (own + variance.max(0.0) + 1e-300))
        };
        for (sign, differences) in [(1.0, &mut self.estimate), (-1.0, &mut self.spare)] {
            scale(&|i| shares(i)[0].midpoint(sign * shares(i)[1]), differences.span_mut())?;
            device.axpby(1.0, differences.span(), 1.0, errors.lend());
        }
        Ok(())
    }
}
