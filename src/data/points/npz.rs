//! NumPy's `.npz`: a zip archive of `.npy` files.

use super::npy;
use super::table::Table;
use crate::base::{Array, Result, bad_input, words};
use crate::data::input::{self, damaged};
use std::fs::File;
use std::io::{self, BufReader, Seek, Write};
use std::path::Path;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

pub const MAGIC: &[u8] = b"PK\x03\x04";

pub fn open(path: &Path) -> Result<ZipArchive<BufReader<File>>> {
    ZipArchive::new(BufReader::new(input::open(path)?)).map_err(damaged)
}

pub fn read(path: &Path, member: Option<&str>) -> Result<Table> {
    let mut archive = open(path)?;
    let names: Vec<String> =
        archive.file_names().flatten().filter_map(|name| Some(name.strip_suffix(".npy")?.into())).collect();
    let name = match (member, names.as_slice()) {
        (_, []) => {
            return Err(bad_input!(
                "this zip archive holds no NumPy array; save a spreadsheet as CSV, and a tensor with numpy.save"
            ));
        }
        (Some(member), _) => member.trim_start_matches('/').trim_end_matches(".npy"),
        (None, [only]) => only,
        (None, [first, ..]) => {
            return Err(bad_input!(
                "the archive holds several arrays ({}); name one, as in {}:{first}",
                input::listing(&names),
                path.display()
            ));
        }
    };
    if !names.iter().any(|known| known == name) {
        let remedy = words::suggest(name, names.iter().map(String::as_str));
        return Err(bad_input!("the archive has no array `{name}`; {remedy}"));
    }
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
