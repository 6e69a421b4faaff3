//! Training an autoencoder. An image's loss is Σ (decoded − image)² + weight · KL(its Gaussian ‖ N(0, I)).
//!
//! Latent diffusion's loss has an absolute error instead, and perceptual and adversarial terms besides.

use super::{Autoencoder, Design, network};
use crate::base::{Result, failed};
use crate::device::random::Key;
use crate::device::{Archive, Block, Buffer, Device, ImageShape, Loss, Persist};
use crate::nn::{Builder, Network, Trainer, Training, Wanted};
use std::sync::Arc;

/// Means over the updates since they were last taken.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Losses {
    /// Of one value of an image, whose range is −1 to 1.
    pub squared_error: f64,
    /// Of a whole latent, in nats.
    pub divergence: f64,
}

pub struct AutoencoderTrainer {
    device: Device,
    design: Design,
    divergence_weight: f64,
    noise_key: Key,
    pub(super) trainer: Trainer,
    /// The batch's images, their decodings, the gradient in those, and the noise.
    batch: [Buffer; 4],
    /// The sum of each latent coordinate's divergence, then that of the batches' mean squared errors.
    sums: Buffer,
    images_summed: usize,
    updates_summed: usize,
}

/// From an image and its latent's noise, to its decoding and each latent coordinate's divergence.
fn whole(design: &Design) -> Network {
    let (mut net, row) = Builder::new(ImageShape::flat(design.image.len() + design.latent().len()));
    let [image, noise] = net.split(row, [design.image, design.latent()]);
    let moments = network::encode(&mut net, design, image);
    let [latent, divergence] = net.draw(moments, noise);
    let decoded = network::decode(&mut net, design, latent);
    let both = net.join(decoded.flattened(), divergence.flattened());
    net.finish(both)
}

impl AutoencoderTrainer {
    pub fn new(
        device: &Device,
        design: &Design,
        batch: usize,
        divergence_weight: f64,
        key: Key,
    ) -> Result<Self> {
        design.validate()?;
        let training = Training { betas: [0.9, 0.99], ..Training::default() };
        let trainer = Trainer::new(device, Arc::new(whole(design)), batch, training, key.purpose("weights"))?;
        let (images, latent) = (|| device.allocate(batch * design.image.len()), design.latent().len());
        Ok(Self {
            device: device.clone(),
            design: design.clone(),
            divergence_weight,
            noise_key: key.purpose("noise"),
            trainer,
            batch: [images()?, images()?, images()?, device.allocate(batch * latent)?],
            sums: device.allocate(latent + 1)?,
            images_summed: 0,
            updates_summed: 0,
        })
    }

    /// One update of Adam, on at least one image and at most a batch.
    pub fn update(&mut self, images: &[f32], rate: f64) {
        let (pixels, latent) = (self.design.image.len(), self.design.latent().len());
        let (rows, row) = (images.len() / pixels, pixels + latent);
        let Self { device, trainer, batch: [targets, decoded, gradient, noise], .. } = self;
        let (of_images, of_latents) = (Block::rows(rows, pixels), Block::rows(rows, latent));

        device.upload(images, targets.span_mut());
        device.normal(self.noise_key.at(trainer.updates()), noise.part_mut(0, rows * latent));
        let mut input = trainer.network.input.span_mut();
        device.copy_block(of_images.writing_every(row), targets.span(), input.lend());
        device.copy_block(of_latents.writing_every(row), noise.span(), input.split(pixels).1);
        trainer.forward(rows);

        let network = &mut trainer.network;
        let (divergences, errors) = self.sums.span_mut().split(latent);
        let output = network.output.span();
        device.copy_block(of_latents.reading_every(row), output.skip(pixels), noise.span_mut());
        device.activate_backward(latent, None, noise.part_mut(0, rows * latent), Some(divergences));
        device.copy_block(of_images.reading_every(row), output, decoded.span_mut());
        // Dividing the whole loss by the size of an image changes nothing for Adam.
        let scale = 1.0 / images.len() as f32;
        let loss = Loss::Squared { targets: targets.span(), scale };
        device.loss(loss, decoded.part(0, images.len()), gradient.span_mut(), errors);
        device.fill(scale * self.divergence_weight as f32, network.output_gradient.span_mut());
        device.copy_block(of_images.writing_every(row), gradient.span(), network.output_gradient.span_mut());

        network.backward(trainer.weights.span(), rows, Wanted::Weights);
        trainer.update(rate);
        self.images_summed += rows;
        self.updates_summed += 1;
    }

    /// Waits for the last update, and fails if its loss was not finite.
    pub fn check(&self) -> Result<()> {
        self.finite_sums().map(drop)
    }

    fn finite_sums(&self) -> Result<Vec<f32>> {
        Some(self.device.to_vec(self.sums.span())?)
            .filter(|sums| sums.iter().all(|sum| sum.is_finite()))
            .ok_or_else(|| {
                failed!(
                    "the autoencoder's loss is no longer finite at update {}; lower its `rate`",
                    self.trainer.updates()
                )
            })
    }

    pub fn take_losses(&mut self) -> Result<Losses> {
        let sums = self.finite_sums()?;
        self.device.fill(0.0, self.sums.span_mut());
        let mean = |sums: &[f32], count: &mut usize| {
            sums.iter().copied().map(f64::from).sum::<f64>() / std::mem::take(count).max(1) as f64
        };
        let (divergences, errors) = sums.split_at(sums.len() - 1);
        Ok(Losses {
            squared_error: mean(errors, &mut self.updates_summed),
            divergence: mean(divergences, &mut self.images_summed),
        })
    }

    /// The autoencoder as trained so far.
    pub fn result(&self) -> Result<Autoencoder> {
        Autoencoder::new(&self.device, &self.design, &self.device.to_vec(self.trainer.result())?)
    }
}

impl Persist for AutoencoderTrainer {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.buffer(&format!("{prefix}.sums"), &mut self.sums)?;
        archive.count(&format!("{prefix}.images_summed"), &mut self.images_summed)?;
        archive.count(&format!("{prefix}.updates_summed"), &mut self.updates_summed)?;
        self.trainer.persist(archive, prefix)
    }
}
