//! A run's folder: its HDF5 files, velocity fields and checkpoints. Nothing else writes them.
//!
//! Every file is written whole under a temporary name and then renamed, so that readers, and a run
//! killed at any moment, only ever see closed files.

mod branch;
mod checkpoint;
mod contents;
pub mod h5;
mod model;
mod policy;
pub mod potentials;
mod provenance;
mod record;
mod run;
pub mod scales;
mod solve;
mod status;
mod steps;
pub mod strategy;
mod summary;
mod tensors;

pub use branch::{Attribute, Branch, Values, Variable};
pub use checkpoint::Checkpoints;
pub use contents::{Contents, Pictures};
pub use h5::hdf5_version;
pub use potentials::Potentials;
pub use provenance::{Attempt, Provenance};
pub use run::Run;
pub use solve::{Solve, SolveInfo, population_folder};
pub use status::Status;
pub use summary::Summary;

use crate::base::files::{self, Writers};
use crate::base::{Result, bad_input};
use std::path::{Path, PathBuf};

pub const RUN_FILE: &str = "run.h5";

/// The version of every file in a run's folder. Readers open all earlier versions.
pub const FORMAT_VERSION: u64 = 8;

pub fn check_version(path: &Path, version: u64) -> Result<()> {
    if version <= FORMAT_VERSION {
        return Ok(());
    }
    Err(bad_input!(
        "{} has format version {version}, and this mfgflow reads up to {FORMAT_VERSION}; install a newer mfgflow",
        path.display()
    ))
}

/// Names of stages, arrays and metrics become names of files and of HDF5 links.
pub fn check_name(what: &str, name: &str) -> Result<()> {
    let is_plain = name.chars().all(|c| c.is_alphanumeric() || "_-.+=".contains(c));
    if is_plain && (1..=100).contains(&name.len()) && !name.starts_with(['.', '-']) {
        return Ok(());
    }
    Err(bad_input!(
        "{name:?} cannot name {what}: use up to 100 letters, digits and `_-.+=`, not beginning with `.` or `-`"
    ))
}

fn files_in(folder: &Path) -> impl Iterator<Item = (String, PathBuf)> + use<> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| (entry.file_name().to_string_lossy().into_owned(), entry.path()))
}

/// The files `NNNNNN.ending` of a folder that may be absent, in order.
fn numbered_files(folder: &Path, ending: &str) -> Vec<(usize, PathBuf)> {
    let number =
        |name: &str| name.strip_suffix(ending)?.strip_suffix('.').filter(|n| n.len() >= 6)?.parse().ok();
    let mut found: Vec<_> =
        files_in(folder).filter_map(|(name, path)| Some((number(&name)?, path))).collect();
    found.sort();
    found
}

/// Frees the space of what a killed process was writing in a stage's folder.
pub fn remove_partial_files(stage: &Path) {
    for folder in ["", "epochs", "checkpoints", "previews"] {
        files::remove_partial(&stage.join(folder), Writers::Ourselves);
    }
}
