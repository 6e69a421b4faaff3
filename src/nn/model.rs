//! What every network provides: its shape, and its forward and backward passes.

use crate::device::random::Key;
use crate::device::{Activation, Backend, Span, SpanMut};

/// How a parameter starts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Initial {
    Constant(f32),
    /// Uniform between minus and plus this bound.
    Uniform(f32),
}

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Initialisation {
    /// Each layer's own bounds, which keep the variance of its input.
    He,
    /// Weights and biases within ±1 / √(the inputs of one output).
    PyTorch,
}

#[derive(Clone, Debug)]
pub struct Parameter {
    pub name: String,
    pub shape: Vec<usize>,
    pub initial: Initial,
}

impl Parameter {
    pub(super) fn of(layer: &str, part: &str, shape: &[usize], initial: Initial) -> Self {
        Self { name: format!("{layer}.{part}"), shape: shape.to_vec(), initial }
    }

    pub fn len(&self) -> usize {
        self.shape.iter().product()
    }
}

/// What both passes over a batch read.
#[derive(Clone, Copy)]
pub struct Pass<'a> {
    pub device: &'a dyn Backend,
    /// All parameters, one after another.
    pub weights: Span<'a>,
    pub rows: usize,
    /// [rows, inputs]
    pub input: Span<'a>,
    /// A backward pass may follow, so the forward pass keeps what that needs.
    pub for_backward: bool,
}

/// The gradients that a backward pass is asked for.
pub struct Gradients<'a> {
    /// Added to.
    pub weights: Option<SpanMut<'a>>,
    /// Overwritten: [rows, inputs].
    pub input: Option<SpanMut<'a>>,
}

/// A function of rows of numbers, each row on its own. It owns no memory.
pub trait Model: Send + Sync {
    fn inputs(&self) -> usize;

    fn outputs(&self) -> usize;

    fn parameters(&self) -> Vec<Parameter>;

    /// The working memory, in values, for up to `rows` rows.
    fn workspace(&self, rows: usize) -> usize;

    /// The floating-point operations of a forward pass on one row.
    fn flops(&self) -> f64;

    fn forward(&self, pass: Pass, workspace: SpanMut, output: SpanMut);

    /// Follows a forward pass with the same workspace. It may be repeated with other output gradients.
    fn backward(&self, pass: Pass, workspace: SpanMut, output_gradient: Span, gradients: Gradients);

    /// The widths of a perceptron's input and layers, and its activation.
    fn as_perceptron(&self) -> Option<(&[usize], Activation)> {
        None
    }
}

impl dyn Model {
    pub fn weight_count(&self) -> usize {
        self.parameters().iter().map(Parameter::len).sum()
    }

    pub fn initialise(&self, device: &dyn Backend, scheme: Initialisation, key: Key, mut weights: SpanMut) {
        let mut fan_in = 1;
        for (index, parameter) in self.parameters().iter().enumerate() {
            let mut values;
            (values, weights) = weights.split(parameter.len());
            // A bias follows its weights. PyTorch counts a transposed convolution's outputs, as this shape does.
            if let [inputs @ .., _] = &parameter.shape[..]
                && !inputs.is_empty()
            {
                fan_in = inputs.iter().product::<usize>();
            }
            match parameter.initial {
                Initial::Constant(value) => device.fill(value, values),
                Initial::Uniform(own) => {
                    let bound =
                        if scheme == Initialisation::He { own } else { (fan_in as f32).sqrt().recip() };
                    device.uniform(key.at(index), values.lend());
                    device.scale_and_shift(2.0 * bound, -bound, values);
                }
            }
        }
    }
}
