//! A learned velocity field, whole and on the host, so that any device can use it.

use super::{Flow, Frame, Integrator};
use crate::base::{Array, Error, Result, bad_input, failed};
use crate::device::{Device, Stack};
use crate::game::Reference;
use crate::nn::Architecture;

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
