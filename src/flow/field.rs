//! A learned velocity field, whole and on the host, so that any device can use it.

use super::{Flow, Frame, Integrator};
use crate::base::{Array, Error, Result, bad_input, failed};
use crate::device::{Device, Stack};
use crate::game::Reference;
use crate::nn::{Architecture, Evaluator};

#[derive(Clone, Debug, PartialEq)]
pub struct VelocityField {
    pub architecture: Architecture,
    pub weights: Vec<f32>,
    pub frame: Frame,
    pub integrator: Integrator,
    /// The integrator's steps from time 0 to 1.
    pub steps: usize,
    /// Where the density is known, if it is anywhere.
    pub reference: Option<Reference>,
    /// The names of the coordinates in the files of the starts and of the target, where those have any.
    pub columns: [Vec<String>; 2],
    /// The game's own time at the field's time 1.
    pub horizon: f64,
}

impl VelocityField {
    pub fn check_points(&self, points: &Array) -> Result<()> {
        match (points.width(), self.frame.dimension()) {
            (found, wanted) if found == wanted && points.shape.len() == 2 => Ok(()),
            (found, wanted) => Err(bad_input!(
                "the points have {found} coordinates each, and the velocity field moves points of {wanted}; give one point to a row"
            )),
        }
    }

    /// Where points that are here at time `from` are at time `to`.
    pub fn carry(&self, device: &Device, points: &Array, from: f64, to: f64) -> Result<Array> {
        self.check_points(points)?;
        if from == to || points.rows() == 0 {
            return Ok(points.clone());
        }
        let shape = Stack { slices: 2, rows: points.rows(), width: points.width() };
        let mut flow = self.flow(device, shape)?;
        let mut positions = device.allocate(shape.len())?;
        device.upload(&points.values, positions.span_mut());
        flow.carry(
            device.buffer_from(&self.weights)?.span(),
            &self.frame,
            &[from, to],
            positions.span_mut(),
            None,
        );
        let moved = device.to_vec(positions.span().skip(shape.slice_len()))?;
        match moved.iter().position(|value| !value.is_finite()) {
            None => Ok(Array::new(points.shape.clone(), moved)),
            Some(index) => Err(Self::overflow(index / shape.width)),
        }
    }

    /// dx/dt in the game's own time, at points that are here at the field's `time`.
    pub fn velocities(&self, device: &Device, points: &Array, time: f64) -> Result<Array> {
        self.check_points(points)?;
        let (frame, width) = (&self.frame, points.width());
        let ([means, scales], [drifts, growths]) = (frame.at(&[time]), frame.rates(time));
        let (paced, pace) = (frame.paced(time), frame.pace / (1.0 - time + frame.pace * time).powi(2));
        let speeds = frame.axis_speeds(paced as f32).unwrap_or_else(|| vec![1.0; width]);
        let gains = Vec::from_iter(
            scales.iter().zip(speeds).map(|(scale, speed)| scale * speed * (frame.gain * pace) as f32),
        );
        let turn = |values: &[f32], is_back: bool| -> Vec<f32> {
            let Some(axes) = &frame.axes else { return values.to_vec() };
            let entry = |i: usize, j: usize| axes.values[if is_back { j * width + i } else { i * width + j }];
            let item = |point: &[f32], j: usize| (0..width).map(|i| point[i] * entry(i, j)).sum::<f32>();
            values.chunks(width).flat_map(|point| (0..width).map(move |j| item(point, j))).collect()
        };
        let capacity = points.rows().clamp(1, 4096);
        let mut network = Evaluator::new(device, self.architecture.velocity(width)?, capacity, false)?;
        let (weights, mut found) =
            (device.buffer_from(&self.weights)?, Vec::with_capacity(points.values.len()));
        for block in points.values.chunks(capacity * width) {
            let mut inputs = Vec::with_capacity(block.len() / width * (width + 1));
            for point in turn(block, false).chunks(width) {
                inputs.extend((0..width).map(|i| (point[i] - means[i]) / scales[i]));
                inputs.push(frame.clock[0] * paced as f32 + frame.clock[1]);
            }
            device.upload(&inputs, network.input.span_mut());
            network.forward(weights.span(), block.len() / width, false);
            let mut rates = device.to_vec(network.output.part(0, block.len()))?;
            for (rate, z) in rates.chunks_mut(width).zip(inputs.chunks(width + 1)) {
                (0..width).for_each(|i| {
                    rate[i] = (drifts[i] + growths[i] * z[i] + gains[i] * rate[i]) / self.horizon as f32
                });
            }
            found.extend(turn(&rates, true));
        }
        match found.iter().position(|value| !value.is_finite()) {
            None => Ok(Array::new(points.shape.clone(), found)),
            Some(index) => Err(Self::overflow(index / width)),
        }
    }

    pub fn flow(&self, device: &Device, shape: Stack) -> Result<Flow> {
        Flow::new(device, self.architecture.velocity(shape.width)?, shape, self.integrator, self.steps)?
            .for_frame(&self.frame)
    }

    pub fn overflow(row: usize) -> Error {
        let point = row + 1;
        failed!(
            "the flow of point {point} overflowed: it lies too far from the points that the field was trained on"
        )
    }
}
