//! The multilayer perceptron: y = x · weight + bias in each layer, with an activation between layers.

use super::{Gradients, Initial, Model, Parameter, Pass};
use crate::device::{Activation, Product, Span, SpanMut};

pub struct Mlp {
    layers: Vec<Dense>,
    widths: Vec<usize>,
    activation: Activation,
    /// The sum and the largest of all layers' widths, without the input's.
    total_width: usize,
    widest: usize,
}

#[derive(Clone, Copy)]
struct Dense {
    inputs: usize,
    outputs: usize,
    /// Where its weight, and then its bias, lie among the parameters.
    offset: usize,
    /// The sum of the widths of the layers before it.
    before: usize,
}

impl Mlp {
    pub fn new(inputs: usize, hidden: &[usize], outputs: usize, activation: Activation) -> Self {
        let widths = [&[inputs], hidden, &[outputs]].concat();
        let (mut layers, mut offset, mut before) = (Vec::new(), 0, 0);
        for pair in widths.windows(2) {
            layers.push(Dense { inputs: pair[0], outputs: pair[1], offset, before });
            offset += (pair[0] + 1) * pair[1];
            before += pair[1];
        }
        Self {
            layers,
            activation,
            total_width: before,
            widest: widths[1..].iter().copied().max().unwrap_or(0),
            widths,
        }
    }
}

impl Dense {
    fn weight_and_bias(self, all: Span) -> (Span, Span) {
        let count = self.inputs * self.outputs;
        (all.part(self.offset, count), all.part(self.offset + count, self.outputs))
    }

    /// Its input, given the outputs of the layers so far.
    fn input<'a>(self, pass: Pass<'a>, outputs: Span<'a>) -> Span<'a> {
        match self.before {
            0 => pass.input,
            before => outputs.skip(pass.rows * (before - self.inputs)),
        }
    }
}

/// The workspace holds every layer's output, every layer's slopes, and two gradients that take turns.
impl Model for Mlp {
    fn inputs(&self) -> usize {
        self.layers[0].inputs
    }

    fn outputs(&self) -> usize {
        self.layers[self.layers.len() - 1].outputs
    }

    fn parameters(&self) -> Vec<Parameter> {
        let each = self.layers.iter().enumerate().flat_map(|(index, layer)| {
            let scale = (layer.inputs as f32).sqrt().recip();
            // Hidden layers keep the variance of their input; the output starts small.
            let gain = if index + 1 < self.layers.len() { 2.0 } else { 0.1 };
            [("weight", vec![layer.inputs, layer.outputs], gain), ("bias", vec![layer.outputs], gain / 2.0)]
                .map(|(name, shape, gain)| Parameter {
                    name: format!("layers.{index}.{name}"),
                    shape,
                    initial: Initial::Uniform(gain * scale),
                })
        });
        each.collect()
    }

    fn workspace(&self, rows: usize) -> usize {
        2 * rows * (self.total_width + self.widest)
    }

    fn flops(&self) -> f64 {
        self.layers.iter().map(|layer| 2.0 * layer.inputs as f64 * layer.outputs as f64).sum()
    }

    fn as_perceptron(&self) -> Option<(&[usize], Activation)> {
        Some((&self.widths, self.activation))
    }

    fn forward(&self, pass: Pass, workspace: SpanMut, mut output: SpanMut) {
        let (rows, device) = (pass.rows, pass.device);
        let (mut outputs, mut slopes) = workspace.split(rows * self.total_width);
        for (index, layer) in self.layers.iter().enumerate() {
            let (weight, bias) = layer.weight_and_bias(pass.weights);
            let (len, is_last) = (rows * layer.outputs, index + 1 == self.layers.len());
            let (earlier, rest) = outputs.lend().split(rows * layer.before);
            let mut values = if is_last { output.part(0, len) } else { rest.into_part(0, len) };
            let product = Product::of_network(rows, layer.outputs, layer.inputs);
            device.matmul(product, layer.input(pass, earlier.span()), weight, values.lend());
            let slopes = (pass.for_backward && !is_last).then(|| slopes.part(rows * layer.before, len));
            let activation = if is_last { Activation::Identity } else { self.activation };
            device.activate(activation, layer.outputs, Some(bias), values, slopes);
        }
    }

    fn backward(&self, pass: Pass, workspace: SpanMut, output_gradient: Span, mut gradients: Gradients) {
        let (rows, device) = (pass.rows, pass.device);
        let (kept, turns) = workspace.split(2 * rows * self.total_width);
        let (outputs, slopes) = (kept.span(), kept.span().skip(rows * self.total_width));
        let (mut current, mut next) = turns.split(rows * self.widest);
        device.copy(output_gradient.part(0, rows * self.outputs()), current.lend());
        for (index, layer) in self.layers.iter().enumerate().rev() {
            let mut gradient = current.part(0, rows * layer.outputs);
            let slopes = (index + 1 < self.layers.len()).then(|| slopes.skip(rows * layer.before));
            let own = gradients
                .weights
                .as_mut()
                .map(|all| all.part(layer.offset, (layer.inputs + 1) * layer.outputs));
            let (weight_gradient, bias_gradient) =
                own.map(|own| own.split(layer.inputs * layer.outputs)).unzip();
            device.activate_backward(layer.outputs, slopes, gradient.lend(), bias_gradient);
            if let Some(weight_gradient) = weight_gradient {
                let product =
                    Product::of_network(layer.inputs, layer.outputs, rows).a_transposed().accumulating();
                device.matmul(product, layer.input(pass, outputs), gradient.span(), weight_gradient);
            }
            let into =
                if index > 0 { Some(next.lend()) } else { gradients.input.as_mut().map(SpanMut::lend) };
            if let Some(into) = into {
                let product = Product::of_network(rows, layer.inputs, layer.outputs).b_transposed();
                device.matmul(product, gradient.span(), layer.weight_and_bias(pass.weights).0, into);
            }
            (current, next) = (next, current);
        }
    }
}
