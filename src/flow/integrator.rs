//! Carrying points along a velocity field, forward or backward, by Euler's method or RK4.

use super::Frame;
use crate::base::Result;
use crate::device::{Buffer, Device, Direction, Product, Span, SpanMut, Stack, Stage};
use crate::nn::{Evaluator, Model};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// The points that move together: few enough for a processor's caches, or enough to fill a GPU.
const CPU_ROWS: usize = 4096;
const GPU_VALUES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Integrator {
    Euler,
    Rk4,
}

impl Integrator {
    /// Each stage's time within the step, which is also how far the last slope is followed to reach it, and its weight.
    pub fn tableau(self) -> &'static [(f64, f64)] {
        match self {
            Self::Euler => &[(0.0, 1.0)],
            Self::Rk4 => &[(0.0, 1.0 / 6.0), (0.5, 1.0 / 3.0), (0.5, 1.0 / 3.0), (1.0, 1.0 / 6.0)],
        }
    }

    pub fn stages(self) -> usize {
        self.tableau().len()
    }
}

/// Sees the network after each evaluation, ready for a backward pass: with the first row and the number of
/// rows at hand, and the weight of each of its outputs in the step.
pub type Watcher<'a> = &'a mut dyn FnMut(&mut Evaluator, usize, usize, &[f32]);

/// The memory to integrate a field, and how to do it.
pub struct Flow {
    device: Device,
    pub integrator: Integrator,
    /// The steps from time 0 to 1.
    pub steps: usize,
    network: Evaluator,
    state: Buffer,
    next: Buffer,
    /// The frame at each time asked for.
    means: Buffer,
    scales: Buffer,
    axes: Option<Buffer>,
    /// Zeros, and the axes' speeds at one time.
    speeds: [Buffer; 2],
}

impl Flow {
    /// For trajectories of up to `shape`.
    pub fn new(
        device: &Device,
        model: Arc<dyn Model>,
        shape: Stack,
        integrator: Integrator,
        steps: usize,
    ) -> Result<Self> {
        let most = if device.rows_per_thread().is_some() {
            CPU_ROWS
        } else {
            CPU_ROWS.max(GPU_VALUES / shape.width)
        };
        let rows = shape.rows.clamp(1, most);
        Ok(Self {
            device: device.clone(),
            integrator,
            steps,
            network: Evaluator::new(device, model, rows, false)?,
            state: device.allocate(rows * shape.width)?,
            next: device.allocate(rows * shape.width)?,
            means: device.allocate(shape.slices * shape.width)?,
            scales: device.allocate(shape.slices * shape.width)?,
            axes: None,
            speeds: [device.allocate(shape.width)?, device.allocate(shape.width)?],
        })
    }

    /// Makes room for the frame's axes, if it has any.
    pub fn for_frame(self, frame: &Frame) -> Result<Self> {
        Ok(Self {
            axes: frame.axes.as_ref().map(|axes| self.device.allocate(axes.values.len())).transpose()?,
            ..self
        })
    }

    /// Fills the later slices of `positions`, which is [times, rows, dimension], from the first.
    pub fn carry(
        &mut self,
        weights: Span,
        frame: &Frame,
        times: &[f64],
        mut positions: SpanMut,
        mut watcher: Option<Watcher>,
    ) {
        let (device, width) = (self.device.clone(), frame.dimension());
        let rows = positions.len() / (times.len() * width);
        let [means, scales] = frame.at(times);
        device.upload(&means, self.means.span_mut());
        device.upload(&scales, self.scales.span_mut());
        if let Some((axes, room)) = frame.axes.as_ref().zip(self.axes.as_mut()) {
            device.upload(&axes.values, room.span_mut());
        }
        for first in (0..rows).step_by(self.network.capacity()) {
            let shape = Stack::flat(self.network.capacity().min(rows - first), width);
            let starts = positions.span().part(first * width, shape.len());
            match &self.axes {
                Some(axes) => device.matmul(
                    Product::new(shape.rows, width, width),
                    starts,
                    axes.span(),
                    self.state.span_mut(),
                ),
                None => device.copy(starts, self.state.span_mut()),
            }
            device.whiten(shape, [&self.means, &self.scales], self.state.span_mut());
            for (slice, pair) in (1..).zip(times.windows(2)) {
                let (from, to) = (frame.paced(pair[0]), frame.paced(pair[1]));
                let steps = ((to - from).abs() * self.steps as f64 - 1e-6).ceil().max(0.0);
                for step in 0..steps as usize {
                    let length = (to - from) / steps;
                    let watcher = watcher.as_mut().map(|watcher| (first, &mut **watcher as Watcher));
                    self.step(weights, frame, shape, [from + step as f64 * length, length], watcher);
                }
                device.copy(
                    self.state.part(0, shape.len()),
                    positions.part((slice * rows + first) * width, shape.len()),
                );
            }
        }
        let later = Stack { slices: times.len() - 1, rows, width };
        let (means, scales) = (self.means.span().skip(width), self.scales.span().skip(width));
        let mut moved = positions.split(rows * width).1;
        device.standardise(later, Direction::Backward, means, scales, moved.lend());
        let Some(axes) = &self.axes else { return };
        for first in (0..later.len()).step_by(self.state.len()) {
            let mut block = moved.part(first, self.state.len().min(later.len() - first));
            device.copy(block.span(), self.state.span_mut());
            device.matmul(
                Product::new(block.len() / width, width, width).b_transposed(),
                self.state.span(),
                axes.span(),
                block.lend(),
            );
        }
    }

    fn step(
        &mut self,
        weights: Span,
        frame: &Frame,
        shape: Stack,
        [time, length]: [f64; 2],
        mut watcher: Option<(usize, Watcher)>,
    ) {
        let (tableau, network) = (self.integrator.tableau(), &mut self.network);
        // Each call takes in one stage's slope, and sets out the next stage's input.
        for index in 0..=tableau.len() {
            let offset = tableau.get(index).map_or(0.0, |stage| stage.0);
            let weight = index.checked_sub(1).map(|done| tableau[done].1);
            let stage = Stage {
                advance: (offset * length * frame.gain) as f32,
                weight: (weight.unwrap_or(0.0) * length * frame.gain) as f32,
                time: frame.clock[0] * (time + offset * length) as f32 + frame.clock[1],
            };
            let slope = weight.map(|_| network.output.span());
            self.device.integrator_stage(
                shape,
                stage,
                self.state.span(),
                slope,
                self.next.span_mut(),
                network.input.span_mut(),
            );
            if let Some((_, weight)) = tableau.get(index) {
                network.forward(weights, shape.rows, watcher.is_some());
                let speeds = frame.axis_speeds((time + offset * length) as f32);
                if let Some((first, watcher)) = &mut watcher {
                    let mut weights = speeds.clone().unwrap_or_else(|| vec![1.0; shape.width]);
                    weights.iter_mut().for_each(|each| *each *= (weight * length * frame.gain) as f32);
                    watcher(network, *first, shape.rows, &weights);
                }
                if let Some(speeds) = speeds {
                    let [zeros, factors] = &mut self.speeds;
                    self.device.upload(&speeds, factors.span_mut());
                    self.device.standardise(
                        shape,
                        Direction::Backward,
                        zeros.span(),
                        factors.span(),
                        network.output.span_mut(),
                    );
                }
            }
        }
        std::mem::swap(&mut self.state, &mut self.next);
    }
}
