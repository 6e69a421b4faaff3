//! All that a run of any version holds, as a tree that goes through the links between its files.

use super::{RUN_FILE, h5, scales, strategy};
use crate::base::{Error, Result, bad_input, memory};
use hdf5::types::{FloatSize, TypeDescriptor};
use std::path::{Path, PathBuf};

/// No run nests its groups this deep, so the links of such a file go in a circle.
const DEEPEST: usize = 12;

/// One group. Its datasets are read one at a time.
pub struct Branch {
    group: hdf5::Group,
    /// The folder that it was opened in, and its path from there.
    folder: PathBuf,
    place: PathBuf,
    /// The names of the coordinates, or none.
    pub columns: Vec<String>,
}

pub enum Attribute {
    Text(String),
    Count(u64),
}

pub struct Variable {
    pub name: String,
    pub shape: Vec<usize>,
    pub axes: Vec<String>,
    pub values: Values,
}

pub enum Values {
    /// Also what was stored as f16.
    Single(Vec<f32>),
    Double(Vec<f64>),
    Bytes(Vec<u8>),
}

impl Branch {
    /// The root of the `run.h5` in a folder.
    pub fn open(folder: &Path) -> Result<Self> {
        let group = h5::read(&folder.join(RUN_FILE), |file| Ok(file.clone()))?;
        Ok(Self::new(group, folder, PathBuf::new(), &[]))
    }

    fn new(group: hdf5::Group, folder: &Path, place: PathBuf, inherited: &[String]) -> Self {
        let columns = if group.link_exists("coordinate") {
            h5::columns(&group)
        } else {
            // Before version 7, only the policy's file had them.
            strategy::load(&folder.join(&place))
                .map_or_else(|_| inherited.to_vec(), |policy| policy.columns(0.0).to_vec())
        };
        Self { group, folder: folder.to_path_buf(), place, columns }
    }

    fn damaged(&self, name: &str, cause: impl std::fmt::Display) -> Error {
        h5::damaged(&self.folder.join(RUN_FILE), format!("/{}: {cause}", self.place.join(name).display()))
    }

    pub fn attributes(&self) -> Result<Vec<(String, Attribute)>> {
        let read = |name: String| {
            let count = || self.group.attr(&name)?.read_scalar().map(Attribute::Count);
            let value = h5::read_text(&self.group, &name).map(Attribute::Text).or_else(|_| count());
            Ok((name.clone(), value.map_err(|error| self.damaged(&name, error))?))
        };
        self.group.attr_names().map_err(|error| self.damaged("", error))?.into_iter().map(read).collect()
    }

    /// The names of its datasets, without the scales that only count or name an axis; and of its groups.
    pub fn members(&self) -> Result<[Vec<String>; 2]> {
        let mut names = self.group.member_names().map_err(|error| self.damaged("", error))?;
        names.sort_unstable();
        let (mut datasets, groups): (Vec<_>, Vec<_>) = names.into_iter().partition(|name| self.has(name));
        datasets.retain(|name| !self.group.dataset(name).is_ok_and(|dataset| scales::is_made(&dataset)));
        Ok([datasets, groups])
    }

    pub fn has(&self, dataset: &str) -> bool {
        self.group.dataset(dataset).is_ok()
    }

    pub fn branch(&self, name: &str) -> Result<Self> {
        let place = self.place.join(name);
        if place.iter().count() > DEEPEST {
            return Err(self.damaged(name, "its links go in a circle"));
        }
        let group = self.group.group(name).map_err(|_| {
            bad_input!(
                "{} links to /{}, whose file is missing or damaged; give a whole copy of the run's folder",
                self.folder.join(RUN_FILE).display(),
                place.display()
            )
        })?;
        Ok(Self::new(group, &self.folder, place, &self.columns))
    }

    pub fn variable(&self, name: &str) -> Result<Variable> {
        let dataset = self.group.dataset(name).map_err(|error| self.damaged(name, error))?;
        let shape = dataset.shape();
        memory::require(
            12.0 * shape.iter().map(|&length| length as f64).product::<f64>(),
            format!("exporting /{name}"),
        )?;
        let read = || -> hdf5::Result<Variable> {
            let values = match dataset.dtype()?.to_descriptor()? {
                _ if shape.contains(&0) => Values::Single(Vec::new()),
                TypeDescriptor::Float(FloatSize::U8) => Values::Double(dataset.read_raw()?),
                TypeDescriptor::Unsigned(_) => Values::Bytes(dataset.read_raw()?),
                _ => Values::Single(dataset.read_raw()?),
            };
            let axes = h5::read_names(&dataset, "axes")?;
            if axes.len() != shape.len() {
                return Err("its attribute `axes` does not fit its shape".into());
            }
            Ok(Variable { name: name.to_string(), shape: shape.clone(), axes, values })
        };
        read().map_err(|error| self.damaged(name, error))
    }
}
