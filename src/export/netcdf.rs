//! netCDF4 is HDF5 with a scale on every axis, and without links to other files or f16.

use crate::base::{Error, Result, files};
use crate::store::{Attribute, Branch, Values, Variable, h5, scales};
use hdf5::{Dataset, Group};
use std::path::Path;

/// Either side of the copy can fail, and each has its own remedy.
enum Failure {
    Reading(Error),
    Writing(hdf5::Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Reading(error)
    }
}

impl From<hdf5::Error> for Failure {
    fn from(error: hdf5::Error) -> Self {
        Self::Writing(error)
    }
}

pub fn write(run: &Branch, path: &Path) -> Result<()> {
    let fill = |temporary: &Path| -> Result<(), Failure> {
        let file = crate::data::h5::open(temporary, hdf5::OpenMode::Create)?;
        copy(run, &file)?;
        Ok(file.close()?)
    };
    files::replace(path, |temporary| {
        fill(temporary).map_err(|failure| match failure {
            Failure::Reading(error) => error,
            Failure::Writing(error) => files::cannot_write(path, error),
        })
    })
}

fn copy(branch: &Branch, group: &Group) -> Result<(), Failure> {
    for (name, value) in branch.attributes()? {
        match value {
            Attribute::Text(text) => h5::text(group, &name, &text)?,
            Attribute::Count(count) => h5::scalar(group, &name, &count)?,
        }
    }
    let ([datasets, groups], mut written) = (branch.members()?, Vec::new());
    // Of axes with one name and several lengths, the first keeps the name.
    for name in datasets.iter().rev() {
        written.push(dataset(group, branch.variable(name)?)?);
    }
    for name in groups {
        copy(&branch.branch(&name)?, &group.create_group(&name)?)?;
    }
    Ok(scales::attach(group, &written, &branch.columns)?)
}

fn dataset(group: &Group, Variable { name, shape, axes, values }: Variable) -> hdf5::Result<Dataset> {
    let axes = Vec::from_iter(axes.iter().map(String::as_str));
    match values {
        Values::Single(values) => h5::dataset(group, &name, &shape, &axes, &values),
        Values::Double(values) => h5::dataset(group, &name, &shape, &axes, &values),
        Values::Bytes(values) => h5::dataset(group, &name, &shape, &axes, &values),
    }
}
