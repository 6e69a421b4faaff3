//! Images that are decoded once. Their pixels are kept in a folder, a block of images to a file.
//!
//! A file is named by a hash of the format and of its images' names, lengths and times. So a changed image is decoded
//! again, and runs can share a folder.

use super::format::Format;
use super::store::Store;
use crate::base::{Result, failed, files, lock, memory, words};
use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};
use sha2::{Digest, Sha256};
use std::collections::hash_map::{Entry, HashMap};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

const FORMAT_VERSION: &str = "1";
const BLOCK_BYTES: usize = 16 << 20;
const MOST_IN_BLOCK: usize = 1024;

struct Block {
    path: PathBuf,
    /// Where the pixels begin in the file.
    offset: usize,
    /// The whole file, if the set is small enough to be held.
    bytes: Option<Vec<u8>>,
    /// Why each image that has no pixels has none.
    skipped: HashMap<usize, String>,
}

pub struct Cached {
    store: Arc<dyn Store>,
    format: Format,
    folder: PathBuf,
    /// Each block's items, and each item's block and place in it.
    items: Vec<Vec<usize>>,
    places: HashMap<usize, (usize, usize)>,
    blocks: Mutex<HashMap<usize, Block>>,
}

impl Cached {
    /// No block has items of two groups, so reading one group decodes no other.
    pub fn new(store: Arc<dyn Store>, groups: &[Vec<usize>], format: Format, folder: &Path) -> Self {
        let size = (BLOCK_BYTES / format.len()).clamp(1, MOST_IN_BLOCK);
        let items: Vec<Vec<usize>> =
            groups.iter().flat_map(|group| group.chunks(size)).map(<[_]>::to_vec).collect();
        let places = (0..)
            .zip(&items)
            .flat_map(|(block, items)| (0..).zip(items).map(move |(place, &item)| (item, (block, place))));
        Self {
            store,
            format,
            folder: folder.into(),
            places: places.collect(),
            items,
            blocks: Mutex::default(),
        }
    }

    fn open(&self, items: &[usize]) -> Result<Block> {
        let mut hash = Sha256::new_with_prefix(format!("{FORMAT_VERSION} {:?}", self.format));
        items
            .iter()
            .for_each(|&item| hash.update(format!("{:?}", (self.store.name(item), self.store.stamp(item)))));
        let path = self.folder.join(words::hex(&hash.finalize()[..16])).with_extension("pixels");
        let stored = std::fs::read(&path).ok();
        let is_present = stored.is_some();
        if let Some(block) = stored.and_then(|bytes| self.parse(&path, bytes, items.len())) {
            return Ok(block);
        }
        if is_present {
            tracing::warn!("{} is damaged, so its images are decoded again", path.display());
        }
        let bytes = self.decode(&path, items)?;
        files::create_folder(&self.folder)?;
        files::replace_with_bytes(&path, &bytes)?;
        self.parse(&path, bytes, items.len())
            .ok_or_else(|| files::cannot_write(&path, "it does not read back"))
    }

    fn decode(&self, path: &Path, items: &[usize]) -> Result<Vec<u8>> {
        let (mut pixels, mut skipped) = (vec![0; items.len() * self.format.len()], HashMap::new());
        for (place, image) in self.store.read(items, self.format)?.into_iter().enumerate() {
            match image {
                Ok(image) => pixels[place * image.len()..][..image.len()].copy_from_slice(&image),
                Err(cause) => drop(skipped.insert(place, cause)),
            }
        }
        let skipped = serde_json::json!(skipped).to_string();
        let notes = [
            ("format_version", FORMAT_VERSION.into()),
            ("checksum", checksum(&skipped, &pixels)),
            ("skipped", skipped),
        ];
        let notes = notes.map(|(name, text)| (name.to_string(), text)).into();
        TensorView::new(Dtype::U8, vec![items.len(), self.format.len()], &pixels)
            .and_then(|view| safetensors::serialize([("pixels", view)], Some(notes)))
            .map_err(|cause| files::cannot_write(path, cause))
    }

    /// Nothing, if the file is damaged.
    fn parse(&self, path: &Path, bytes: Vec<u8>, count: usize) -> Option<Block> {
        let (header, metadata) = SafeTensors::read_metadata(&bytes).ok()?;
        let (offset, notes) = (8 + header, metadata.metadata().as_ref()?);
        let (skipped, pixels) = (notes.get("skipped")?, &bytes[offset..]);
        if pixels.len() != count * self.format.len() || *notes.get("checksum")? != checksum(skipped, pixels) {
            return None;
        }
        let is_held = (self.places.len() * self.format.len()) as u64 <= memory::limit() / 8;
        Some(Block {
            path: path.into(),
            offset,
            skipped: serde_json::from_str(skipped).ok()?,
            bytes: is_held.then_some(bytes),
        })
    }
}

fn checksum(skipped: &str, pixels: &[u8]) -> String {
    let mut crc = flate2::Crc::new();
    [skipped.as_bytes(), pixels].into_iter().for_each(|bytes| crc.update(bytes));
    crc.sum().to_string()
}

impl Block {
    fn image(&self, place: usize, len: usize) -> Result<Result<Vec<u8>, String>> {
        let (start, mut pixels) = (self.offset + place * len, vec![0; len]);
        match (self.skipped.get(&place), &self.bytes) {
            (Some(cause), _) => return Ok(Err(cause.clone())),
            (_, Some(bytes)) => pixels.copy_from_slice(&bytes[start..][..len]),
            _ => File::open(&self.path)
                .and_then(|file| file.read_exact_at(&mut pixels, start as u64))
                .map_err(|cause| {
                    failed!(
                        "cannot read {}: {cause}; go on with --resume, which writes it again",
                        self.path.display()
                    )
                })?,
        }
        Ok(Ok(pixels))
    }
}

impl Store for Cached {
    fn name(&self, item: usize) -> String {
        self.store.name(item)
    }

    fn read(&self, items: &[usize], format: Format) -> Result<Vec<Result<Vec<u8>, String>>> {
        let places: Option<Vec<_>> = items.iter().map(|item| self.places.get(item)).collect();
        let Some(places) = places.filter(|_| format == self.format) else {
            return self.store.read(items, format);
        };
        let mut blocks = lock(&self.blocks);
        let image = |&(block, place): &(usize, usize)| match blocks.entry(block) {
            Entry::Occupied(open) => open.get().image(place, format.len()),
            Entry::Vacant(absent) => absent.insert(self.open(&self.items[block])?).image(place, format.len()),
        };
        places.into_iter().map(image).collect()
    }
}
