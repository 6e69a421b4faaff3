//! Moving images along a velocity field: encode, scale, follow the flow, unscale, decode.

use super::{Autoencoder, Checkpoint, pixels};
use crate::base::{Array, Result, bad_input, files};
use crate::data::images::Format;
use crate::device::{Device, ImageShape};
use crate::flow::{VelocityField, grid};
use serde::{Deserialize, Serialize};
use std::path::Path;

pub const AUTOENCODER_FILE: &str = "autoencoder.safetensors";
const BRIDGE_FILE: &str = "translation.json";
const FORMAT_VERSION: u32 = 2;

/// What joins an autoencoder to a velocity field. Each pair is the source's and then the target's.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Bridge {
    format_version: u32,
    /// What latents are divided by.
    scales: [f64; 2],
    crops: [Option<usize>; 2],
    /// Latents are draws, and not means.
    #[serde(default)]
    sampled: bool,
}

impl Bridge {
    pub fn new(scales: [f64; 2], crops: [Option<usize>; 2], sampled: bool) -> Self {
        Self { format_version: FORMAT_VERSION, scales, crops, sampled }
    }

    /// Writes what `load` reads, beside a velocity field.
    pub fn save(&self, autoencoder: &Autoencoder, folder: &Path) -> Result<()> {
        autoencoder.save(&folder.join(AUTOENCODER_FILE))?;
        let path = folder.join(BRIDGE_FILE);
        let text = serde_json::to_string_pretty(self).map_err(|cause| files::cannot_write(&path, cause))?;
        files::replace_with_bytes(&path, text.as_bytes())
    }

    pub fn load(device: &Device, folder: &Path) -> Result<(Self, Autoencoder)> {
        let path = folder.join(BRIDGE_FILE);
        let bytes = std::fs::read(&path).map_err(|cause| {
            bad_input!(
                "cannot read {}: {cause}. Only a run whose script has reached `translate` can move images; \
                 give other runs a file of points",
                path.display()
            )
        })?;
        let damaged = |cause: &dyn std::fmt::Display| bad_input!("{} is damaged: {cause}", path.display());
        let stored: serde_json::Value = serde_json::from_slice(&bytes).map_err(|cause| damaged(&cause))?;
        if stored["format_version"].as_u64().is_some_and(|version| version > FORMAT_VERSION.into()) {
            return Err(bad_input!("{} is of a later format; install a newer mfgflow", path.display()));
        }
        let bridge: Self = serde_json::from_value(stored).map_err(|cause| damaged(&cause))?;
        if bridge.scales.iter().any(|&scale| scale <= 0.0) {
            return Err(damaged(&"its scales are not positive"));
        }
        Ok((bridge, Checkpoint::open(&folder.join(AUTOENCODER_FILE), None)?.load(device)?))
    }

    fn scale(&self, time: f64) -> f32 {
        ((1.0 - time) * self.scales[0] + time * self.scales[1]) as f32
    }
}

pub struct Translator<'a> {
    pub device: &'a Device,
    pub autoencoder: &'a mut Autoencoder,
    pub field: &'a VelocityField,
    pub bridge: Bridge,
}

impl Translator<'_> {
    /// How images that stand at `time` are to be read.
    pub fn format(&self, time: f64) -> Format {
        let ImageShape { height, width, channels } = self.autoencoder.design.image;
        Format { height, width, channels, crop: self.bridge.crops[usize::from(time > 0.5)] }
    }

    /// The values, not clamped, at time `to` of the images that have these pixels at time `from`.
    pub fn translate(&mut self, images: &[u8], from: f64, to: f64) -> Result<Vec<f32>> {
        let points = self.encode(images, from)?;
        self.decode(self.field.carry(self.device, &points, from, to)?, to)
    }

    /// The pixels of each image's decodings at `steps` + 1 even times: [images, times, height, width, channels].
    pub fn trajectories(&mut self, images: &[u8], steps: usize) -> Result<Vec<u8>> {
        let (size, mut points, mut now) =
            (self.autoencoder.design.image.len(), self.encode(images, 0.0)?, 0.0);
        let mut frames = vec![0; images.len() * (steps + 1)];
        for (node, time) in grid(steps).into_iter().enumerate() {
            (points, now) = (self.field.carry(self.device, &points, now, time)?, time);
            let decoded = pixels::from_values(&self.decode(points.clone(), time)?);
            let places = frames.chunks_mut(size).skip(node).step_by(steps + 1);
            places.zip(decoded.chunks(size)).for_each(|(place, image)| place.copy_from_slice(image));
        }
        Ok(frames)
    }

    /// What the autoencoder alone makes of images.
    pub fn reconstruct(&mut self, images: &[u8]) -> Result<Vec<f32>> {
        let latents = self.autoencoder.latents_of(&pixels::to_values(images), self.bridge.sampled)?;
        Ok(self.autoencoder.decode(&latents.values)?.values)
    }

    fn encode(&mut self, images: &[u8], time: f64) -> Result<Array> {
        let mut points = self.autoencoder.latents_of(&pixels::to_values(images), self.bridge.sampled)?;
        points.values.iter_mut().for_each(|value| *value /= self.bridge.scale(time));
        Ok(points)
    }

    fn decode(&mut self, mut points: Array, time: f64) -> Result<Vec<f32>> {
        points.values.iter_mut().for_each(|value| *value *= self.bridge.scale(time));
        Ok(self.autoencoder.decode(&points.values)?.values)
    }
}
