//! Images that are each a file.

use super::store::{Opened, Stamp, Store, stamp_of};
use super::{decode, format::Format, split};
use crate::base::{Result, bad_input};
use crate::data::input;
use rayon::prelude::*;
use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub struct Files {
    pub folder: PathBuf,
    /// Paths below the folder.
    pub names: Vec<PathBuf>,
}

impl Store for Files {
    fn name(&self, item: usize) -> String {
        self.names[item].to_string_lossy().into_owned()
    }

    fn read(&self, items: &[usize], format: Format) -> Result<Vec<Result<Vec<u8>, String>>> {
        let read = |&item: &usize| {
            format.apply(&decode::file(&self.folder.join(&self.names[item])).map_err(|e| e.to_string())?)
        };
        Ok(items.par_iter().map(read).collect())
    }

    fn stamp(&self, item: usize) -> Option<Stamp> {
        Some(fs::metadata(self.folder.join(&self.names[item])).as_ref().map_or([0; 3], stamp_of))
    }
}

pub fn open(path: &Path) -> Result<Opened> {
    let files = match (path.parent(), path.file_name()) {
        _ if path.is_dir() => list(path)?,
        (Some(folder), Some(name)) if path.is_file() && is_image(path) => {
            Files { folder: folder.into(), names: vec![name.into()] }
        }
        _ if path.exists() => return Err(bad_input!("this is neither a folder nor a PNG or JPEG file")),
        _ => return Err(bad_input!("no such folder{}", input::search_report(path))),
    };
    let splits = split::eighty_ten_ten(files.names.iter().map(|name| name.to_string_lossy()));
    Ok((Arc::new(files), splits))
}

/// The images in a folder and below it, in the order of their names.
pub fn list(folder: &Path) -> Result<Files> {
    let (mut names, mut strays) = (Vec::new(), Vec::new());
    let (mut pending, mut seen) = (vec![PathBuf::new()], HashSet::new());
    while let Some(below) = pending.pop() {
        let here = folder.join(&below);
        let cannot_list = |cause| bad_input!("cannot list {}: {cause}", here.display());
        // A link may lead back to a folder that has been listed.
        if !seen.insert(here.canonicalize().map_err(cannot_list)?) {
            continue;
        }
        for entry in fs::read_dir(&here).map_err(cannot_list)? {
            let entry = entry.map_err(cannot_list)?;
            let name = entry.file_name();
            if is_hidden(&name) {
                continue;
            }
            let is_plain_file = entry.file_type().is_ok_and(|kind| kind.is_file());
            let name = below.join(name);
            if !is_plain_file && entry.path().is_dir() {
                pending.push(name);
            } else if is_image(&name) {
                names.push(name);
            } else {
                strays.push(name.to_string_lossy().into_owned());
            }
        }
        pending.sort();
    }
    names.sort();
    strays.sort();
    match (names.is_empty(), strays.is_empty(), input::listing(&strays)) {
        (true, true, _) => return Err(bad_input!("the folder holds no PNG or JPEG files")),
        (true, false, strays) => {
            return Err(bad_input!("the folder holds no PNG or JPEG files, only {strays}"));
        }
        (false, false, strays) => {
            tracing::info!("{}: not PNG or JPEG, so not used: {strays}", folder.display())
        }
        (false, true, _) => {}
    }
    Ok(Files { folder: folder.into(), names })
}

/// Hidden files include the `._photo.jpg` that macOS leaves beside each image.
pub fn is_hidden(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(b".") && name != "." || name == "__MACOSX"
}

/// By its name.
pub fn is_image(path: &Path) -> bool {
    ["png", "jpg", "jpeg", "jpe", "jfif"].contains(&input::ending(path).as_str())
}
