//! What a run's file says, without its large arrays.

use super::{Attempt, RUN_FILE, Run, h5};
use crate::base::{Result, Warning, bad_input, words};
use serde::Serialize;
use serde_json::Value;
use std::collections::BTreeMap;
use std::path::Path;

/// `inspect --json` prints this, so its field names are a contract.
#[derive(Clone, Debug, Serialize)]
pub struct Summary {
    /// Of a stage; the whole run has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub format_version: u64,
    pub status: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// Of the file's own solve, and then of its stages.
    pub warnings: Vec<Warning>,
    pub seed: u64,
    pub program_version: String,
    pub device: String,
    pub script_path: String,
    pub parameters: Value,
    /// The processes that have worked on the run.
    pub attempts: Vec<Attempt>,
    /// This and what follows, up to `arrays`, describe the file's own solve, if it has one.
    pub method: Option<String>,
    pub settings: Value,
    /// It has no velocity field and no trajectories.
    #[serde(skip)]
    pub is_plain: bool,
    pub epochs: usize,
    pub saved_epochs: Vec<usize>,
    /// The shape of `/particles`.
    pub particles: Option<Vec<usize>>,
    pub metrics: BTreeMap<String, Vec<f64>>,
    pub certificate: BTreeMap<String, f64>,
    /// The shape of each.
    pub arrays: BTreeMap<String, Vec<usize>>,
    pub stages: Vec<Summary>,
}

impl Summary {
    /// Reads a run's folder, with its stages.
    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join(RUN_FILE);
        if !path.is_file() {
            return Err(bad_input!(
                "{} holds no {RUN_FILE}; give the folder that `mfgflow run` wrote",
                folder.display()
            ));
        }
        let (mut summary, stages) = h5::read(&path, Self::of)?;
        for name in &stages {
            super::check_name("a stage", name).map_err(|error| h5::damaged(&path, error))?;
            let stage = Self::read(&Run::stage_folder(folder, Some(name)))?;
            summary.stages.push(Self { name: Some(name.to_string()), ..stage });
        }
        Ok(summary)
    }

    /// The summary without its stages, and their names.
    fn of(file: &hdf5::Group) -> hdf5::Result<(Self, Vec<String>)> {
        let text = |name: &str| h5::read_text(file, name);
        let metrics: BTreeMap<_, Vec<f64>> = h5::members(file, "metrics", |dataset| dataset.read_raw())?;
        let summary = Self {
            name: None,
            format_version: file.attr("format_version")?.read_scalar()?,
            status: text("status")?,
            error: text("error").ok(),
            warnings: h5::read_json(file, "warnings"),
            seed: file.attr("seed")?.read_scalar()?,
            program_version: text("program_version")?,
            device: text("device")?,
            script_path: text("script_path")?,
            parameters: h5::read_json(file, "parameters"),
            attempts: h5::read_json(file, "attempts"),
            method: text("method").ok(),
            settings: h5::read_json(file, "settings"),
            is_plain: !file.link_exists("time"),
            epochs: metrics.values().map(Vec::len).max().unwrap_or(0),
            saved_epochs: h5::saved_epochs(file)?,
            particles: file.dataset("particles").ok().map(|dataset| dataset.shape()),
            metrics,
            certificate: h5::members(file, "certificate", |dataset| dataset.read_scalar())?,
            arrays: h5::members(file, "arrays", |dataset| Ok(dataset.shape()))?,
            stages: Vec::new(),
        };
        Ok((summary, h5::read_names(&file.group("stages")?, "order")?))
    }

    pub fn own_warnings(&self) -> impl Iterator<Item = &Warning> {
        self.warnings.iter().filter(|warning| warning.stage.is_none())
    }

    /// The last epoch's value of a metric.
    pub fn last(&self, metric: &str) -> Option<f64> {
        self.metrics.get(metric)?.last().copied()
    }

    /// The solve that a command means: the stage named, or else the root's own, or else the only stage.
    pub fn solve(&self, stage: Option<&str>) -> Result<&Self> {
        let solves: Vec<&Self> = self.stages.iter().filter(|stage| !stage.is_plain).collect();
        let names: Vec<&str> = solves.iter().filter_map(|stage| stage.name.as_deref()).collect();
        match (stage, &solves[..]) {
            (Some(name), _) => {
                solves.into_iter().find(|solve| solve.name.as_deref() == stage).ok_or_else(|| {
                    let remedy = words::suggest(name, names);
                    bad_input!("the run has no stage `{name}` with a velocity field; {remedy}")
                })
            }
            (None, _) if self.method.is_some() => Ok(self),
            (None, [only]) => Ok(only),
            (None, []) => Err(bad_input!("the run's script has solved no game")),
            (None, _) => Err(bad_input!("choose one of the run's stages with --stage: {}", names.join(", "))),
        }
    }
}
