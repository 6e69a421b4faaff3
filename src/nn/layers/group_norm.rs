//! Group normalisation, with an activation.

use super::{Backward, Layer, Operands};
use crate::device::{Activation, GroupNorm, ImageShape, SpanMut, Stack};
use crate::nn::{Builder, Initial, Node, Parameter};

impl Builder {
    /// `groups` must divide the channels.
    pub fn group_norm(
        &mut self,
        name: &str,
        input: Node,
        groups: usize,
        epsilon: f32,
        then: Activation,
    ) -> Node {
        let shape = input.shape;
        assert!(shape.channels.is_multiple_of(groups));
        let parameter = |part, value| Parameter::of(name, part, &[shape.channels], Initial::Constant(value));
        let layer = Normalisation { shape, groups, epsilon, activation: then };
        self.push(layer, &[input], shape, vec![parameter("weight", 1.0), parameter("bias", 0.0)])
    }
}

/// Its notes are the groups' statistics, the slopes, and each image's gradient in the weights.
struct Normalisation {
    shape: ImageShape,
    groups: usize,
    epsilon: f32,
    activation: Activation,
}

impl Normalisation {
    fn of<'a>(&self, operands: Operands<'a>) -> GroupNorm<'a> {
        GroupNorm {
            shape: Stack { slices: operands.rows, rows: self.shape.pixels(), width: self.shape.channels },
            groups: self.groups,
            epsilon: self.epsilon,
            weights: operands.weights,
            input: operands.inputs[0],
        }
    }
}

impl Layer for Normalisation {
    fn notes(&self, for_backward: bool) -> usize {
        2 * self.groups + if for_backward { self.shape.len() + 2 * self.shape.channels } else { 0 }
    }

    fn forward(&self, operands: Operands, output: SpanMut, notes: SpanMut) {
        let (statistics, rest) = notes.split(operands.rows * 2 * self.groups);
        let slopes = operands.for_backward.then(|| rest.into_part(0, output.len()));
        operands.device.norm_layer(self.of(operands), self.activation, output, statistics, slopes);
    }

    fn backward(&self, operands: Operands, backward: Backward) {
        let (device, norm, channels) = (operands.device, self.of(operands), self.shape.channels);
        let Backward { notes, gradient, weights, inputs: [by_input, _], .. } = backward;
        let by_input = by_input.expect("a normalisation follows a layer with weights");
        let (statistics, rest) = notes.split(operands.rows * 2 * self.groups);
        let (slopes, mut by_image) = rest.split(gradient.len());
        let notes = [statistics.span(), slopes.span()];
        device.norm_layer_backward(norm, self.activation, notes, gradient, by_input, by_image.lend());
        if weights.is_some() {
            device.activate_backward(2 * channels, None, by_image, weights);
        }
    }
}
