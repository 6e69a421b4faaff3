//! The moving frame in which the network works.
//!
//! A point x at time t has the coordinates z = (x − mean(t)) / scale(t), and moves by
//! dz/ds = gain · network(z, clock[0] · s + clock[1]), where s = pace · t / (1 − t + pace · t).
//! The population's drift and spreading are then exact, and the network learns only the rest.
//! A frame with axes of its own takes x · axes in place of x, and gives each axis a pace of its own.

use crate::base::Array;
use crate::device::stencil;

/// A coordinate's scale is at least this share of the largest at that time, or of its own largest.
const FLOOR: f32 = 1e-3;
/// The integrator's usual steps resolve an axis that is this much faster or slower than the frame.
const MOST_PACE: f32 = 8.0;

#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    /// Both [nodes, dimension], at evenly spaced times from 0 to 1.
    pub means: Array,
    pub scales: Array,
    pub pace: f64,
    pub gain: f64,
    pub clock: [f32; 2],
    /// An orthogonal matrix whose columns are the frame's axes, where those are not the coordinates'.
    pub axes: Option<Array>,
}

impl Frame {
    /// Plain coordinates and time, as in the paper.
    pub fn identity(dimension: usize) -> Self {
        let table = |value| Array::new([2, dimension], vec![value; 2 * dimension]);
        Self { means: table(0.0), scales: table(1.0), pace: 1.0, gain: 1.0, clock: [1.0, 0.0], axes: None }
    }

    /// The frame that follows each coordinate's mean and standard deviation through time.
    pub fn following(means: Array, variances: &Array) -> Self {
        let width = means.width();
        let mut scales = Array::new(means.shape.clone(), variances.values.iter().map(|v| v.sqrt()).collect());
        let widest = scales.values.iter().copied().fold(0.0, f32::max);
        for column in 0..width {
            let largest = |table: &Array| {
                table.values.iter().skip(column).step_by(width).fold(0.0, |a: f32, b| a.max(b.abs()))
            };
            // A spread near the rounding of the values themselves is noise, and must not be blown up.
            let floor = (FLOOR * largest(&scales)).max(1e-4 * largest(&means)).max(1e-6 * widest).max(1e-20);
            scales.values.iter_mut().skip(column).step_by(width).for_each(|scale| *scale = scale.max(floor));
        }
        Self { means, scales, pace: 1.0, gain: 1.0, clock: [4.0, -2.0], axes: None }
    }

    /// A frame in which straight lines from time 0 to time 1 stay straight and evenly paced, however
    /// the two spreads differ. The tables are [2, dimension].
    pub fn straight(means: Array, variances: &Array) -> Self {
        let width = means.width();
        let spread =
            [0, 1].map(|end| (variances.row(end).iter().sum::<f32>() / width as f32).sqrt().max(1e-20));
        let shape = |column: usize| {
            let share = |end: usize| variances.row(end)[column] / spread[end].powi(2);
            ((share(0) + share(1)) / 2.0).sqrt().max(FLOOR)
        };
        let scales = spread
            .iter()
            .flat_map(|spread| (0..width).map(move |column| (spread, column)))
            .map(|(spread, column)| spread * shape(column));
        Self {
            scales: Array::new([2, width], scales.collect()),
            pace: f64::from(spread[1] / spread[0]),
            ..Self::following(means, variances)
        }
    }

    /// A frame between two ends that stretches each column by its own factor, so that the network need not.
    pub fn stretching(means: Array, variances: &Array, clock_rate: f32) -> Self {
        let (width, pace) = (means.width(), Self::straight(means.clone(), variances).pace);
        let mut frame = Self { pace, clock: [clock_rate, -2.0], ..Self::following(means, variances) };
        let widest = variances.values.iter().copied().fold(0.0, f32::max);
        // Whatever moves in a column that starts out constant is the learned cost's noise, which must not be blown up.
        for column in (0..width).filter(|&column| variances.values[column] <= 1e-13 * widest) {
            let scale = frame.scales.values[width + column].max(FLOOR * widest.sqrt());
            (frame.scales.values[column], frame.scales.values[width + column]) = (scale, scale);
        }
        frame
    }

    /// Rescales the axes between two ends, so that each weighs in the network's loss about as it does in the players' cost.
    pub fn weighed(mut self) -> Self {
        /// A thin axis is shrunk by no more than this, or the network's errors would swamp it.
        const MOST: f32 = 5.0;
        let width = self.dimension();
        let stakes: Vec<f32> =
            self.scales.row(0).iter().zip(self.scales.row(1)).map(|(start, end)| start * end).collect();
        let mean = stakes.iter().sum::<f32>() / width as f32;
        self.scales
            .values
            .iter_mut()
            .zip(stakes.iter().cycle())
            .for_each(|(scale, stake)| *scale *= (mean / stake).sqrt().min(MOST));
        self
    }

    pub fn dimension(&self) -> usize {
        self.means.width()
    }

    /// The network's time s at the game's time t.
    pub fn paced(&self, t: f64) -> f64 {
        self.pace * t / (1.0 - t + self.pace * t)
    }

    /// The game's time at the network's time s.
    pub fn unpaced(&self, s: f64) -> f64 {
        s / (s + self.pace * (1.0 - s))
    }

    /// A straight line covers the share r s / (1 − s + r s) of its way along an axis that stretches r times more than the
    /// frame as a whole. This is r for each axis, if the frame has any.
    pub fn axis_paces(&self) -> Option<Vec<f32>> {
        let ends = self.scales.row(0).iter().zip(self.scales.row(self.scales.rows() - 1));
        let pace =
            |(start, end): (&f32, &f32)| (end / start / self.pace as f32).clamp(MOST_PACE.recip(), MOST_PACE);
        self.axes.as_ref().map(|_| ends.map(pace).collect())
    }

    /// The rates of those shares at the network's time s. They multiply its outputs, which are then constant along a line.
    pub fn axis_speeds(&self, s: f32) -> Option<Vec<f32>> {
        Some(self.axis_paces()?.into_iter().map(|pace| pace / (1.0 - s + pace * s).powi(2)).collect())
    }

    /// The means and the scales at these times, each [times, dimension]: cubic between the nodes,
    /// with a scale kept above half of the smaller of its two neighbours.
    pub fn at(&self, times: &[f64]) -> [Vec<f32>; 2] {
        let (steps, mut means, mut scales) = (self.means.rows() - 1, Vec::new(), Vec::new());
        for &time in times {
            let (stencil, left) =
                (stencil(steps, time as f32), ((time * steps as f64) as usize).min(steps - 1));
            let value = |table: &Array, column: usize| {
                let at = |node: usize| f64::from(table.row(stencil.first + node)[column]);
                let rise =
                    (1..stencil.nodes).map(|node| f64::from(stencil.weights[node]) * (at(node) - at(0)));
                (at(0) + rise.sum::<f64>()) as f32
            };
            for column in 0..self.dimension() {
                let least = self.scales.row(left)[column].min(self.scales.row(left + 1)[column]) / 2.0;
                means.push(value(&self.means, column));
                scales.push(value(&self.scales, column).max(least));
            }
        }
        [means, scales]
    }

    /// How fast the means and the scales change at this time.
    pub fn rates(&self, time: f64) -> [Vec<f32>; 2] {
        let stencil = stencil(self.means.rows() - 1, time as f32);
        [&self.means, &self.scales].map(|table| {
            let rate = |column: usize| {
                let at = |node: usize| table.row(stencil.first + node)[column];
                (1..stencil.nodes).map(|node| stencil.slopes[node] * (at(node) - at(0))).sum::<f32>()
            };
            (0..self.dimension()).map(rate).collect()
        })
    }

    /// Whether `fresh` is so far from this frame that the network had better start from it.
    pub fn is_far_from(&self, fresh: &Frame) -> bool {
        let own = self.means.values.iter().zip(&self.scales.values);
        let others = fresh.means.values.iter().zip(&fresh.scales.values);
        self.means.shape != fresh.means.shape
            || own.zip(others).any(|((mean, scale), (new_mean, new_scale))| {
                (mean - new_mean).abs() > scale.max(*new_scale) || (scale / new_scale).ln().abs() > 0.7
            })
    }
}
