//! The layers of a network, one to a file. Each file adds its layer's methods to `Builder`.

mod attention;
mod channels;
mod convolution;
mod draw;
mod group_norm;
mod join;
mod pool;
mod softmax;
mod sum;
#[cfg(test)]
mod tests;
mod upsample;

pub use convolution::Filter;

use crate::device::{Backend, Span, SpanMut};

/// What both passes of a layer read. Every span has its exact length.
#[derive(Clone, Copy)]
pub struct Operands<'a> {
    pub device: &'a dyn Backend,
    pub rows: usize,
    /// The layer's own parameters.
    pub weights: Span<'a>,
    /// The second is empty in a layer with one input.
    pub inputs: [Span<'a>; 2],
    pub for_backward: bool,
}

pub struct Backward<'a> {
    /// What the forward pass left.
    pub output: Span<'a>,
    pub notes: SpanMut<'a>,
    /// The gradient in the output, which the layer may overwrite.
    pub gradient: SpanMut<'a>,
    /// The gradients that are wanted. The layer adds to them.
    pub weights: Option<SpanMut<'a>>,
    pub inputs: [Option<SpanMut<'a>>; 2],
}

pub trait Layer: Send + Sync {
    /// The working memory of one row, which lasts from the forward pass to the backward pass.
    fn notes(&self, _for_backward: bool) -> usize {
        0
    }

    /// The operations of its matrix products on one row, padding included, as PyTorch counts them.
    fn flops(&self) -> f64 {
        0.0
    }

    fn forward(&self, operands: Operands, output: SpanMut, notes: SpanMut);

    fn backward(&self, operands: Operands, backward: Backward);
}
