//! NumPy's `.npz`: a zip archive of `.npy` files.

use super::table::Table;
use super::{npy, sparse};
use crate::base::{Array, Result, bad_input};
use crate::data::input::{self, damaged};
use std::fs::File;
use std::io::{self, BufReader, Read, Seek, Write};
use std::path::Path;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

pub const MAGIC: &[u8] = b"PK\x03\x04";

pub fn open(path: &Path) -> Result<ZipArchive<BufReader<File>>> {
    ZipArchive::new(BufReader::new(input::open(path)?)).map_err(damaged)
}

/// The name and the unpacked size of each part of a zip archive.
pub fn parts(path: &Path) -> Result<Vec<(String, u64)>> {
    let mut archive = open(path)?;
    let count = archive.len();
    let part =
        |index| archive.by_index_raw(index).and_then(|part| Ok((part.name()?.into_owned(), part.size())));
    (0..count).map(part).collect::<Result<_, _>>().map_err(damaged)
}

pub fn read(path: &Path, member: Option<&str>) -> Result<Table> {
    let mut archive = open(path)?;
    let names: Vec<String> =
        archive.file_names().flatten().filter_map(|name| Some(name.strip_suffix(".npy")?.into())).collect();
    if names.is_empty() {
        return Err(bad_input!("this zip archive holds no NumPy array; unpack it, and name a file from it"));
    }
    let is_sparse = ["data", "indices", "indptr", "shape", "format"]
        .iter()
        .all(|part| names.iter().any(|name| name == part));
    if is_sparse && member.is_none() {
        return read_sparse(&mut archive, path);
    }
    let chosen = input::choose(path, "array", &names, member.map(|member| member.trim_end_matches(".npy")))?;
    read_member(&mut archive, path, &names[chosen])
}

/// What `scipy.sparse.save_npz` writes.
fn read_sparse(archive: &mut ZipArchive<BufReader<File>>, path: &Path) -> Result<Table> {
    let mut format = Vec::new();
    archive.by_name("format.npy").map_err(damaged)?.take(1024).read_to_end(&mut format).map_err(damaged)?;
    format.retain(|&byte| byte != 0);
    if !format.ends_with(b"csr") && !format.ends_with(b"csc") {
        return Err(bad_input!("this sparse matrix is neither CSR nor CSC; save matrix.tocsr()"));
    }
    let [shape, starts, indices, values] = ["shape", "indptr", "indices", "data"]
        .map(|name| read_member(archive, path, name).map(|table| table.values));
    sparse::from_compressed(&shape?, format.ends_with(b"csc"), &starts?, &indices?, &values?)
}

fn read_member(archive: &mut ZipArchive<BufReader<File>>, path: &Path, name: &str) -> Result<Table> {
    let entry = archive.by_name(&format!("{name}.npy")).map_err(damaged)?;
    // The stated size may be false, and deflate packs at most 1032 bytes into one.
    let length = entry.size().min(input::length(&input::open(path)?)?.saturating_mul(1032));
    npy::read(entry, length)
}

/// Writes an archive of `array` and the other members of `existing`.
pub fn write(out: impl Write + Seek, existing: Option<&Path>, member: &str, array: &Array) -> io::Result<()> {
    let name = format!("{}.npy", member.trim_start_matches('/').trim_end_matches(".npy"));
    let mut writer = ZipWriter::new(out);
    if let Some(existing) = existing {
        let mut archive = open(existing).map_err(io::Error::other)?;
        let replaced = archive.index_for_name(&name);
        for index in (0..archive.len()).filter(|&index| Some(index) != replaced) {
            writer.raw_copy_file(archive.by_index_raw(index)?)?;
        }
    }
    let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored).large_file(true);
    writer.start_file(name, options)?;
    npy::write(&mut writer, array)?;
    writer.finish()?;
    Ok(())
}
