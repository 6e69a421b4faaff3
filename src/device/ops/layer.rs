//! Whole layers on images. Each is a few of the other operations, which a device may fuse into fewer passes.

use super::{Activation, GroupNorm, ImageOps, MemoryOps, TrainerOps, Window};
use crate::device::{Span, SpanMut};

#[derive(Clone, Copy)]
pub struct ConvolutionLayer<'a> {
    pub window: Window,
    /// It goes from the window's output to its input.
    pub transposed: bool,
    pub images: usize,
    pub weights: Span<'a>,
    pub bias: Span<'a>,
    pub activation: Activation,
}

pub trait LayerOps: MemoryOps + TrainerOps + ImageOps {
    /// to = activation(the convolution of from + bias). `slopes` receives the activation's derivative.
    fn convolution_layer(
        &self,
        layer: ConvolutionLayer,
        from: Span,
        mut to: SpanMut,
        slopes: Option<SpanMut>,
    ) {
        let ConvolutionLayer { window, transposed, images, weights, bias, activation } = layer;
        self.fill(0.0, to.lend());
        match transposed {
            true => self.convolve_transposed(window, images, from, weights, to.lend()),
            false => self.convolve(window, images, from, weights, to.lend()),
        }
        self.activate(activation, bias.len(), Some(bias), to, slopes);
    }

    /// `group_norm`, and then the activation. `notes` is as long as the output, for a backward pass to read.
    fn norm_layer(
        &self,
        norm: GroupNorm,
        activation: Activation,
        mut output: SpanMut,
        statistics: SpanMut,
        notes: Option<SpanMut>,
    ) {
        self.group_norm(norm, output.lend(), statistics);
        self.activate(activation, norm.shape.width, None, output, notes);
    }

    /// As `group_norm_backward`, after `norm_layer`. It may overwrite `gradient`.
    fn norm_layer_backward(
        &self,
        norm: GroupNorm,
        _activation: Activation,
        [statistics, notes]: [Span; 2],
        mut gradient: SpanMut,
        input_gradient: SpanMut,
        weight_gradients: SpanMut,
    ) {
        self.activate_backward(norm.shape.width, Some(notes), gradient.lend(), None);
        self.group_norm_backward(norm, statistics, gradient.span(), input_gradient, weight_gradients);
    }
}
