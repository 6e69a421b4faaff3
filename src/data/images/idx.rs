//! The IDX files of MNIST and Fashion-MNIST. Gzip cannot seek, so the chosen images are held in memory.

use super::format::{Format, check_stored_shape};
use super::split::{self, Split};
use super::store::{Opened, Store};
use crate::base::{Error, Result, bad_input, memory};
use crate::data::input::{self, damaged};
use rayon::prelude::*;
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[derive(Default)]
struct Held {
    shape: [usize; 3],
    pixels: Vec<u8>,
    names: Vec<String>,
}

impl Store for Held {
    fn name(&self, item: usize) -> String {
        self.names[item].clone()
    }

    fn read(&self, items: &[usize], format: Format) -> Result<Vec<Result<Vec<u8>, String>>> {
        let size: usize = self.shape.iter().product();
        let read = |item: &usize| format.apply_raw(&self.pixels[item * size..][..size], self.shape);
        Ok(items.par_iter().map(read).collect())
    }
}

pub fn open(path: &Path, label: Option<u8>) -> Result<Opened> {
    let mut held = Held::default();
    let splits = if path.is_file() {
        let prefix = file_name(path).split(['-', '.']).next().unwrap_or_default().to_string();
        let labels = label.map(|_| labels_beside(path)).transpose()?;
        held.append(&prefix, path, labels.as_deref().zip(label))?;
        split::eighty_ten_ten(held.names.iter())
    } else if path.is_dir() {
        let mut append = |part: &str| {
            let labels = label.map(|_| find(path, &format!("{part}-labels-idx1-ubyte"))).transpose()?;
            let images = find(path, &format!("{part}-images-idx3-ubyte"))?;
            held.append(part, &images, labels.as_deref().zip(label))
        };
        let (train, test) = (append("train")?, append("t10k")?);
        [split::by_tenths(held.names[..train].iter(), &[Split::Validation]), vec![Split::Test; test]].concat()
    } else {
        return Err(missing(format!("no such folder{}", input::search_report(path))));
    };
    Ok((Arc::new(held), splits))
}

/// A file under any name and in any folder that it commonly has, torchvision's among them.
fn find(folder: &Path, name: &str) -> Result<PathBuf> {
    let names = [name.to_string(), format!("{name}.gz"), name.replace("-idx", ".idx")];
    let folders = ["", "raw", "FashionMNIST/raw"].map(|below| folder.join(below));
    let mut paths = folders.iter().flat_map(|folder| names.iter().map(|name| folder.join(name)));
    paths.find(|path| path.is_file()).ok_or_else(|| missing(format!("there is no {name}, plain or .gz")))
}

fn labels_beside(images: &Path) -> Result<PathBuf> {
    let name = file_name(images);
    if !name.contains("images") {
        return Err(bad_input!(
            "to choose by label, name the files X-images-idx3-ubyte and X-labels-idx1-ubyte"
        ));
    }
    let name = name.trim_end_matches(".gz").replace("images", "labels").replace("idx3", "idx1");
    find(images.parent().unwrap_or(images), &name)
}

fn missing(cause: String) -> Error {
    bad_input!(
        "{cause}. Wanted: the train and t10k IDX files of images and labels, such as Fashion-MNIST's, \
         published by Zalando Research and packaged by Debian as dataset-fashion-mnist"
    )
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

impl Held {
    /// Adds a file's images, or those that have a label in a file of labels. Returns how many.
    fn append(&mut self, prefix: &str, images: &Path, label: Option<(&Path, u8)>) -> Result<usize> {
        let chosen = label.map(|(path, label)| choose(path, label).map_err(|e| e.within(file_name(path))));
        let before = self.names.len();
        self.read_images(prefix, images, chosen.transpose()?).map_err(|e| e.within(file_name(images)))?;
        Ok(self.names.len() - before)
    }

    fn read_images(&mut self, prefix: &str, path: &Path, chosen: Option<Vec<bool>>) -> Result<()> {
        let (lengths, mut reader) = open_array(path)?;
        let (count, shape) = match lengths[..] {
            [count, height, width] => (count, [height, width, 1]),
            [count, height, width, channels] => (count, [height, width, channels]),
            _ => return Err(bad_input!("this holds an array of shape {lengths:?}, not images")),
        };
        check_stored_shape(shape)?;
        if !self.names.is_empty() && shape != self.shape {
            return Err(bad_input!("its images have the shape {shape:?}, and the others {:?}", self.shape));
        } else if let Some(labels) = chosen.as_ref().map(Vec::len).filter(|&labels| labels != count) {
            return Err(bad_input!("it has {count} images for {labels} labels; use files of the same set"));
        }
        self.shape = shape;
        for item in 0..count {
            let image = read_bytes(&mut reader, shape.iter().product())?;
            if chosen.as_ref().is_none_or(|chosen| chosen[item]) {
                self.pixels.extend_from_slice(&image);
                self.names.push(format!("{prefix}-{item:05}"));
            }
        }
        check_end(reader)
    }
}

/// Whether each image has the label.
fn choose(path: &Path, label: u8) -> Result<Vec<bool>> {
    let (lengths, mut reader) = open_array(path)?;
    let [count] = lengths[..] else {
        return Err(bad_input!("this holds an array of shape {lengths:?}, not labels"));
    };
    let mut labels = read_bytes(&mut reader, count)?;
    check_end(reader)?;
    if !labels.contains(&label) {
        labels.sort_unstable();
        labels.dedup();
        return Err(bad_input!("no image has the label {label}; the labels are {labels:?}"));
    }
    Ok(labels.into_iter().map(|found| found == label).collect())
}

/// An array's shape, and a reader of its bytes.
fn open_array(path: &Path) -> Result<(Vec<usize>, impl Read)> {
    const UNSIGNED_BYTES: u8 = 8;
    let mut reader = BufReader::new(input::unpacked(input::open(path)?)?);
    let [0, 0, UNSIGNED_BYTES, axes] = read_bytes(&mut reader, 4)?[..] else {
        return Err(bad_input!("this is not an IDX file of unsigned bytes"));
    };
    let lengths = read_bytes(&mut reader, 4 * usize::from(axes))?;
    let shape = Vec::from_iter(lengths.as_chunks().0.iter().map(|&word| u32::from_be_bytes(word) as usize));
    let bytes = shape.iter().map(|&length| length as f64).product();
    memory::require(bytes, format_args!("its shape {shape:?}"))?;
    Ok((shape, reader))
}

/// Memory grows with the bytes that arrive, since the header's `count` may be false.
fn read_bytes(reader: impl Read, count: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(count.min(1 << 16));
    reader.take(count as u64).read_to_end(&mut bytes).map_err(damaged)?;
    if bytes.len() == count { Ok(bytes) } else { Err(damaged("it is shorter than its header says")) }
}

/// Gzip compares its checksum only on reaching the end.
fn check_end(mut reader: impl Read) -> Result<()> {
    match reader.read(&mut [0]).map_err(damaged)? {
        0 => Ok(()),
        _ => Err(damaged("it is longer than its header says")),
    }
}
