//! One side of a translation: a set of images in one format, with an account of those left out.

use super::pixels;
use crate::base::{Result, bad_input, lock};
use crate::data::images::{Batch, Format, ImageSet, Source, Split};
use crate::device::ImageShape;
use sha2::{Digest, Sha256};
use std::collections::HashSet;
use std::path::Path;
use std::sync::{Arc, Mutex};

/// The images that `probe` tries.
const PROBES: usize = 16;

/// The images that could not be read. Each is named and counted once, however often it is asked for.
#[derive(Clone, Default)]
pub struct Skips(Arc<Mutex<HashSet<String>>>);

impl Skips {
    pub fn count(&self) -> usize {
        lock(&self.0).len()
    }
}

#[derive(Clone)]
pub struct Domain {
    /// Names the set in messages.
    pub label: String,
    pub format: Format,
    /// The most images that a split has.
    pub most: usize,
    pub skips: Skips,
    pub set: ImageSet,
}

impl Domain {
    pub fn open(source: &Source, format: Format, skips: &Skips) -> Result<Self> {
        let label = match source {
            Source::Hdf5(spec) => spec.clone(),
            Source::CelebA { folder, attribute: Some((name, present)) } => {
                format!("{} ({}{name})", folder.display(), if *present { "" } else { "not " })
            }
            Source::Idx { path, label: Some(label) } => format!("{} (label {label})", path.display()),
            Source::Folder(path) | Source::CelebA { folder: path, .. } | Source::Idx { path, .. } => {
                path.display().to_string()
            }
        };
        Ok(Self { label, format, most: usize::MAX, skips: skips.clone(), set: ImageSet::open(source)? })
    }

    pub fn shape(&self) -> ImageShape {
        ImageShape::new(self.format.height, self.format.width, self.format.channels)
    }

    pub fn len(&self) -> usize {
        self.set.len()
    }

    pub fn split(&self, split: Split) -> Result<Self> {
        Ok(Self { set: self.set.split(split)?.at_most(self.most), ..self.clone() })
    }

    pub fn at_most(&self, count: usize) -> Self {
        Self { set: self.set.at_most(count), ..self.clone() }
    }

    pub fn and(&self, other: &Self) -> Self {
        Self { set: self.set.and(&other.set), ..self.clone() }
    }

    /// The sets of the splits that have images.
    fn splits(&self) -> Vec<ImageSet> {
        [Split::Train, Split::Validation, Split::Test]
            .into_iter()
            .filter_map(|split| Some(self.split(split).ok()?.set))
            .collect()
    }

    /// Has each image decoded only once, if that is worthwhile.
    pub fn cache_in(&mut self, folder: &Path) {
        if self.set.is_compressed() {
            self.set = self.set.cached(&self.splits(), self.format, folder);
        }
    }

    /// What that takes on disk.
    pub fn cache_bytes(&self) -> f64 {
        let count: usize = self.splits().iter().map(ImageSet::len).sum();
        if self.set.is_compressed() { count as f64 * self.format.len() as f64 } else { 0.0 }
    }

    /// Refuses a set of which no image in a spread of them can be read, as under too large a crop.
    /// Returns a digest of the set's names and of those images.
    pub fn probe(&self) -> Result<[u8; 32]> {
        let probes = self.set.at_most(PROBES);
        let batch = probes.read(&Vec::from_iter(0..probes.len()), self.format)?;
        if let ([], [first, ..]) = (&batch.indices[..], &batch.skipped[..]) {
            let (label, count) = (&self.label, probes.len());
            return Err(bad_input!("{label}: none of the {count} images tried can be used, such as {first}"));
        }
        let mut digest = Sha256::new_with_prefix(batch.pixels);
        (0..self.len()).for_each(|index| digest.update(self.set.name(index)));
        Ok(digest.finalize().into())
    }

    /// The values of those images at `indices` that can be read.
    pub fn values(&self, indices: &[usize]) -> Result<Vec<f32>> {
        Ok(pixels::to_values(&self.noting_skips(self.set.read(indices, self.format)?).pixels))
    }

    /// One of `batches`, by its first image.
    pub fn batch(&self, first: usize, size: usize) -> Result<Batch> {
        Ok(self
            .noting_skips(self.set.read(&Vec::from_iter(first..self.len().min(first + size)), self.format)?))
    }

    /// The whole set in order, up to `size` images at a time.
    pub fn batches(&self, size: usize) -> impl Iterator<Item = Result<Batch>> {
        self.set.batches(size, self.format).map(|batch| Ok(self.noting_skips(batch?)))
    }

    fn noting_skips(&self, batch: Batch) -> Batch {
        for skipped in &batch.skipped {
            if lock(&self.skips.0).insert(format!("{}: {}", self.label, skipped.name)) {
                tracing::warn!("{}: skipped {skipped}", self.label);
            }
        }
        batch
    }
}
