//! `FILE` or `FILE:member`.

use super::input;
use std::path::Path;

pub struct Location<'a> {
    pub path: &'a Path,
    /// An array, a dataset or a sheet of the file.
    pub member: Option<&'a str>,
}

impl<'a> Location<'a> {
    /// File names may hold colons too, so one splits only after an existing file or a known ending.
    pub fn parse(spec: &'a str) -> Self {
        const ENDINGS: [&str; 13] =
            ["npz", "h5", "hdf5", "h5ad", "mat", "jld2", "xlsx", "pt", "pth", "npy", "csv", "tsv", "txt"];
        let whole = Self { path: Path::new(spec), member: None };
        if whole.path.exists() {
            return whole;
        }
        let mut splits = spec.match_indices(':').map(|(at, _)| Self {
            path: Path::new(&spec[..at]),
            member: Some(&spec[at + 1..]).filter(|member| !member.trim_matches('/').is_empty()),
        });
        splits
            .find(|split| split.path.is_file() || ENDINGS.contains(&input::ending(split.path).as_str()))
            .unwrap_or(whole)
    }
}
