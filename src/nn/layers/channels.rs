//! Some of the channels of an image.

use super::{Backward, Layer, Operands};
use crate::device::{Block, ImageShape, SpanMut};
use crate::nn::{Builder, Node};

impl Builder {
    pub fn channels(&mut self, input: Node, first: usize, count: usize) -> Node {
        assert!(first + count <= input.shape.channels);
        let layer = Channels { of: input.shape, first, count };
        self.push(layer, &[input], input.shape.with_channels(count), vec![])
    }

    /// The two images that each row of `input` holds, one after the other.
    pub fn split(&mut self, input: Node, [first, second]: [ImageShape; 2]) -> [Node; 2] {
        [(0, first), (first.len(), second)]
            .map(|(start, shape)| self.channels(input.flattened(), start, shape.len()).reshaped(shape))
    }
}

pub struct Channels {
    pub of: ImageShape,
    pub first: usize,
    pub count: usize,
}

impl Channels {
    /// These channels of a batch, on their own.
    pub fn block(&self, images: usize) -> Block {
        Block::rows(images * self.of.pixels(), self.count)
    }
}

impl Layer for Channels {
    fn forward(&self, operands: Operands, output: SpanMut, _: SpanMut) {
        let block = self.block(operands.rows).reading_every(self.of.channels);
        operands.device.copy_block(block, operands.inputs[0].skip(self.first), output);
    }

    fn backward(&self, operands: Operands, backward: Backward) {
        if let [Some(by_input), _] = backward.inputs {
            let block = self.block(operands.rows).writing_every(self.of.channels);
            operands.device.add_block(block, backward.gradient.span(), by_input.split(self.first).1);
        }
    }
}
