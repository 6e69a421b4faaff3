//! Images in a zip archive, read where they lie.

use super::store::{Stamp, Store, stamp_of};
use super::{decode, folder, format::Format};
use crate::base::Result;
use crate::data::input::{self, damaged};
use rayon::prelude::*;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use zip::ZipArchive;

/// A place of its own in a file that threads share.
#[derive(Clone)]
struct Cursor {
    file: Arc<File>,
    position: u64,
}

impl Read for Cursor {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(bytes, self.position).inspect(|count| self.position += *count as u64)
    }
}

impl Seek for Cursor {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
            SeekFrom::End(offset) => self.file.metadata()?.len().checked_add_signed(offset),
        };
        position.inspect(|position| self.position = *position).ok_or(io::ErrorKind::InvalidInput.into())
    }
}

/// An archive can be cloned if its reader can.
struct Buffered(BufReader<Cursor>);

impl Clone for Buffered {
    fn clone(&self) -> Self {
        Self(BufReader::new(self.0.get_ref().clone()))
    }
}

impl Read for Buffered {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.0.read(bytes)
    }
}

impl Seek for Buffered {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.0.seek(to)
    }

    fn stream_position(&mut self) -> io::Result<u64> {
        self.0.stream_position()
    }
}

pub struct Zipped {
    archive: ZipArchive<Buffered>,
    stamp: Stamp,
    /// Paths in the archive.
    pub names: Vec<PathBuf>,
}

impl Zipped {
    pub fn open(path: &Path) -> Result<Self> {
        let file = input::open(path)?;
        let stamp = stamp_of(&file.metadata().map_err(damaged)?);
        let archive = ZipArchive::new(Buffered(BufReader::new(Cursor { file: file.into(), position: 0 })))
            .map_err(damaged)?;
        let is_wanted = |name: &PathBuf| folder::is_image(name) && !name.iter().any(folder::is_hidden);
        let names =
            archive.file_names().flatten().map(|name| PathBuf::from(&*name)).filter(is_wanted).collect();
        Ok(Self { archive, stamp, names })
    }
}

impl Store for Zipped {
    fn name(&self, item: usize) -> String {
        self.names[item].file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    fn read(&self, items: &[usize], format: Format) -> Result<Vec<Result<Vec<u8>, String>>> {
        let read = |archive: &mut ZipArchive<Buffered>, &item: &usize| {
            let entry = archive.by_name(&self.names[item].to_string_lossy()).map_err(|e| e.to_string())?;
            format.apply(&decode::stream(entry.size(), entry).map_err(|e| e.to_string())?)
        };
        Ok(items.par_iter().map_init(|| self.archive.clone(), read).collect())
    }

    fn stamp(&self, _: usize) -> Option<Stamp> {
        Some(self.stamp)
    }
}
