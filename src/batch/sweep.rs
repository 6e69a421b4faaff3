//! A grid of runs, one folder each, and `sweep.json`, which lists them.

use super::changes;
use crate::base::{Result, bad_input, failed, files};
use crate::store::{FORMAT_VERSION, check_version};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::path::{Path, PathBuf};

const SWEEP_FILE: &str = "sweep.json";
const MOST_RUNS: usize = 100_000;
const LONGEST_NAME: usize = 120;

/// Parameters with their values as they were typed.
pub type Assignments = Vec<(String, String)>;

#[derive(Clone, Serialize, Deserialize)]
pub struct Point {
    /// Within the sweep's folder.
    pub folder: String,
    pub script: PathBuf,
    pub varied: Assignments,
    pub fixed: Assignments,
    pub seed: u64,
    /// The array task that was last submitted for it.
    pub job: Option<String>,
}

impl Point {
    pub fn assignments(&self) -> Assignments {
        [&self.varied[..], &self.fixed].concat()
    }
}

#[derive(Serialize, Deserialize)]
pub struct Sweep {
    format_version: u64,
    /// A run's place here is its index in a job array, so the list only ever grows.
    pub runs: Vec<Point>,
}

impl Sweep {
    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join(SWEEP_FILE);
        let bytes = std::fs::read(&path).map_err(|error| {
            bad_input!("cannot read {}: {error}; give the folder that `mfgflow sweep` wrote", path.display())
        })?;
        let damaged =
            |error| bad_input!("{} is damaged: {error}; remove it, and sweep again", path.display());
        let json: serde_json::Value = serde_json::from_slice(&bytes).map_err(damaged)?;
        check_version(&path, json["format_version"].as_u64().unwrap_or(0))?;
        serde_json::from_value(json).map_err(damaged)
    }

    pub fn read_or_new(folder: &Path) -> Result<Self> {
        match folder.join(SWEEP_FILE).exists() {
            true => Self::read(folder),
            false => Ok(Self { format_version: FORMAT_VERSION, runs: Vec::new() }),
        }
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        let json =
            serde_json::to_vec_pretty(self).map_err(|error| failed!("cannot list the sweep: {error}"))?;
        files::replace_with_bytes(&folder.join(SWEEP_FILE), &json)
    }

    /// Adds the points that are new and updates the others. Returns the index of each, in order.
    pub fn include(&mut self, points: Vec<Point>) -> Vec<usize> {
        let mut known: HashMap<String, usize> =
            self.runs.iter().map(|run| run.folder.clone()).zip(0..).collect();
        let mut indices = Vec::new();
        for point in points {
            let index = *known.entry(point.folder.clone()).or_insert(self.runs.len());
            match self.runs.get_mut(index) {
                Some(run) => *run = Point { job: run.job.take(), ..point },
                None => self.runs.push(point),
            }
            indices.push(index);
        }
        indices.sort_unstable();
        indices.dedup();
        indices
    }
}

/// Every combination of the seeds and of the values of `axes`, each of which is a name and a list.
pub fn grid(script: &Path, axes: &Assignments, fixed: &Assignments, seeds: &[u64]) -> Result<Vec<Point>> {
    let mut merged: Vec<(&String, Vec<String>)> = Vec::new();
    for (name, list) in axes {
        if fixed.iter().any(|(known, _)| known == name) {
            return Err(bad_input!("`{name}` has both --set and --vary; keep one"));
        }
        let values = split_values(list);
        if values.iter().any(String::is_empty) {
            return Err(bad_input!("--vary {name}={list} has an empty value; write it as {name}=A,B,C"));
        }
        match merged.iter_mut().find(|(known, _)| *known == name) {
            Some((_, known)) => known.extend(values),
            None => merged.push((name, values)),
        }
    }
    if merged.iter().fold(seeds.len(), |count, (_, values)| count.saturating_mul(values.len())) > MOST_RUNS {
        return Err(bad_input!("this grid has more than {MOST_RUNS} runs; vary fewer values"));
    }
    let combinations = merged.iter().fold(vec![Assignments::new()], |so_far, (name, values)| {
        let extend =
            |start: &Assignments, value: &String| [&start[..], &[(name.to_string(), value.clone())]].concat();
        so_far.iter().flat_map(|start| values.iter().map(move |value| extend(start, value))).collect()
    });
    let point = |varied: &Assignments, seed: u64| Point {
        folder: folder_name(varied, seed),
        script: script.to_path_buf(),
        varied: varied.clone(),
        fixed: fixed.clone(),
        seed,
        job: None,
    };
    Ok(combinations.iter().flat_map(|varied| seeds.iter().map(|seed| point(varied, *seed))).collect())
}

/// Splits at commas, but for those in brackets or after a backslash.
fn split_values(list: &str) -> Vec<String> {
    let (mut values, mut value, mut depth) = (Vec::new(), String::new(), 0usize);
    for character in list.chars() {
        match character {
            ',' if value.ends_with('\\') => drop(value.pop()),
            ',' if depth == 0 => {
                values.push(std::mem::take(&mut value));
                continue;
            }
            '[' => depth += 1,
            ']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        value.push(character);
    }
    values.push(value);
    values
}

/// Seeds such as `1,2,7`, or `0..5` for the first five.
pub fn parse_seeds(list: &str) -> Option<Vec<u64>> {
    let mut seeds = Vec::new();
    for item in list.split(',').map(str::trim) {
        let (first, last): (u64, u64) = match item.split_once("..") {
            Some((from, to)) => (from.parse().ok()?, to.parse::<u64>().ok()?.checked_sub(1)?),
            None => (item.parse().ok()?, item.parse().ok()?),
        };
        // One more than the most is enough for `grid` to refuse them.
        seeds.extend((first <= last).then_some(first..=last)?.take(MOST_RUNS + 1 - seeds.len()));
    }
    Some(seeds)
}

/// `NAME=VALUE,…,seed=N`, whatever the order of the axes. A checksum stands in for what a file's name cannot hold.
fn folder_name(varied: &Assignments, seed: u64) -> String {
    let mut parts: Vec<String> = varied.iter().map(|(name, value)| format!("{name}={value}")).collect();
    parts.sort();
    let plain =
        |c: char| if c.is_ascii_alphanumeric() || "_-+.=".contains(c) { c.to_ascii_lowercase() } else { '_' };
    let shown: String = parts.iter().flat_map(|part| part.chars().map(plain).chain([','])).collect();
    if shown.len() <= LONGEST_NAME && shown.split_terminator(',').eq(&parts) {
        return format!("{shown}seed={seed}");
    }
    let checksum = changes::crc(parts.join("\0").as_bytes());
    format!("{}~{checksum:08x},seed={seed}", shown[..shown.len().min(LONGEST_NAME)].trim_end_matches(','))
}

#[cfg(test)]
mod property_tests;
