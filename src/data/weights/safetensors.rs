//! Safetensors: the length of a JSON header, the header, then the tensors' bytes.

use crate::base::{Result, bad_input, words};
use crate::data::element::{Element, Tensor};
use crate::data::input::{self, damaged};
use safetensors::tensor::{Dtype, Metadata};
use std::collections::BTreeMap;
use std::io::{BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

pub fn starts(head: &[u8]) -> bool {
    matches!(head, [_, _, _, _, 0, 0, 0, 0, b'{', ..])
}

pub fn list(path: &Path) -> Result<BTreeMap<String, Tensor>> {
    let mut file = input::open(path)?;
    let mut prefix = [0; 8];
    file.read_exact(&mut prefix).map_err(damaged)?;
    let header_length = u64::from_le_bytes(prefix);
    let header = BufReader::new((&file).take(header_length));
    let metadata: Metadata = serde_json::from_reader(header).map_err(damaged)?;
    let start = 8 + header_length;
    let (claimed, held) = (start.saturating_add(metadata.data_len() as u64), input::length(&file)?);
    if claimed != held {
        let (claimed, held) = (words::bytes(claimed as f64), words::bytes(held as f64));
        return Err(damaged(format!("its header describes {claimed}, and it holds {held}")));
    }
    let file = Arc::new(file);
    let tensors = metadata.tensors().into_iter().map(|(name, info)| {
        let element = element(info.dtype).ok_or_else(|| {
            bad_input!("`{name}` has the type {}; use weights in f32, f16, bf16 or f64", info.dtype)
        })?;
        let (file, (from, to)) = (Arc::clone(&file), info.data_offsets);
        let bytes = Box::new(move || {
            let mut bytes = vec![0; to - from];
            file.read_exact_at(&mut bytes, start + from as u64).map(|()| bytes)
        });
        Ok((name, Tensor { shape: info.shape.clone(), element, bytes }))
    });
    tensors.collect()
}

fn element(dtype: Dtype) -> Option<Element> {
    Some(match dtype {
        Dtype::F16 => Element::F16,
        Dtype::BF16 => Element::Bf16,
        Dtype::F32 => Element::F32,
        Dtype::F64 => Element::F64,
        Dtype::I8 | Dtype::I16 | Dtype::I32 | Dtype::I64 => Element::Signed(dtype.bitsize() / 8),
        Dtype::BOOL | Dtype::U8 | Dtype::U16 | Dtype::U32 | Dtype::U64 => {
            Element::Unsigned(dtype.bitsize() / 8)
        }
        _ => return None,
    })
}
