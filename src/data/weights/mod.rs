//! Trained weights: safetensors and PyTorch checkpoints.
//!
//! Opening a file reads only its names and shapes, so a wrong file is found at once, and tensors that a
//! network does not use are never read.

mod folder;
#[cfg(test)]
mod property_tests;
mod prune;
mod pytorch;
mod safetensors;
#[cfg(test)]
mod tests;

pub(super) use pytorch::saved_tensors;

use super::element::Tensor;
use super::input;
use crate::base::{Array, Result, bad_input, memory, words};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// What to tell a user whose file is missing or is not a weight file.
#[derive(Clone, Copy, Debug)]
pub struct Wanted<'a> {
    /// Such as "the Inception weights pt_inception-2015-12-05-6726825d.pth".
    pub what: &'a str,
    /// Such as "the pytorch-fid project".
    pub publisher: &'a str,
}

/// The tensors of a weight file, by name.
pub struct Weights {
    path: PathBuf,
    tensors: BTreeMap<String, Tensor>,
}

impl Weights {
    /// Opens a file of either form, whatever its ending, an index of shards, or a diffusers folder. Of a training
    /// checkpoint only the `state_dict` is kept, under the names that it has there.
    pub fn open(path: &Path, wanted: Wanted) -> Result<Self> {
        let path = folder::weights_in(path).unwrap_or_else(|| path.to_owned());
        let tensors = if folder::is_index(&path) { folder::list_shards(&path, list) } else { list(&path) };
        let tensors = tensors.map_err(|error| {
            let Wanted { what, publisher } = wanted;
            error.reword(|cause| {
                format!("{}: {cause}. Wanted: {what}, published by {publisher}", path.display())
            })
        })?;
        Ok(Self { path, tensors })
    }

    /// The file, or the index, that was opened.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The names, in alphabetical order.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.tensors.keys().map(String::as_str)
    }

    pub fn shape(&self, name: &str) -> Result<&[usize]> {
        Ok(&self.tensor(name)?.shape)
    }

    /// Reads a tensor as f32. It must have the given shape, and be finite.
    pub fn read(&self, name: &str, shape: &[usize]) -> Result<Array> {
        let (tensor, path) = (self.tensor(name)?, self.path.display());
        if tensor.shape != shape {
            return Err(bad_input!(
                "{path}: `{name}` has the shape {:?}, where the network needs {shape:?}; these may be another \
                 network's weights",
                tensor.shape
            ));
        }
        let count: f64 = shape.iter().map(|&length| length as f64).product();
        memory::require(count * (tensor.element.size() + 4) as f64, format_args!("{path}: `{name}`"))?;
        let bytes = (tensor.bytes)().map_err(|cause| input::damaged(cause).within(&path))?;
        let values: Vec<f32> = tensor.element.decode(&bytes).map(|value| value as f32).collect();
        if !values.iter().all(|value| value.is_finite()) {
            return Err(bad_input!(
                "{path}: `{name}` holds values that are not finite; use another checkpoint"
            ));
        }
        Ok(Array::new(shape, values))
    }

    fn tensor(&self, name: &str) -> Result<&Tensor> {
        self.tensors.get(name).ok_or_else(|| {
            let held = match words::nearest(name, self.names()) {
                Some(near) => format!("the nearest name is `{near}`"),
                None => format!("it holds {}", input::listing(&Vec::from_iter(self.names()))),
            };
            bad_input!(
                "{} has no tensor `{name}` ({held}); these may be another network's weights",
                self.path.display()
            )
        })
    }
}

fn list(path: &Path) -> Result<BTreeMap<String, Tensor>> {
    let head = input::head(path, 64)?;
    let mut tensors = if head.is_empty() {
        return Err(bad_input!("the file is empty"));
    } else if head.starts_with(b"version https://git-lfs") {
        return Err(bad_input!("this is a Git LFS pointer, not the weights; fetch them with `git lfs pull`"));
    } else if safetensors::starts(&head) {
        safetensors::list(path)?
    } else {
        pytorch::list(path)?
    };
    if tensors.is_empty() {
        return Err(bad_input!("the file holds no tensors"));
    }
    // DataParallel and torch.compile wrap a network, and so prefix each of its names.
    let is_shared = |prefix: &&str, names: &BTreeMap<String, _>| names.keys().all(|n| n.starts_with(prefix));
    while let Some(prefix) = ["module.", "_orig_mod."].into_iter().find(|prefix| is_shared(prefix, &tensors))
    {
        tensors = tensors.into_iter().map(|(name, tensor)| (name[prefix.len()..].into(), tensor)).collect();
    }
    Ok(tensors)
}
