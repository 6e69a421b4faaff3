//! Point sets and arrays: NumPy, HDF5 and text files.
//!
//! Each form reads into a [`Table`] of f64, which is then checked and narrowed to f32.

mod hdf5;
mod labels;
mod npy;
mod npz;
mod options;
mod precision;
#[cfg(test)]
mod property_tests;
mod table;
#[cfg(test)]
mod tests;
mod text;

pub use options::{Column, ReadOptions};

use super::location::Location;
use super::{h5, input};
use crate::base::{Array, Result, bad_input, failed, files};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use table::Table;

/// Reads a point set, of shape `[points, dimension]`, from `FILE`, `FILE.npz:name` or `FILE.h5:/dataset`.
pub fn read(spec: &str, options: &ReadOptions) -> Result<Array> {
    read_table(spec, options).and_then(|table| into_points(table, options)).map_err(|e| e.within(spec))
}

/// Reads an array of the file's own shape. Text has the shape `[rows, columns]`.
pub fn read_array(spec: &str, options: &ReadOptions) -> Result<Array> {
    read_table(spec, options).and_then(|table| table.into_array(options)).map_err(|e| e.within(spec))
}

fn into_points(mut table: Table, options: &ReadOptions) -> Result<Array> {
    let columns = table.arrange_points(options)?;
    let points = table.select(&columns)?;
    if options.columns.is_none() {
        labels::check(&table)?;
    }
    precision::check(&table, &columns).map(|()| points)
}

fn read_table(spec: &str, options: &ReadOptions) -> Result<Table> {
    options.validate()?;
    let Location { path, member } = Location::parse(spec);
    // A pipe can be read only once, so it cannot be asked for its form.
    if path.exists() && !path.is_file() && !path.is_dir() {
        return text::read(path, options);
    }
    let (head, ending) = (input::head(path, 128)?, input::ending(path));
    if head.is_empty() {
        Err(bad_input!("the file is empty"))
    } else if head.starts_with(npz::MAGIC) {
        npz::read(path, member)
    } else if h5::is_hdf5(path)? {
        hdf5::read(path, member, &head)
    } else if head.starts_with(b"MATLAB 5.0") {
        Err(bad_input!(
            "MAT-files older than version 7.3 cannot be read; in MATLAB use save(..., '-v7.3'), and in \
             Octave save('-hdf5', ...)"
        ))
    } else if let Some(member) = member {
        Err(bad_input!("`:{member}` names a part of an .npz or HDF5 file, and this is neither"))
    } else if head.starts_with(npy::MAGIC) {
        let file = input::open(path)?;
        npy::read(&file, input::length(&file)?)
    } else if ["npy", "npz", "h5", "hdf5", "jld2"].contains(&ending.as_str()) {
        Err(input::damaged(format!("it does not start as .{ending} files do")))
    } else {
        text::read(path, options)
    }
}

#[derive(Clone, Copy)]
enum Output {
    Npy,
    Npz,
    Hdf5,
    Text { separator: char },
}

/// The array's name in an archive or HDF5 file, unless the user gives one.
const DEFAULT_MEMBER: &str = "points";

/// Refuses a place that [`write`] would refuse, so that no work is lost.
pub fn check_writable(spec: &str) -> Result<()> {
    output_form(&Location::parse(spec)).map(drop).map_err(|e| e.within(spec))
}

/// Writes the form that the name says, atomically. Other arrays of an .npz or HDF5 file are kept.
pub fn write(spec: &str, points: &Array) -> Result<()> {
    let location = Location::parse(spec);
    let form = output_form(&location).map_err(|e| e.within(spec))?;
    if let Some(at) = points.values.iter().position(|value| !value.is_finite()) {
        return Err(failed!("{spec} was not written: row {} is not finite", at / points.width()));
    }
    let (path, member) = (location.path, location.member.unwrap_or(DEFAULT_MEMBER));
    let existing = has_content(path).then_some(path);
    files::replace(path, |temporary| {
        match form {
            Output::Npy => buffered(temporary, |out| npy::write(out, points)),
            Output::Npz => buffered(temporary, |out| npz::write(out, existing, member, points)),
            Output::Hdf5 => hdf5::write(temporary, existing, member, points),
            Output::Text { separator } => buffered(temporary, |out| text::write(out, separator, points)),
        }
        .map_err(|cause| files::cannot_write(path, cause))
    })
}

fn output_form(&Location { path, member }: &Location) -> Result<Output> {
    let form = match input::ending(path).as_str() {
        "npy" => Output::Npy,
        "npz" => Output::Npz,
        "h5" | "hdf5" => Output::Hdf5,
        "csv" => Output::Text { separator: ',' },
        "tsv" => Output::Text { separator: '\t' },
        "txt" => Output::Text { separator: ' ' },
        _ => return Err(bad_input!("the name must end in .npy, .npz, .csv, .tsv, .txt, .h5 or .hdf5")),
    };
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    if path.is_dir() {
        return Err(bad_input!("this is a folder; name a file"));
    } else if !folder.is_dir() {
        return Err(bad_input!("there is no folder {}; create it first", folder.display()));
    }
    tempfile::tempfile_in(folder).map_err(|e| bad_input!("cannot write in {}: {e}", folder.display()))?;
    match (form, member) {
        (Output::Npy | Output::Text { .. }, Some(member)) => {
            return Err(bad_input!("only .npz and HDF5 files have parts such as `:{member}`"));
        }
        (Output::Npz, _) if has_content(path) => drop(npz::open(path)?),
        (Output::Hdf5, _) if has_content(path) => hdf5::check_target(path, member.unwrap_or(DEFAULT_MEMBER))?,
        _ => {}
    }
    Ok(form)
}

fn has_content(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.len() > 0)
}

fn buffered(path: &Path, fill: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) -> io::Result<()> {
    let mut out = BufWriter::new(File::create(path)?);
    fill(&mut out)?;
    out.flush()
}
