//! The variational autoencoder in whose latent space images are transported.

mod checkpoint;
mod design;
mod foreign;
mod network;
#[cfg(test)]
mod tests;
mod training;

pub use checkpoint::Checkpoint;
pub use design::Design;
pub use training::{AutoencoderTrainer, Losses};

use super::frozen::Frozen;
use crate::base::{Array, Result};
use crate::device::Device;
use crate::nn::Model;
use sha2::{Digest, Sha256};

pub struct Autoencoder {
    device: Device,
    pub design: Design,
    encoder: Frozen,
    decoder: Frozen,
}

impl Autoencoder {
    /// `weights` are the encoder's and then the decoder's.
    fn new(device: &Device, design: &Design, weights: &[f32]) -> Result<Self> {
        let [encoder, decoder] = design.halves();
        let (first, second) = weights.split_at(<dyn Model>::weight_count(&encoder));
        Ok(Self {
            device: device.clone(),
            design: design.clone(),
            encoder: Frozen::new(device, "the encoder", encoder, first)?,
            decoder: Frozen::new(device, "the decoder", decoder, second)?,
        })
    }

    /// The mean of each image's Gaussian: [images, values of a latent].
    pub fn encode(&mut self, images: &[f32]) -> Result<Array> {
        self.encoder.apply(images)
    }

    /// [latents, values of an image], not clamped.
    pub fn decode(&mut self, latents: &[f32]) -> Result<Array> {
        self.decoder.apply(latents)
    }

    pub fn reconstruct(&mut self, images: &[f32]) -> Result<Vec<f32>> {
        let latents = self.encode(images)?;
        Ok(self.decode(&latents.values)?.values)
    }

    /// Differs between any two autoencoders that encode differently.
    pub fn digest(&self) -> Result<[u8; 32]> {
        let design = serde_json::json!(self.design).to_string();
        let weights = self.device.to_vec(self.encoder.weights.span())?;
        Ok(Sha256::new_with_prefix(design).chain_update(bytemuck::cast_slice(&weights)).finalize().into())
    }
}
