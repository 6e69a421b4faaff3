//! Encoding a set of images once, through a cache of f16 files.
//!
//! Each file holds a block of latents, and is named by a hash of the encoder and of the block's pixels.
//! So no file can be stale, runs can share a folder, and a run that was stopped goes on where it was.

use super::{Autoencoder, Domain, pixels};
use crate::base::{Array, Result, bad_input, failed, files, memory, words};
use half::f16;
use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};
use sha2::{Digest, Sha256};
use std::collections::HashMap;
use std::path::Path;

const FORMAT_VERSION: &str = "1";
const TENSOR: &str = "latents";
const BLOCK: usize = 1024;
/// The images encoded between two reports of progress.
const BATCH: usize = 32;

pub struct Encoded {
    /// [images, values of a latent]
    pub points: Array,
    /// The standard deviation of all the latents' values together.
    pub scale: f64,
    /// The images whose latents came from the cache.
    pub cached: usize,
}

/// `advance` hears the share that is done, and may stop the work with an error.
pub fn encode(
    autoencoder: &mut Autoencoder,
    domain: &Domain,
    is_sampled: bool,
    cache: &Path,
    advance: &mut dyn FnMut(f64) -> Result<()>,
) -> Result<Encoded> {
    let (image, latent) = (domain.shape().len(), autoencoder.design.latent());
    let bytes = 4.0 * domain.len() as f64 * latent.len() as f64;
    memory::require(bytes, format_args!("encoding {}", domain.label))?;
    files::create_folder(cache)?;
    let encoder = Sha256::new_with_prefix(FORMAT_VERSION).chain_update(autoencoder.digest()?);
    let encoder = encoder.chain_update(if is_sampled { "sampled" } else { "" });
    let (mut values, mut cached) = (Vec::with_capacity(domain.len() * latent.len()), 0);
    for (number, block) in domain.batches(BLOCK).enumerate() {
        let block = block?;
        let done = |batches: usize| (number * BLOCK + batches * BATCH) as f64 / domain.len() as f64;
        advance(done(0))?;
        let hash = encoder.clone().chain_update(&block.pixels).finalize();
        let path = cache.join(words::hex(&hash[..16])).with_extension("safetensors");
        let shape = [block.indices.len(), latent.height, latent.width, latent.channels];
        let latents = if let Some(latents) = read(&path, shape) {
            cached += block.indices.len();
            latents
        } else {
            let mut latents = Vec::new();
            for (batches, batch) in block.pixels.chunks(BATCH * image).enumerate() {
                advance(done(batches))?;
                let encoded = autoencoder.latents_of(&pixels::to_values(batch), is_sampled)?;
                latents.extend(encoded.values.into_iter().map(f16::from_f32));
            }
            write(&path, shape, &latents)?;
            latents
        };
        values.extend(latents.into_iter().map(f16::to_f32));
    }
    let scale = standard_deviation(&values);
    if !scale.is_normal() {
        return Err(bad_input!("{}: no two values of the latents differ; check the images", domain.label));
    }
    Ok(Encoded { points: Array::new([values.len() / latent.len(), latent.len()], values), scale, cached })
}

fn standard_deviation(values: &[f32]) -> f64 {
    let mean_of = |term: &dyn Fn(f64) -> f64| {
        values.iter().map(|&value| term(value.into())).sum::<f64>() / values.len() as f64
    };
    let mean = mean_of(&|value| value);
    mean_of(&|value| (value - mean).powi(2)).sqrt()
}

/// Nothing, if the file is absent or damaged.
fn read(path: &Path, shape: [usize; 4]) -> Option<Vec<f16>> {
    let bytes = std::fs::read(path).ok()?;
    let view = SafeTensors::deserialize(&bytes).ok().and_then(|file| file.tensor(TENSOR).ok());
    let latents = view
        .filter(|view| view.dtype() == Dtype::F16 && view.shape() == shape)
        .map(|view| bytemuck::pod_collect_to_vec::<u8, f16>(view.data()))
        .filter(|latents| latents.iter().all(|value| value.is_finite()));
    if latents.is_none() {
        tracing::warn!("{} is damaged, so its images are encoded again", path.display());
    }
    latents
}

fn write(path: &Path, shape: [usize; 4], latents: &[f16]) -> Result<()> {
    if !latents.iter().all(|value| value.is_finite()) {
        return Err(failed!(
            "the autoencoder's latents are beyond the range of f16; train it with a larger `divergence_weight`"
        ));
    }
    let metadata = HashMap::from([("format_version".to_string(), FORMAT_VERSION.to_string())]);
    let bytes = TensorView::new(Dtype::F16, shape.to_vec(), bytemuck::cast_slice(latents))
        .and_then(|view| safetensors::serialize([(TENSOR, view)], Some(metadata)));
    files::replace_with_bytes(path, &bytes.map_err(|cause| files::cannot_write(path, cause))?)
}
