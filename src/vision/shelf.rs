//! Trained autoencoders that runs share. Each is named by a hash of all that its training depends on.

use super::{Autoencoder, Checkpoint, Regimen};
use crate::base::{Metrics, Result, files, words};
use crate::device::Device;
use crate::device::random::Key;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::path::{Path, PathBuf};

const FORMAT_VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct History {
    format_version: u32,
    /// A digest of the images that the metrics were taken on.
    validation: String,
    /// The bits of each metric, which JSON would round.
    epochs: Vec<Vec<(String, u64)>>,
}

/// The place of one autoencoder.
pub struct Shelf {
    pub weights: PathBuf,
    history: PathBuf,
    validation: String,
}

impl Shelf {
    /// Takes digests of the two kinds of images.
    pub fn new(folder: &Path, regimen: &Regimen, [training, validation]: [String; 2], key: Key) -> Self {
        let described = format!("{FORMAT_VERSION} {} {}", serde_json::json!(regimen), key.stream);
        let stem = folder
            .join(words::hex(&Sha256::new_with_prefix(described).chain_update(training).finalize()[..16]));
        Self { weights: stem.with_extension("safetensors"), history: stem.with_extension("json"), validation }
    }

    /// The autoencoder with each epoch's metrics, if it is there and whole.
    pub fn take(&self, device: &Device) -> Option<(Autoencoder, Vec<Metrics>)> {
        let history = serde_json::from_slice::<History>(&std::fs::read(&self.history).ok()?).ok();
        let found =
            Checkpoint::open(&self.weights, None).and_then(|file| file.load(device)).ok().zip(history);
        if found.is_none() {
            tracing::warn!("{} or its .json is damaged, so it is trained again", self.weights.display());
        }
        let numbers = |epoch: Vec<(String, u64)>| {
            epoch.into_iter().map(|(name, bits)| (name, f64::from_bits(bits))).collect()
        };
        found
            .filter(|(_, history)| history.validation == self.validation)
            .map(|(autoencoder, history)| (autoencoder, history.epochs.into_iter().map(numbers).collect()))
    }

    pub fn put(&self, autoencoder: &Autoencoder, epochs: &[Metrics]) -> Result<()> {
        let bits =
            |epoch: &Metrics| epoch.iter().map(|(name, value)| (name.clone(), value.to_bits())).collect();
        let history = History {
            format_version: FORMAT_VERSION,
            validation: self.validation.clone(),
            epochs: epochs.iter().map(bits).collect(),
        };
        self.weights.parent().map_or(Ok(()), files::create_folder)?;
        autoencoder.save(&self.weights)?;
        files::replace_with_bytes(&self.history, serde_json::json!(history).to_string().as_bytes())
    }
}
