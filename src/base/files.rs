//! Writes that leave either the old file or the new one, whenever the process dies.

use super::{Error, Result, bad_input, failed, lock};
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Fails once a folder is no longer this process's to change.
pub type Guard = Arc<dyn Fn() -> Result<()> + Send + Sync>;

static GUARDS: Mutex<Vec<(PathBuf, Guard)>> = Mutex::new(Vec::new());

/// Sets or lifts the guard that every change below `folder` must pass.
pub fn set_guard(folder: &Path, guard: Option<Guard>) {
    let mut guards = lock(&GUARDS);
    guards.retain(|(guarded, _)| guarded != folder);
    guards.extend(guard.map(|guard| (folder.to_path_buf(), guard)));
}

fn may_change(path: &Path) -> Result<()> {
    lock(&GUARDS).iter().filter(|(folder, _)| path.starts_with(folder)).try_for_each(|(_, guard)| guard())
}

/// Has `write` fill a temporary file, then moves that over `path` and syncs both to disk.
pub fn replace(path: &Path, write: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    may_change(path)?;
    let (temporary, began) = (temporary_name(path), std::time::Instant::now());
    let outcome = write(&temporary).and_then(|()| commit(&temporary, path));
    if outcome.is_err() {
        // A partial file would hold on to the space of a full disk.
        let _ = fs::remove_file(&temporary);
        // A new owner removes the temporary file, and is then the real cause.
        may_change(path)?;
    }
    tracing::debug!("{:.6} s to write {}", began.elapsed().as_secs_f64(), path.display());
    outcome
}

pub fn replace_with_bytes(path: &Path, bytes: &[u8]) -> Result<()> {
    replace(path, |temporary| fs::write(temporary, bytes).map_err(|e| cannot_write(path, e)))
}

pub fn create_folder(path: &Path) -> Result<()> {
    may_change(path)?;
    fs::create_dir_all(path).map_err(|e| cannot_write(path, e))
}

/// A file, or a folder that is empty.
pub fn remove(path: &Path) -> Result<()> {
    may_change(path)?;
    if path.is_dir() { fs::remove_dir(path) } else { fs::remove_file(path) }
        .map_err(|e| cannot_write(path, e))
}

pub fn cannot_write(path: &Path, cause: impl std::fmt::Display) -> Error {
    failed!("cannot write {}: {cause}; check the folder's permissions, free space and quota", path.display())
}

/// Runs on several machines may share a cache, and their processes may have the same number.
fn temporary_name(path: &Path) -> PathBuf {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    path.with_file_name(format!(".{name}.{:x}.partial", unique_number()))
}

/// Who may be writing in a folder.
#[derive(Clone, Copy, PartialEq)]
pub enum Writers {
    Ourselves,
    Anyone,
}

/// Frees the space of what killed processes were writing in `folder`.
pub fn remove_partial(folder: &Path, writers: Writers) {
    /// No write stands still for this long.
    const ABANDONED: Duration = Duration::from_secs(24 * 3600);
    let age = |entry: &fs::DirEntry| entry.metadata().ok()?.modified().ok()?.elapsed().ok();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        let is_partial = name.starts_with('.') && name.ends_with(".partial");
        if is_partial && (writers == Writers::Ourselves || age(&entry).is_some_and(|age| age > ABANDONED)) {
            let _ = remove(&entry.path());
        }
    }
}

pub fn unique_number() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), std::process::id())
}

/// The folder in which a file that the user names will be written. It must exist.
pub fn output_folder(path: &Path) -> Result<&Path> {
    let folder = folder_of(path);
    if path.is_dir() {
        Err(bad_input!("this is a folder; name a file"))
    } else if !folder.is_dir() {
        Err(bad_input!("there is no folder {}; create it first", folder.display()))
    } else {
        Ok(folder)
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn commit(temporary: &Path, path: &Path) -> Result<()> {
    let refused = |cause| cannot_write(path, cause);
    File::open(temporary).and_then(|file| file.sync_all()).map_err(refused)?;
    // Writing may take long. A new owner who comes after this check removes the temporary file.
    may_change(path)?;
    fs::rename(temporary, path).map_err(refused)?;
    match File::open(folder_of(path)).and_then(|folder| folder.sync_all()) {
        // Some CIFS and FUSE mounts cannot sync a folder.
        Err(cause) if !matches!(cause.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => {
            Err(refused(cause))
        }
        _ => Ok(()),
    }
}

/// The bytes that this user may still write on the file system of `path`, or of the nearest folder above it.
pub fn free_space(path: &Path) -> Option<f64> {
    let absolute = std::path::absolute(path).ok()?;
    let folder = std::ffi::CString::new(
        absolute.ancestors().find(|folder| folder.exists())?.as_os_str().as_encoded_bytes(),
    )
    .ok()?;
    // SAFETY: zeros are a valid `statvfs`, and the name ends in a zero.
    unsafe {
        let mut found: libc::statvfs = std::mem::zeroed();
        (libc::statvfs(folder.as_ptr(), &mut found) == 0)
            .then_some(found.f_bavail as f64 * found.f_frsize as f64)
    }
}
