//! A tensor that `torch.save` wrote, alone or in a dictionary.

use super::table::{self, Table};
use crate::base::{Result, memory};
use crate::data::input::{self, damaged};
use crate::data::weights;
use std::path::Path;

/// The part that marks a zip archive as PyTorch's, and the start of its older form.
pub const PART: &str = "/data.pkl";
pub const LEGACY_MAGIC: &[u8] = b"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46";

pub fn read(path: &Path, member: Option<&str>) -> Result<Table> {
    let (names, tensors): (Vec<_>, Vec<_>) = weights::saved_tensors(path)?.into_iter().unzip();
    let tensor = &tensors[input::choose(path, "tensor", &names, member)?];
    table::require_memory(&tensor.shape)?;
    // A view is copied out of its storage, which may be as large as the file.
    let bytes = tensor.shape.iter().product::<usize>() * (8 + tensor.element.size());
    memory::require(bytes as f64 + input::length(&input::open(path)?)? as f64, "reading this tensor")?;
    let values = tensor.element.decode(&(tensor.bytes)().map_err(damaged)?).collect();
    Ok(Table { shape: tensor.shape.clone(), values, ..Table::default() })
}
