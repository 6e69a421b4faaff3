//! The sizes of an autoencoder, which scripts give and stored files carry.

use crate::base::{Result, bad_input};
use crate::device::ImageShape;
use crate::nn::check_sizes;
use serde::{Deserialize, Serialize};

const MOST_BLOCKS: usize = 16;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Design {
    pub image: ImageShape,
    /// The channels at each level. Each level after the first halves the height and the width.
    pub widths: Vec<usize>,
    pub latent_channels: usize,
    /// Beyond the 1 × 1 convolutions, if those change the number: latent diffusion's `z_channels`, beside its `embed_dim`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inner_channels: Option<usize>,
    /// The residual blocks at each level of latent diffusion's encoder; its decoder has one more.
    /// Zero gives plain convolutions instead, which cost a fraction and ignore the settings below.
    pub blocks: usize,
    /// The groups of each normalisation.
    pub groups: usize,
    /// Whether there is attention between the two innermost blocks.
    pub middle_attention: bool,
    /// The levels, from 0, at which attention follows each block.
    pub attention_levels: Vec<usize>,
    /// Whether a 1 × 1 convolution stands on each side of the latent.
    pub latent_convolutions: bool,
}

impl Design {
    /// With latent diffusion's settings for the rest, and fewer groups than its 32 if a width needs that.
    pub fn new(image: ImageShape, widths: &[usize], latent_channels: usize, blocks: usize) -> Self {
        let fits =
            |groups: &usize| widths.iter().all(|width| width.is_multiple_of(*groups) && width / groups >= 4);
        Self {
            image,
            widths: widths.to_vec(),
            latent_channels,
            inner_channels: None,
            blocks,
            groups: (1..=32).rev().find(fits).unwrap_or(1),
            middle_attention: true,
            attention_levels: Vec::new(),
            latent_convolutions: true,
        }
    }

    /// The other methods need a design that has passed.
    pub fn validate(&self) -> Result<()> {
        let Self { image, widths, latent_channels, blocks, groups, .. } = self;
        check_sizes(*image, widths)?;
        let factor = 1 << (widths.len() - 1);
        if !(image.height.is_multiple_of(factor) && image.width.is_multiple_of(factor)) {
            return Err(bad_input!(
                "an autoencoder of {} levels needs a height and width that are multiples of {factor}, and the \
                 images are {image}; change their size",
                widths.len()
            ));
        }
        check_sizes(self.latent(), widths)
            .map_err(|error| error.within(format!("{latent_channels} latent channels")))?;
        check_sizes(self.latent().with_channels(self.inner_channels()), widths)?;
        if *blocks > MOST_BLOCKS {
            return Err(bad_input!(
                "an autoencoder has at most {MOST_BLOCKS} blocks at a level, not {blocks}"
            ));
        }
        if !widths.iter().all(|width| width.is_multiple_of(*groups)) {
            return Err(bad_input!(
                "the autoencoder's widths {widths:?} must be multiples of its {groups} groups"
            ));
        }
        let last = widths.len() - 1;
        match self.attention_levels.iter().find(|&&level| level > last) {
            Some(level) => Err(bad_input!("attention at level {level}, but the levels are 0 to {last}")),
            None => Ok(()),
        }
    }

    pub fn inner_channels(&self) -> usize {
        self.inner_channels.filter(|_| self.latent_convolutions).unwrap_or(self.latent_channels)
    }

    pub fn latent(&self) -> ImageShape {
        let halvings = self.widths.len() - 1;
        ImageShape::new(self.image.height >> halvings, self.image.width >> halvings, self.latent_channels)
    }
}
