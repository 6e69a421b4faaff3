//! Image sets: a folder, CelebA, iGAN's HDF5 files and IDX.
//!
//! ```text
//! let men = Source::CelebA { folder, attribute: Some(("Male".into(), true)) };
//! let train = ImageSet::open(&men)?.split(Split::Train)?;
//! for batch in train.batches(256, Format { height: 64, width: 64, channels: 3, crop: None }) {
//!     let Batch { pixels, indices, skipped } = batch?;
//! }
//! ```

mod cache;
mod celeba;
mod decode;
mod folder;
mod format;
mod hdf5;
mod idx;
#[cfg(test)]
mod property_tests;
mod split;
mod store;
#[cfg(test)]
mod tests;
mod zipped;

pub use folder::is_image;
pub use format::Format;
pub use split::Split;

use crate::base::{Result, bad_input, files, memory};
use image::{ExtendedColorType, ImageEncoder, codecs::png::PngEncoder};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use store::Store;

#[derive(Clone, Debug)]
pub enum Source {
    /// The PNG and JPEG files in a folder and below it, or one such file.
    Folder(PathBuf),
    /// CelebA in any of its layouts; with an attribute, the faces that have it (`true`) or lack it.
    CelebA { folder: PathBuf, attribute: Option<(String, bool)> },
    /// `FILE.hdf5` with the dataset `imgs`, or `FILE.hdf5:/dataset`.
    Hdf5(String),
    /// A folder laid out as MNIST is, or one IDX file of images; with a label, the images that have it.
    Idx { path: PathBuf, label: Option<u8> },
}

/// Images that are decoded only when they are read.
#[derive(Clone)]
pub struct ImageSet {
    /// Names the set in messages.
    place: String,
    store: Arc<dyn Store>,
    members: Vec<(usize, Split)>,
}

/// The images that could be read, in the order asked for.
#[derive(Debug, Default)]
pub struct Batch {
    /// `[indices.len(), height, width, channels]`.
    pub pixels: Vec<u8>,
    /// The images' indices in the set.
    pub indices: Vec<usize>,
    /// The images left out, which the caller must name in the log and count in its output.
    pub skipped: Vec<Skipped>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Skipped {
    pub name: String,
    pub cause: String,
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.name, self.cause)
    }
}

impl ImageSet {
    /// Opens all splits of a set, which is never empty. Every missing file is found here.
    pub fn open(source: &Source) -> Result<Self> {
        let (place, opened) = match source {
            Source::Folder(path) => (path.display().to_string(), folder::open(path)),
            Source::CelebA { folder, attribute } => {
                (folder.display().to_string(), celeba::open(folder, attribute.as_ref()))
            }
            Source::Hdf5(spec) => (spec.clone(), hdf5::open(spec)),
            Source::Idx { path, label } => (path.display().to_string(), idx::open(path, *label)),
        };
        let (store, splits) = opened.map_err(|error| error.within(&place))?;
        if splits.is_empty() {
            return Err(bad_input!("{place}: there are no images of the kind asked for"));
        }
        Ok(Self { place, store, members: splits.into_iter().enumerate().collect() })
    }

    /// One split, which is never empty. The same files always split in the same way.
    pub fn split(&self, split: Split) -> Result<Self> {
        let members: Vec<_> = self.members.iter().copied().filter(|member| member.1 == split).collect();
        if members.is_empty() {
            return Err(bad_input!(
                "{}: none of the {} images falls in the {split} split; use a larger set",
                self.place,
                self.len()
            ));
        }
        Ok(self.with(members))
    }

    /// At most `count` images, spread evenly, since a set may be sorted by kind.
    pub fn at_most(&self, count: usize) -> Self {
        let count = count.min(self.len());
        self.with((0..count).map(|index| self.members[index * self.len() / count]).collect())
    }

    /// These images, and then the other's, which are of the same store.
    pub fn and(&self, other: &Self) -> Self {
        self.with([&self.members[..], &other.members].concat())
    }

    /// Whether its images cost enough to decode that `cached` is worth its space.
    pub fn is_compressed(&self) -> bool {
        self.store.stamp(self.members[0].0).is_some()
    }

    /// The same set, in which the images of `parts` are decoded only once, into `folder`.
    pub fn cached(&self, parts: &[Self], format: Format, folder: &Path) -> Self {
        let groups: Vec<Vec<usize>> =
            parts.iter().map(|part| part.members.iter().map(|member| member.0).collect()).collect();
        Self {
            store: Arc::new(cache::Cached::new(self.store.clone(), &groups, format, folder)),
            ..self.clone()
        }
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    /// A file's path below the set's folder, or an image's number in its file.
    pub fn name(&self, index: usize) -> String {
        self.store.name(self.members[index].0)
    }

    /// Decodes the images at `indices` in parallel.
    pub fn read(&self, indices: &[usize], format: Format) -> Result<Batch> {
        format.validate()?;
        let bytes = [indices.len(), format.height, format.width, format.channels].map(|n| n as f64);
        memory::require(2.0 * bytes.iter().product::<f64>(), "a batch of images")?;
        let items: Vec<usize> = indices.iter().map(|&index| self.members[index].0).collect();
        let images = self.store.read(&items, format).map_err(|error| error.within(&self.place))?;
        let mut batch = Batch::default();
        batch.pixels.reserve_exact(images.iter().flatten().map(Vec::len).sum());
        for (&index, image) in indices.iter().zip(images) {
            match image {
                Ok(pixels) => {
                    batch.pixels.extend(pixels);
                    batch.indices.push(index);
                }
                Err(cause) => batch.skipped.push(Skipped { name: self.name(index), cause }),
            }
        }
        Ok(batch)
    }

    /// The whole set in order, `size` images at a time.
    pub fn batches(&self, size: usize, format: Format) -> impl Iterator<Item = Result<Batch>> {
        let starts = (0..self.len()).step_by(size);
        starts.map(move |start| self.read(&Vec::from_iter(start..self.len().min(start + size)), format))
    }

    fn with(&self, members: Vec<(usize, Split)>) -> Self {
        Self { place: self.place.clone(), store: Arc::clone(&self.store), members }
    }
}

/// Writes one image of shape `[height, width, channels]`, grey or RGB, atomically.
pub fn write_png(path: &Path, pixels: &[u8], [height, width, channels]: [usize; 3]) -> Result<()> {
    Format { height, width, channels, crop: None }.validate()?;
    let colours = if channels == 1 { ExtendedColorType::L8 } else { ExtendedColorType::Rgb8 };
    let mut bytes = Vec::new();
    PngEncoder::new(&mut bytes)
        .write_image(pixels, width as u32, height as u32, colours)
        .map_err(|cause| files::cannot_write(path, cause))?;
    files::replace_with_bytes(path, &bytes)
}
