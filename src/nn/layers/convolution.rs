//! A convolution or its transpose, with a bias and an activation. A dense layer is one on a single pixel.

use super::{Backward, Layer, Operands};
use crate::device::{Activation, ConvolutionLayer, ImageShape, SpanMut, Window};
use crate::nn::{Builder, Initial, Node, Parameter};

#[derive(Clone, Copy, Debug)]
pub struct Filter {
    /// Of the layer's result.
    pub channels: usize,
    pub size: [usize; 2],
    pub stride: usize,
    /// Above and to the left, then below and to the right.
    pub padding: [[usize; 2]; 2],
    pub activation: Activation,
    /// Scales the first weights, which otherwise keep the variance of the input.
    pub gain: f32,
}

impl Filter {
    /// Padded so that at stride 1 the image keeps its size.
    pub fn new(channels: usize, size: [usize; 2]) -> Self {
        let padding = [size.map(|size| (size - 1) / 2); 2];
        Self { channels, size, stride: 1, padding, activation: Activation::Identity, gain: 1.0 }
    }

    pub fn square(channels: usize, size: usize) -> Self {
        Self::new(channels, [size; 2])
    }

    pub fn strided(self, stride: usize) -> Self {
        Self { stride, ..self }
    }

    pub fn padded(self, before: usize, after: usize) -> Self {
        Self { padding: [[before; 2], [after; 2]], ..self }
    }

    pub fn then(self, activation: Activation) -> Self {
        Self { activation, ..self }
    }

    pub fn with_gain(self, gain: f32) -> Self {
        Self { gain, ..self }
    }

    pub(super) fn window(self, input: ImageShape) -> Window {
        let Self { channels, size, stride, padding: [before, after], .. } = self;
        let along = |axis: usize, len: usize| (len + before[axis] + after[axis] - size[axis]) / stride + 1;
        let output = ImageShape::new(along(0, input.height), along(1, input.width), channels);
        Window { input, output, size, stride, padding: before }
    }
}

impl Builder {
    pub fn convolve(&mut self, name: &str, input: Node, filter: Filter) -> Node {
        let window = filter.window(input.shape);
        self.convolution(name, input, Convolution { filter, window, transposed: false })
    }

    /// The result has the height and width of `like`, which a stride leaves ambiguous.
    pub fn convolve_transposed(&mut self, name: &str, input: Node, filter: Filter, like: ImageShape) -> Node {
        let window = Window { output: input.shape, ..filter.window(like.with_channels(filter.channels)) };
        self.convolution(name, input, Convolution { filter, window, transposed: true })
    }

    fn convolution(&mut self, name: &str, input: Node, layer: Convolution) -> Node {
        let Convolution { filter, window, transposed } = layer;
        let taps = window.taps() as f32 / if transposed { window.stride.pow(2) as f32 } else { 1.0 };
        let scale = filter.gain / (taps * input.shape.channels as f32).sqrt();
        // A rectifier passes half of the variance (He et al., 2015).
        let spread: f32 =
            if matches!(filter.activation, Activation::Relu | Activation::Silu) { 6.0 } else { 3.0 };
        let shape = [window.size[0], window.size[1], window.input.channels, window.output.channels];
        let weight = Parameter::of(name, "weight", &shape, Initial::Uniform(spread.sqrt() * scale));
        let bias = Parameter::of(name, "bias", &[filter.channels], Initial::Uniform(scale));
        self.push(layer, &[input], layer.result(), vec![weight, bias])
    }
}

#[derive(Clone, Copy)]
struct Convolution {
    filter: Filter,
    window: Window,
    /// The layer goes from the window's output to its input.
    transposed: bool,
}

impl Convolution {
    fn result(self) -> ImageShape {
        if self.transposed { self.window.input } else { self.window.output }
    }

    fn has_slopes(self) -> bool {
        self.filter.activation != Activation::Identity
    }
}

impl Layer for Convolution {
    fn notes(&self, for_backward: bool) -> usize {
        if for_backward && self.has_slopes() { self.result().len() } else { 0 }
    }

    fn flops(&self) -> f64 {
        2.0 * self.window.output.pixels() as f64 * self.window.weight_count() as f64
    }

    fn forward(&self, operands: Operands, output: SpanMut, notes: SpanMut) {
        let (Self { window, transposed, filter }, Operands { device, rows, weights, .. }) = (*self, operands);
        let (bias, activation) = (weights.skip(window.weight_count()), filter.activation);
        let layer = ConvolutionLayer { window, transposed, images: rows, weights, bias, activation };
        let slopes = (operands.for_backward && self.has_slopes()).then_some(notes);
        device.convolution_layer(layer, operands.inputs[0], output, slopes);
    }

    fn backward(&self, operands: Operands, backward: Backward) {
        let Operands { device, rows, inputs: [input, _], .. } = operands;
        let Backward { notes, mut gradient, weights, inputs: [by_input, _], .. } = backward;
        let (by_weight, by_bias) = weights.map(|own| own.split(self.window.weight_count())).unzip();
        let slopes = self.has_slopes().then(|| notes.span());
        device.activate_backward(self.result().channels, slopes, gradient.lend(), by_bias);
        if let Some(by_weight) = by_weight {
            let (input, output) =
                if self.transposed { (gradient.span(), input) } else { (input, gradient.span()) };
            device.convolution_gradient(self.window, rows, input, output, by_weight);
        }
        match by_input {
            Some(to) if self.transposed => {
                device.convolve(self.window, rows, gradient.span(), operands.weights, to)
            }
            Some(to) => device.convolve_transposed(self.window, rows, gradient.span(), operands.weights, to),
            None => {}
        }
    }
}
