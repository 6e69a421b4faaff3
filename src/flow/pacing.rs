//! Moving a batch of points on lines to where each axis's own pace has taken them.

use super::Frame;
use crate::base::Result;
use crate::device::{Buffer, Cloud, Device, Program, Role, Shared, Span, SpanMut, Stack, Write};
use crate::formula::{Graph, Source, Tape};

pub struct Pacing {
    device: Device,
    program: Program,
    /// The frame's gain, its clock, and each axis's pace.
    constants: Buffer,
    /// The network's inputs, had every axis the frame's own pace. The caller fills it.
    pub even: Buffer,
}

impl Pacing {
    pub fn new(device: &Device, rows: usize, width: usize) -> Result<Self> {
        let mut graph = Graph::default();
        let (mut inputs, moves) = (graph.inputs(Source::X, width + 1), graph.inputs(Source::Y, width));
        let constants = graph.inputs(Source::Shared, 3 + width);
        let (elapsed, one) = (graph.subtract(inputs[width], constants[2]), graph.constant(1.0));
        let s = graph.divide(elapsed, constants[1]);
        let left = graph.subtract(one, s);
        for axis in 0..width {
            let covered = graph.multiply(constants[3 + axis], s);
            let whole = graph.add(left, covered);
            let share = graph.divide(covered, whole);
            let (lead, way) = (graph.subtract(share, s), graph.multiply(constants[0], moves[axis]));
            let shift = graph.multiply(lead, way);
            inputs[axis] = graph.add(inputs[axis], shift);
        }
        Ok(Self {
            device: device.clone(),
            program: device.compile(&Tape::new(&graph, &inputs), Role::Map)?,
            constants: device.allocate(3 + width)?,
            even: device.allocate(rows * (width + 1))?,
        })
    }

    /// `moves` are the whole lines, in units of the frame's gain.
    pub fn apply(&mut self, frame: &Frame, rows: usize, moves: Span, inputs: SpanMut) {
        let (width, paces) = (frame.dimension(), frame.axis_paces().unwrap_or_default());
        let constants = [&[frame.gain as f32][..], &frame.clock, &paces].concat();
        self.device.upload(&constants, self.constants.span_mut());
        self.device.map_points(
            &self.program,
            Cloud { shape: Stack::flat(rows, width + 1), points: self.even.span() },
            Some(Cloud { shape: Stack::flat(rows, width), points: moves }),
            Shared { width: constants.len(), values: self.constants.span() },
            Write::Replace,
            inputs,
        );
    }
}
