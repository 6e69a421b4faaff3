//! Test files, written by the programs that users have.

use super::points::{self, ReadOptions};
use super::weights::{Wanted, Weights};
use crate::base::{Array, Error, Result};
use std::io::{Cursor, Write};
use std::path::PathBuf;
use std::process::Command;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Runs Python in the folder, with NumPy as `np`.
    pub fn python(self, program: &str) -> Self {
        let program = format!("import numpy as np\n{program}");
        let output =
            Command::new("python3").args(["-c", &program]).current_dir(&self.0).output().expect("python3");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        self
    }

    pub fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.0.path().display())
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// A tensor of a weight file.
    pub fn tensor(&self, file: &str, name: &str) -> Array {
        let file = Weights::open(&self.join(file), Wanted { what: "", publisher: "" }).unwrap();
        file.read(name, file.shape(name).unwrap()).unwrap()
    }

    /// The names of the files that start with `prefix`, of which there must be some.
    pub fn names(&self, prefix: &str) -> Vec<String> {
        let names =
            std::fs::read_dir(&self.0).unwrap().map(|e| e.unwrap().file_name().into_string().unwrap());
        let names: Vec<String> = names.filter(|name| name.starts_with(prefix)).collect();
        assert!(!names.is_empty(), "no file starts with {prefix}");
        names
    }
}

/// A point set's coordinates alone.
pub fn read(spec: &str, options: &ReadOptions) -> Result<Array> {
    points::read_set(spec, options.into()).map(|set| Array::clone(&set.points))
}

pub fn write(spec: &str, array: &Array) -> Result<()> {
    points::write(spec, array, &[])
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

pub fn zip(members: &[(impl AsRef<str>, Vec<u8>)], is_packed: bool) -> Vec<u8> {
    let method = if is_packed { CompressionMethod::Deflated } else { CompressionMethod::Stored };
    let mut writer = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in members {
        writer.start_file(name.as_ref(), SimpleFileOptions::default().compression_method(method)).unwrap();
        writer.write_all(bytes).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

#[track_caller]
pub fn assert_refused<T>(outcome: Result<T>, phrases: &[&str]) {
    match outcome {
        Err(Error::Input(text)) => {
            assert!(phrases.iter().all(|phrase| text.contains(phrase)), "{phrases:?} are not all in: {text}")
        }
        Err(other) => panic!("not reported as bad input: {other}"),
        Ok(_) => panic!("accepted, where {phrases:?} was expected"),
    }
}
