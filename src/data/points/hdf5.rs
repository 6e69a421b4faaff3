//! A matrix in an HDF5 file, which MATLAB's v7.3, Julia's JLD2 and AnnData's files are too.

use super::options::Request;
use super::table::{self, Orientation, Table};
use super::{anndata, sparse};
use crate::base::{Array, Result, bad_input, words};
use crate::data::h5;
use crate::data::input::{self, damaged};
use hdf5::types::{FixedAscii, TypeDescriptor, VarLenUnicode};
use hdf5::{Dataset, Group, OpenMode};
use std::collections::VecDeque;
use std::path::Path;
use std::{fs, io};

/// The attribute in which our own datasets name their axes.
const AXES: &str = "axes";
const FORMAT_VERSION: u32 = 1;

/// `head` is the start of the file, where MATLAB and Julia sign it.
pub fn read(path: &Path, member: Option<&str>, head: &[u8], request: Request) -> Result<Table> {
    let file = h5::open(path, OpenMode::Read).map_err(damaged)?;
    let is_annotated = ["X", "obs", "var"].iter().all(|part| file.link_exists(part));
    let name = find(&file, member.unwrap_or(if is_annotated { "/X" } else { "/" }), path)?;
    let mut table = match (file.dataset(&name), file.group(&name)) {
        (Ok(dataset), _) => {
            let (values, orientation) = (values(&dataset)?, orientation(&file, &dataset, head));
            Table { shape: dataset.shape(), values, orientation, ..Table::default() }
        }
        (_, group) => read_sparse(&group.map_err(damaged)?)?,
    };
    anndata::annotate(&file, &name, &mut table, request).map(|()| table)
}

fn values(dataset: &Dataset) -> Result<Vec<f64>> {
    check_numeric(dataset)?;
    table::require_memory(&dataset.shape())?;
    h5::check_written(dataset)?;
    let values = if dataset.dtype().is_ok_and(|dtype| dtype.is::<bool>()) {
        dataset.read_raw::<bool>().map(|flags| flags.into_iter().map(f64::from).collect())
    } else {
        dataset.read_raw()
    };
    values.map_err(|cause| h5::unreadable(dataset, cause))
}

/// Whether a group is a sparse matrix, as AnnData or MATLAB stores one.
fn is_sparse(group: &Group) -> bool {
    sparse_format(group).is_some() || group.attr("MATLAB_sparse").is_ok()
}

fn sparse_format(group: &Group) -> Option<String> {
    let stated = ["encoding-type", "h5sparse_format"]
        .iter()
        .find_map(|name| anndata::texts(&*group.attr(name).ok()?)?.pop());
    stated.filter(|format| format.starts_with("csr") || format.starts_with("csc"))
}

fn read_sparse(group: &Group) -> Result<Table> {
    let part = |name: &str| match group.dataset(name) {
        Ok(dataset) if dataset.size() > 0 => values(&dataset),
        _ => Ok(Vec::new()),
    };
    let stated = |names: &[&str]| {
        names
            .iter()
            .find_map(|name| group.attr(name).and_then(|sizes| sizes.read_raw::<f64>()).ok())
            .unwrap_or_default()
    };
    if let Some(format) = sparse_format(group) {
        let (shape, by_columns) = (stated(&["shape", "h5sparse_shape"]), format.starts_with("csc"));
        let table =
            sparse::from_compressed(&shape, by_columns, &part("indptr")?, &part("indices")?, &part("data")?)?;
        return Ok(Table { orientation: Orientation::Stated, ..table });
    }
    let starts = part("jc")?;
    let shape = [vec![starts.len() as f64 - 1.0], stated(&["MATLAB_sparse"])].concat();
    let table = sparse::from_compressed(&shape, false, &starts, &part("ir")?, &part("data")?)?;
    Ok(Table { orientation: Orientation::Transposed, ..table })
}

/// The full name of the matrix `member`, or of the only one in the group `member`.
fn find(root: &Group, member: &str, path: &Path) -> Result<String> {
    if root.dataset(member).is_ok() || root.group(member).is_ok_and(|group| is_sparse(&group)) {
        return Ok(format!("/{}", member.trim_matches('/')));
    }
    let Ok(group) = root.group(member) else {
        let known = numeric_datasets(root.clone());
        let remedy = match words::nearest(member, known.iter().map(String::as_str)) {
            Some(near) => format!("did you mean `{near}`?"),
            None if known.is_empty() => "it holds no array of numbers".to_string(),
            None => format!("it holds {}", input::listing(&known)),
        };
        return Err(bad_input!("the file has no dataset `{member}`; {remedy}"));
    };
    match numeric_datasets(group.clone()).as_slice() {
        [] => Err(bad_input!("{member} holds no array of numbers")),
        [only] => Ok(only.clone()),
        names => Err(bad_input!(
            "there are several datasets ({}); name one, as in {}:{}",
            input::listing(names),
            path.display(),
            names[0]
        )),
    }
}

fn numeric_datasets(top: Group) -> Vec<String> {
    // Links can form cycles.
    const MOST_GROUPS: usize = 1000;
    let mut names = Vec::new();
    let mut pending = VecDeque::from([(top.name().trim_end_matches('/').to_string(), top)]);
    for _ in 0..MOST_GROUPS {
        let Some((prefix, group)) = pending.pop_front() else { break };
        // MATLAB and JLD2 keep their bookkeeping under these names.
        let is_data = |name: &String| !name.starts_with('#') && name != "_types";
        for name in group.member_names().unwrap_or_default().into_iter().filter(is_data) {
            if let Some(inner) = group.group(&name).ok().filter(|inner| !is_sparse(inner)) {
                pending.push_back((format!("{prefix}/{name}"), inner));
            } else if group.group(&name).is_ok()
                || group.dataset(&name).is_ok_and(|dataset| check_numeric(&dataset).is_ok())
            {
                names.push(format!("{prefix}/{name}"));
            }
        }
    }
    names
}

fn check_numeric(dataset: &Dataset) -> Result<()> {
    use TypeDescriptor::{Boolean, Compound, Float, Integer, Unsigned};
    // MATLAB stores text, tables and empty arrays as integers.
    let class = dataset.attr("MATLAB_class").and_then(|class| class.read_scalar::<FixedAscii<64>>());
    let is_number = |class: &str| {
        ["double", "single", "logical"].contains(&class) || class.trim_start_matches('u').starts_with("int")
    };
    let content = match (class, dataset.dtype().and_then(|dtype| dtype.to_descriptor())) {
        (Ok(class), _) if !is_number(&class) => format!("a MATLAB {class}"),
        _ if dataset.attr("MATLAB_empty").is_ok() => "an empty array".to_string(),
        // A float of unusual size has no descriptor, and HDF5 converts it all the same.
        (_, Ok(Integer(_) | Unsigned(_) | Float(_) | Boolean) | Err(_)) => return Ok(()),
        (_, Ok(Compound(_))) => "records or complex numbers".to_string(),
        (_, Ok(other)) => format!("values of type {other}"),
    };
    Err(bad_input!("{} holds {content}; save the points as a plain matrix of real numbers", dataset.name()))
}

fn orientation(root: &Group, dataset: &Dataset, head: &[u8]) -> Orientation {
    let signed = ["MATLAB 7.3", "HDF5-based Julia", "Julia data file"]
        .iter()
        .any(|signature| head.starts_with(signature.as_bytes()));
    let name = dataset.name();
    let from_octave = name
        .strip_suffix("/value")
        .is_some_and(|variable| root.group(variable).is_ok_and(|g| g.attr("OCTAVE_NEW_FORMAT").is_ok()));
    if dataset.attr(AXES).is_ok() {
        Orientation::Stated
    } else if signed || from_octave || dataset.attr("MATLAB_class").is_ok() {
        Orientation::Transposed
    } else {
        Orientation::Unmarked
    }
}

/// Refuses to write `member` into an existing file if anything but a dataset of that name would be lost.
pub fn check_target(path: &Path, member: &str) -> Result<()> {
    if !h5::is_hdf5(path)? {
        return Err(bad_input!(
            "a file of this name exists and is not HDF5; remove it, or choose another name"
        ));
    }
    let file = h5::open(path, OpenMode::Read).map_err(damaged)?;
    if file.group(member).is_ok() {
        return Err(bad_input!("`{member}` is a group; name a dataset, such as {member}/points"));
    }
    for parent in member.match_indices('/').map(|(at, _)| &member[..at]).filter(|parent| !parent.is_empty()) {
        let is_ours = file.group(parent).is_ok_and(|group| group.filename() == file.filename());
        if file.link_exists(parent) && !is_ours {
            return Err(bad_input!("`{parent}` is not a group of this file; choose another name"));
        }
    }
    Ok(())
}

/// Makes `path` a copy of `existing`, if there is one, with `array` as its dataset `member`.
pub fn write(path: &Path, existing: Option<&Path>, member: &str, array: &Array) -> io::Result<()> {
    let mode = match existing {
        Some(existing) => fs::copy(existing, path).map(|_| OpenMode::ReadWrite)?,
        None => OpenMode::Create,
    };
    let write = || {
        let file = h5::open(path, mode)?;
        write_dataset(&file, member, array)?;
        file.close()
    };
    write().map_err(io::Error::other)
}

fn write_dataset(root: &Group, member: &str, array: &Array) -> hdf5::Result<()> {
    if root.link_exists(member) {
        root.unlink(member)?;
    }
    let dataset = root.new_dataset::<f32>().shape(&array.shape[..]).create(member)?;
    dataset.write_raw(&array.values[..])?;
    dataset.new_attr::<u32>().create("format_version")?.write_scalar(&FORMAT_VERSION)?;
    if array.shape.len() == 2 {
        let axes: Vec<VarLenUnicode> = ["point", "coordinate"].iter().flat_map(|axis| axis.parse()).collect();
        dataset.new_attr::<VarLenUnicode>().shape(2).create(AXES)?.write_raw(&axes[..])?;
    }
    Ok(())
}
