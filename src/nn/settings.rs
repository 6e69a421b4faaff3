//! The options that describe a network and its training.

use super::{Architecture, Initialisation, Optimiser, Schedule, Training};
use crate::base::{Result, bad_input};
use crate::device::{Activation, ImageShape};
use crate::options::read::{at_least, between, decay, list, not_negative, one_of, positive, some};
use crate::options::schema;
use rhai::Dynamic;

/// The defaults for one use of a network.
pub struct UsualNetwork {
    /// Of a perceptron's layers, which `rate` suits.
    pub width: usize,
    pub first_width: usize,
    pub depth: usize,
    pub rate: f64,
    pub image_widths: [usize; 5],
    pub training: Training,
}

/// Wider layers need a lower rate. This is the factor for going from one set of widths to another.
fn rate_factor(from: &[usize], to: &[usize]) -> f64 {
    let [from, to] = [from, to].map(|hidden| hidden.iter().copied().fold(64, usize::max) as f64);
    from / to
}

schema! {
    #[derive(Clone, Debug, serde::Serialize)]
    pub struct NetworkSettings(usual: &UsualNetwork) {
        /// The [height, width, channels] of a point that is an image, which selects the paper's convolutional network.
        #[serde(skip)]
        image: Option<ImageShape> = option(some(image_shape), None);
        /// The widths of the perceptron's hidden layers.
        #[serde(skip)]
        hidden: Vec<usize> = option(list(between(1, 1 << 20)),
            [vec![usual.first_width], vec![usual.width; usual.depth - 1]].concat() => "three layers, wider in higher dimension; for `kl` between files, sized by their points",
            refuse image.is_some() => "`hidden` is a perceptron's; with `image`, give `widths`");
        /// The channels of the convolutional network's encoding layers.
        #[serde(skip)]
        widths: Vec<usize> = option(list(at_least(1)), usual.image_widths.to_vec()
            => "the paper's: [64, 256, 512, 512, 1024] for `flow`, [256, 512, 512, 1024, 1024] for `kl`",
            refuse image.is_none() => "`widths` is a convolutional network's; give `image` too, or `hidden` for a perceptron");
        /// "silu", "relu" or "tanh".
        #[serde(skip)]
        activation: Activation = option(one_of(&[Activation::Silu, Activation::Relu, Activation::Tanh]), Activation::Silu);
        #[serde(rename = "network")]
        architecture: Architecture = derived(match image {
            Some(image) => Architecture::Convolutional { image, widths: widths.clone(), activation },
            None => Architecture::Mlp { hidden: hidden.clone(), activation },
        });
        /// Adam's learning rate.
        rate: f64 = option(positive, image.map_or(usual.rate * rate_factor(&[usual.width], &hidden), |_| 1e-3) => "by the width; 0.001 with `image`");
        #[serde(skip)]
        is_hidden_fixed: bool = is_given(hidden);
        #[serde(skip)]
        is_rate_fixed: bool = is_given(rate);
        /// How the rate changes: "cosine" or "constant".
        schedule: Schedule = option(one_of(&[Schedule::Cosine, Schedule::Constant]), Schedule::Cosine);
        /// "adam"; "soap", which is Adam in the eigenbases of each dense layer's gradients; or "adaptive", which turns from
        /// the first to the second if a game's field is slow to follow its particles.
        optimiser: Optimiser = option(one_of(&[Optimiser::Adam, Optimiser::Soap, Optimiser::Adaptive]),
            usual.training.optimiser => "\"soap\" in transport; \"adaptive\" in other games; \"adam\" for the classifier");
        /// The first weights: "he" keeps the variance from layer to layer; "pytorch" is that library's smaller default.
        initialisation: Initialisation = option(one_of(&[Initialisation::He, Initialisation::PyTorch]), Initialisation::He);
        /// Adam's two decay rates.
        betas: [f64; 2] = option(two_decays, usual.training.betas => "by the network");
        /// The largest length of a gradient; 0 for no limit.
        clip: Option<f64> = option(|clip| Ok(Some(not_negative(clip)?).filter(|&limit| limit > 0.0)),
            usual.training.clip => "1 for `flow`, 0 for `kl`");
    }
}

impl NetworkSettings {
    /// Scales a perceptron's widths down, unless the script gave them.
    pub fn narrowed(&self, factor: f64) -> Self {
        if self.is_hidden_fixed || self.image.is_some() {
            return self.clone();
        }
        let narrow =
            |&width: &usize| (16 * (width as f64 * factor / 16.0).round() as usize).max(32).min(width);
        let hidden: Vec<usize> = self.hidden.iter().map(narrow).collect();
        Self {
            rate: self.rate * if self.is_rate_fixed { 1.0 } else { rate_factor(&self.hidden, &hidden) },
            architecture: Architecture::Mlp { hidden: hidden.clone(), activation: self.activation },
            hidden,
            ..self.clone()
        }
    }

    pub fn training(&self, average: f64) -> Training {
        Training {
            initialisation: self.initialisation,
            optimiser: self.optimiser,
            betas: self.betas,
            clip: self.clip,
            average,
        }
    }
}

fn image_shape(given: &Dynamic) -> Result<ImageShape> {
    match list(at_least(1))(given)?[..] {
        [height, width, channels] => Ok(ImageShape::new(height, width, channels)),
        _ => Err(bad_input!("three numbers are needed: [height, width, channels]")),
    }
}

fn two_decays(given: &Dynamic) -> Result<[f64; 2]> {
    list(decay)(given)?.try_into().map_err(|_| bad_input!("two numbers are needed, as in [0.9, 0.999]"))
}
