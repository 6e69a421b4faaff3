//! Activations, losses and the optimiser.

use crate::device::{Span, SpanMut};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Activation {
    Identity,
    Relu,
    Silu,
    Tanh,
}

/// A loss on a network's outputs.
#[derive(Clone, Copy)]
pub enum Loss<'a> {
    /// scale · Σ (output − target)²
    Squared { targets: Span<'a>, scale: f32 },
    /// The mean logistic loss of logits whose first half has the label 1, and second half 0.
    Logistic,
    /// −mean(first half) + weight · ln mean exp(second half / weight): the dual form of weight · KL.
    /// Its value stays accurate when the weight is far larger than the outputs.
    Dual { weight: f32 },
}

/// One update of Adam:
/// g = gradient · min(1, clip / |gradient|), m = β₁ m + (1 − β₁) g, v = β₂ v + (1 − β₂) g²,
/// weights −= rate · m / (√v + epsilon), average += averaging · (weights − average).
///
/// The caller folds the corrections for bias into `rate` and `epsilon`.
#[derive(Clone, Copy)]
pub struct AdamUpdate<'a> {
    pub rate: f32,
    pub betas: [f32; 2],
    pub epsilon: f32,
    /// The largest length of the gradient, and a span that holds its squared length.
    pub clip: Option<(f32, Span<'a>)>,
    pub averaging: f32,
}

pub struct AdamState<'a> {
    pub weights: SpanMut<'a>,
    pub first_moments: SpanMut<'a>,
    pub second_moments: SpanMut<'a>,
    pub average: Option<SpanMut<'a>>,
}

/// The loss scale · Σ (output − target)² of a perceptron, over `rows` rows.
#[derive(Clone, Copy)]
pub struct Regression<'a> {
    /// Of the input, of the hidden layers and of the output.
    pub widths: &'a [usize],
    pub activation: Activation,
    /// For each layer, [inputs + 1, outputs], with the bias last.
    pub weights: Span<'a>,
    pub rows: usize,
    pub input: Span<'a>,
    pub targets: Span<'a>,
    pub scale: f32,
}

pub trait TrainerOps {
    /// values = activation(values + bias), for rows of `width`. `slopes` receives the activation's derivative.
    fn activate(
        &self,
        activation: Activation,
        width: usize,
        bias: Option<Span>,
        values: SpanMut,
        slopes: Option<SpanMut>,
    );

    /// gradient ∘= slopes, then bias_gradient += the sums of its columns, for rows of `width`.
    fn activate_backward(
        &self,
        width: usize,
        slopes: Option<Span>,
        gradient: SpanMut,
        bias_gradient: Option<SpanMut>,
    );

    /// Writes the loss's gradient with respect to all of `outputs`, and adds its value to total[0].
    fn loss(&self, loss: Loss, outputs: Span, gradient: SpanMut, total: SpanMut);

    /// Adds the loss to total[0], and its gradient in the weights to `gradient`, if the device has a quicker way than one
    /// layer after another. Returns whether it had.
    fn regress_perceptron(&self, _work: Regression, _gradient: SpanMut, _total: SpanMut) -> bool {
        false
    }

    fn adam(&self, update: AdamUpdate, gradient: Span, state: AdamState);
}
