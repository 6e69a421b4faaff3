//! What `torch.save` writes, as a zip archive or in the legacy form. The pickle is parsed, never run.

use super::prune;
use crate::base::{Result, bad_input, failed};
use crate::data::element::{Element, Tensor};
use crate::data::input::damaged;
use pytorch_reader::{DType, PytorchError, PytorchReader};
use std::collections::BTreeMap;
use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
use std::path::Path;

/// Where training checkpoints keep the network, beside the optimiser's state.
const NETWORK_KEYS: [&str; 3] = ["state_dict", "model_state_dict", "model"];

pub fn list(path: &Path) -> Result<BTreeMap<String, Tensor>> {
    let tensors = match network(path) {
        Err(PytorchError::Pickle(_)) => network(working_copy(path, false)?.path()),
        outcome => outcome,
    };
    tensors.map_err(|cause| {
        bad_input!(
            "this cannot be read as safetensors or as a PyTorch checkpoint ({cause}); copy it again or, if \
             PyTorch loads it, save its state_dict alone"
        )
    })
}

/// The tensors of whatever was saved. One that was saved alone is called `tensor`.
pub fn saved_tensors(path: &Path) -> Result<BTreeMap<String, Tensor>> {
    let reader = match PytorchReader::new(path) {
        Err(PytorchError::InvalidFormat(_)) => PytorchReader::new(working_copy(path, true)?.path()),
        outcome => outcome,
    };
    reader.map(tensors_of).map_err(|cause| {
        bad_input!("this cannot be read as a file of PyTorch ({cause}); save a dense tensor with torch.save, or copy the file again")
    })
}

/// A reader keeps the copy open, so its name can go once that is made.
fn working_copy(path: &Path, is_wrapped: bool) -> Result<tempfile::NamedTempFile> {
    let no_room = |cause| failed!("cannot make a working copy: {cause}; set TMPDIR to a folder with room");
    let copy = tempfile::NamedTempFile::new().map_err(no_room)?;
    prune::copy(path, copy.path(), is_wrapped).map_err(|cause| match cause.kind() {
        StorageFull | QuotaExceeded | FileTooLarge => no_room(cause),
        _ => damaged(cause),
    })?;
    Ok(copy)
}

fn network(path: &Path) -> Result<BTreeMap<String, Tensor>, PytorchError> {
    let whole = PytorchReader::new(path)?;
    // Names alone cannot tell a nested `model` from a layer that is called `model`.
    let nested = NETWORK_KEYS
        .iter()
        .filter(|key| whole.tensors().keys().any(|name| name.starts_with(**key)))
        .find_map(|key| PytorchReader::with_top_level_key(path, key).ok().filter(|inner| !inner.is_empty()));
    Ok(tensors_of(nested.unwrap_or(whole)))
}

fn tensors_of(reader: PytorchReader) -> BTreeMap<String, Tensor> {
    let tensors = reader.into_tensors().into_iter().map(|(name, tensor)| {
        let (shape, element) = (tensor.shape().to_vec(), element(tensor.dtype()));
        (name, Tensor { shape, element, bytes: Box::new(move || tensor.read()) })
    });
    tensors.collect()
}

fn element(dtype: DType) -> Element {
    match dtype {
        DType::F16 => Element::F16,
        DType::BF16 => Element::Bf16,
        DType::F32 => Element::F32,
        DType::F64 => Element::F64,
        DType::I8 | DType::I16 | DType::I32 | DType::I64 => Element::Signed(dtype.size()),
        DType::Bool | DType::U8 | DType::U16 | DType::U32 | DType::U64 => Element::Unsigned(dtype.size()),
    }
}
