//! The channels of one image followed by those of another: a U-Net's skip connection.

use super::channels::Channels;
use super::{Backward, Layer, Operands};
use crate::device::SpanMut;
use crate::nn::{Builder, Node};

impl Builder {
    pub fn join(&mut self, first: Node, second: Node) -> Node {
        assert_eq!(first.shape.with_channels(0), second.shape.with_channels(0));
        let shape = first.shape.with_channels(first.shape.channels + second.shape.channels);
        let start = Channels { of: shape, first: 0, count: first.shape.channels };
        let rest = Channels { of: shape, first: start.count, count: second.shape.channels };
        self.push(Join([start, rest]), &[first, second], shape, vec![])
    }
}

/// Where each input lies in the result.
struct Join([Channels; 2]);

impl Layer for Join {
    fn forward(&self, operands: Operands, mut output: SpanMut, _: SpanMut) {
        for (part, input) in self.0.iter().zip(operands.inputs) {
            let block = part.block(operands.rows).writing_every(part.of.channels);
            operands.device.copy_block(block, input, output.lend().split(part.first).1);
        }
    }

    fn backward(&self, operands: Operands, backward: Backward) {
        for (part, by_input) in self.0.iter().zip(backward.inputs) {
            let Some(by_input) = by_input else { continue };
            let block = part.block(operands.rows).reading_every(part.of.channels);
            operands.device.add_block(block, backward.gradient.span().skip(part.first), by_input);
        }
    }
}
