//! Point sets and arrays, in the forms in which people keep them.
//!
//! Each form reads into a [`Table`] of f64. Its rows and columns are then chosen, checked and narrowed to f32.

mod anndata;
mod choice;
mod hdf5;
mod labels;
mod matlab;
mod matrix_market;
mod npy;
mod npz;
mod options;
mod parquet;
mod precision;
#[cfg(test)]
mod property_tests;
mod set;
mod sparse;
mod spreadsheet;
mod table;
mod tensor;
#[cfg(test)]
mod tests;
mod text;

pub use options::{Column, Label, Missing, ReadOptions, Request};
pub use set::{Names, PointSet};

use super::location::Location;
use super::{h5, input};
use crate::base::{Array, Result, bad_input, failed, files, words};
use choice::Masses;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use table::{Orientation, Table};

/// Reads a point set, of shape `[points, dimension]`, from `FILE` or `FILE:member`.
pub fn read_set(spec: &str, request: Request) -> Result<PointSet> {
    read_table(spec, request).and_then(|table| into_points(table, request, spec)).map_err(|e| e.within(spec))
}

/// Reads an array of the file's own shape. Text has the shape `[rows, columns]`.
pub fn read_array(spec: &str, options: &ReadOptions) -> Result<Array> {
    let read = || {
        let mut table = read_table(spec, options.into())?;
        table.orient(options)?;
        if table.shape.len() == 2 {
            let columns = choice::narrow(&mut table, options.into(), &Masses::Equal, spec)?;
            table.select(&columns)
        } else if options.columns.is_some() || options.rows.is_some() || options.missing == Missing::Drop {
            Err(bad_input!(
                "`columns`, `rows` and `missing` need an array of two axes, not of shape {:?}",
                table.shape
            ))
        } else {
            table.into_array()
        }
    };
    read().map_err(|e| e.within(spec))
}

fn into_points(mut table: Table, request: Request, spec: &str) -> Result<PointSet> {
    table.arrange_points(request.options)?;
    let masses = request.mass.map_or(Ok(Masses::Equal), |mass| find_masses(&mut table, mass))?;
    let columns = choice::narrow(&mut table, request, &masses, spec)?;
    let masses = choice::weigh(&mut table, &masses)?;
    let (points, are_listed) = (table.select(&columns)?, request.options.columns.is_some());
    let names: Vec<String> = columns.iter().filter_map(|&column| table.names.get(column).cloned()).collect();
    let are_known = !names.is_empty() && names.iter().all(|name| request.known.contains(name));
    if !are_listed && !are_known && table.orientation != Orientation::Stated && table.pattern.is_none() {
        labels::check(&table, &columns)?;
    }
    precision::check(&table, &columns)?;
    Ok(PointSet {
        points: points.into(),
        masses: masses.map(Into::into),
        columns: Names::new(names, are_listed),
        rows: table.kept.map(Into::into),
        lines: table.lines.into(),
    })
}

/// `mass` is a column of the table, or else a file with a number for each of its rows.
fn find_masses(table: &mut Table, mass: &str) -> Result<Masses> {
    if let Some(masses) = table.masses.take() {
        return Ok(Masses::Given(masses));
    } else if let Some(column) = options::position(&Column::parse(mass), &table.names, table.shape[1]) {
        return Ok(Masses::Column(column));
    } else if !Location::parse(mass).path.is_file() {
        let remedy = match &table.names[..] {
            [] => format!("its {} columns have no names, and count from 0", table.shape[1]),
            names => words::suggest(mass, names.iter().map(String::as_str)),
        };
        return Err(bad_input!(
            "`mass` is `{mass}`, which is neither a column of this file nor a file; {remedy}"
        ));
    }
    let read = || {
        let own = read_table(mass, (&ReadOptions::default()).into())?;
        if own.pattern.is_some() || own.values.len() != table.shape[0] || !own.shape.contains(&table.shape[0])
        {
            return Err(bad_input!(
                "one mass is needed for each of {} rows, and this has the shape {:?}",
                table.shape[0],
                own.shape
            ));
        }
        own.check_cells(&[0]).map(|()| Masses::Given(own.values))
    };
    read().map_err(|error| error.within(mass))
}

fn read_table(spec: &str, request: Request) -> Result<Table> {
    const OLD_OFFICE: &[u8] = b"\xd0\xcf\x11\xe0";
    const BINARY_ENDINGS: [&str; 7] = ["npy", "npz", "h5", "hdf5", "h5ad", "jld2", "parquet"];
    request.options.validate()?;
    let Location { path, member } = Location::parse(spec);
    // A pipe can be read only once, so it cannot be asked for its form.
    if path.exists() && !path.is_file() && !path.is_dir() {
        return read_text(path, request.options);
    }
    let (head, ending) = (input::head(path, 128)?, input::ending(path));
    let parts = if head.starts_with(npz::MAGIC) { Some(npz::parts(path)?) } else { None };
    let has_part = |name: &str| parts.iter().flatten().any(|(part, _)| part.ends_with(name));
    if head.is_empty() {
        Err(bad_input!("the file is empty"))
    } else if has_part(spreadsheet::PART) {
        spreadsheet::read(
            path,
            member,
            request.options,
            parts.iter().flatten().map(|(_, size)| *size as f64).sum(),
        )
    } else if has_part(tensor::PART) || head.starts_with(tensor::LEGACY_MAGIC) {
        tensor::read(path, member)
    } else if parts.is_some() {
        npz::read(path, member)
    } else if h5::is_hdf5(path)? {
        hdf5::read(path, member, &head, request)
    } else if matlab::starts(&head) {
        matlab::read(path, member, &head)
    } else if head.starts_with(OLD_OFFICE) {
        Err(bad_input!(
            "this is an old or encrypted workbook; save it as .xlsx without a password, or as CSV"
        ))
    } else if let Some(member) = member {
        Err(bad_input!(
            "`:{member}` names a part of an .npz, HDF5, .mat, .xlsx or .pt file, and this is none of them"
        ))
    } else if head.starts_with(npy::MAGIC) {
        let file = input::open(path)?;
        npy::read(&file, input::length(&file)?)
    } else if head.starts_with(parquet::MAGIC) {
        parquet::read(path, request.options)
    } else if BINARY_ENDINGS.contains(&ending.as_str()) {
        Err(input::damaged(format!("it does not start as .{ending} files do")))
    } else {
        read_text(path, request.options)
    }
}

fn read_text(path: &Path, options: &ReadOptions) -> Result<Table> {
    let text = input::text(path)?;
    if matrix_market::starts(&text) { matrix_market::parse(&text) } else { text::parse(&text, None, options) }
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
/// Text starts with a comment of the `names`, if there are any.
pub fn write(spec: &str, points: &Array, names: &[String]) -> Result<()> {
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
            Output::Text { separator } => {
                buffered(temporary, |out| text::write(out, separator, points, names))
            }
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
    let folder = files::output_folder(path)?;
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
