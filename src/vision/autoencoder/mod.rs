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
use crate::device::random::Key;
use crate::device::{Device, LOG_VARIANCE_RANGE};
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
        self.latents(images, |_, _| 0.0)
    }

    /// The means, or a draw from each Gaussian. Its noise follows from the image, so it is the same in every run.
    pub fn latents_of(&mut self, images: &[f32], is_sampled: bool) -> Result<Array> {
        if !is_sampled {
            return self.encode(images);
        }
        let key_of = |image: &[f32]| {
            Key::new(bytemuck::pod_read_unaligned(&Sha256::digest(bytemuck::cast_slice(image))[..8]))
        };
        let keys: Vec<Key> = images.chunks(self.design.image.len()).map(key_of).collect();
        self.latents(images, |image, index| keys[image].normals(index as u64 / 4)[index % 4])
    }

    fn latents(&mut self, images: &[f32], noise: impl Fn(usize, usize) -> f32) -> Result<Array> {
        let (moments, latent, [low, high]) =
            (self.encoder.apply(images)?, self.design.latent(), LOG_VARIANCE_RANGE);
        let value = |at: usize| {
            let mean = at + at / latent.channels * latent.channels;
            let deviation = (0.5 * moments.values[mean + latent.channels].clamp(low, high)).exp();
            moments.values[mean] + deviation * noise(at / latent.len(), at % latent.len())
        };
        Ok(Array::new(
            [moments.rows(), latent.len()],
            (0..moments.rows() * latent.len()).map(value).collect(),
        ))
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
