//! The few things that we do with HDF5.

use crate::base::{Array, Result, bad_input, files};
use half::f16;
use hdf5::types::VarLenUnicode;
use hdf5::{Dataset, Group, H5Type, Location};
use serde::de::DeserializeOwned;
use std::path::Path;
use std::sync::Arc;

/// Replaces the file at `path` with one that `fill` writes.
pub fn write(path: &Path, fill: impl FnOnce(&Group) -> hdf5::Result<()>) -> Result<()> {
    files::replace(path, |temporary| {
        let written = crate::data::h5::open(temporary, hdf5::OpenMode::Create).and_then(|file| {
            scalar(&file, "format_version", &super::FORMAT_VERSION)?;
            fill(&file)?;
            file.close()
        });
        written.map_err(|error| files::cannot_write(path, error))
    })
}

pub fn scalar<T: H5Type>(place: &Location, name: &str, value: &T) -> hdf5::Result<()> {
    place.new_attr::<T>().create(name)?.write_scalar(value)
}

pub fn text(place: &Location, name: &str, value: &str) -> hdf5::Result<()> {
    scalar(place, name, &unicode(value)?)
}

pub fn unicode(text: &str) -> hdf5::Result<VarLenUnicode> {
    Ok(text.replace('\0', "\u{FFFD}").parse().map_err(|error| format!("{error}"))?)
}

/// A dataset, with the names of its axes in its attribute `axes`.
pub fn dataset<T: H5Type>(
    group: &Group,
    name: &str,
    shape: &[usize],
    axes: &[&str],
    values: &[T],
) -> hdf5::Result<Dataset> {
    let dataset = group.new_dataset::<T>().shape(shape).create(name)?;
    if !values.is_empty() {
        dataset.write_raw(values)?;
    }
    text(&dataset, "axes", &axes.join(","))?;
    Ok(dataset)
}

pub fn trajectories(group: &Group, name: &str, array: &Array, half: bool) -> hdf5::Result<Dataset> {
    let axes = &["particle", "time", if name == "controls" { "control" } else { "coordinate" }];
    if !half {
        return dataset(group, name, &array.shape, axes, &array.values);
    }
    let narrow: Vec<f16> = array.values.iter().copied().map(f16::from_f32).collect();
    dataset(group, name, &array.shape, axes, &narrow)
}

/// Whether trajectories are to be stored as f16: not if that would turn a position into infinity.
pub fn fits_half(array: &Array, asked: bool) -> bool {
    let fits = !asked || array.values.iter().all(|value| value.abs() <= f16::MAX.to_f32());
    if !fits {
        tracing::warn!("some positions are beyond the range of f16, so these trajectories are stored as f32");
    }
    asked && fits
}

/// Opens one of a run's files, of a version that we know, for `take`.
pub fn read<T>(path: &Path, take: impl FnOnce(&Group) -> hdf5::Result<T>) -> Result<T> {
    let file = crate::data::h5::open(path, hdf5::OpenMode::Read).map_err(|error| damaged(path, error))?;
    let version = file.attr("format_version").and_then(|attribute| attribute.read_scalar());
    super::check_version(path, version.map_err(|error| damaged(path, error))?)?;
    take(&file).map_err(|error| damaged(path, error))
}

/// Each dataset of a group that may be absent, by name.
pub fn members<T, C: FromIterator<(String, T)>>(
    file: &Group,
    group: &str,
    read: impl Fn(&Dataset) -> hdf5::Result<T>,
) -> hdf5::Result<C> {
    let read = |name: String| Ok((name.clone(), read(&file.dataset(&format!("{group}/{name}"))?)?));
    member_names(file, group)?.into_iter().map(read).collect()
}

/// Sorted, since HDF5 lists a group of more than eight in the order of their hashes.
pub fn member_names(file: &Group, group: &str) -> hdf5::Result<Vec<String>> {
    let mut names = if file.link_exists(group) { file.group(group)?.member_names()? } else { Vec::new() };
    names.sort_unstable();
    Ok(names)
}

/// The last of a file's times.
pub fn horizon(file: &Group) -> f64 {
    let last =
        file.dataset("time").and_then(|time| time.read_raw::<f64>()).ok().and_then(|mut times| times.pop());
    last.filter(|time| time.is_normal() && *time > 0.0).unwrap_or(1.0)
}

/// The names of the coordinates, if the file has any.
pub fn columns(file: &Group) -> Vec<String> {
    let names = file.dataset("coordinate").and_then(|names| names.read_raw::<VarLenUnicode>());
    names.unwrap_or_default().iter().map(VarLenUnicode::to_string).collect()
}

pub fn saved_epochs(file: &Group) -> hdf5::Result<Vec<usize>> {
    Ok(member_names(file, "epochs")?.iter().filter_map(|name| name.parse().ok()).collect())
}

pub fn read_array(dataset: &Dataset) -> hdf5::Result<Arc<Array>> {
    let values = if dataset.size() == 0 { Vec::new() } else { dataset.read_raw()? };
    Ok(Arc::new(Array::new(dataset.shape(), values)))
}

/// An attribute that holds JSON. Older files lack some, which then have their empty value.
pub fn read_json<T: DeserializeOwned + Default>(place: &Location, name: &str) -> T {
    read_text(place, name).ok().and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default()
}

/// An attribute that holds names between commas.
pub fn read_names(place: &Location, name: &str) -> hdf5::Result<Vec<String>> {
    Ok(read_text(place, name)?.split_terminator(',').map(str::to_string).collect())
}

pub fn read_text(place: &Location, name: &str) -> hdf5::Result<String> {
    Ok(place.attr(name)?.read_scalar::<VarLenUnicode>()?.to_string())
}

pub fn damaged(path: &Path, cause: impl std::fmt::Display) -> crate::base::Error {
    bad_input!("{} cannot be read as a run of mfgflow: {cause}", path.display())
}

pub fn hdf5_version() -> String {
    let (major, minor, release) = hdf5::library_version();
    format!("{major}.{minor}.{release}")
}
