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
    pub depth: usize,
    pub rate: f64,
    pub image_widths: [usize; 5],
    pub training: Training,
}

impl UsualNetwork {
    /// Wider layers need a lower rate.
    fn rate_for(&self, hidden: &[usize]) -> f64 {
        let widest = hidden.iter().copied().max().unwrap_or(0);
        self.rate * (self.width.max(64) as f64 / widest.max(64) as f64)
    }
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
            vec![usual.width; usual.depth] => "three layers, wider in higher dimension; for `kl` between files, sized by their points",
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
        rate: f64 = option(positive, image.map_or(usual.rate_for(&hidden), |_| 1e-3) => "by the width; 0.001 with `image`");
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
