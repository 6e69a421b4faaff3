//! What a run's file says, without its large arrays.

use super::{Attempt, RUN_FILE, Run, h5, population_folder};
use crate::base::{Result, Warning, bad_input, words};
use serde::Serialize;
use serde_json::Value;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// `inspect --json` prints this, so its field names are a contract.
#[derive(Clone, Debug, Serialize)]
pub struct Summary {
    /// Of a stage or a population; the whole run has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Its folder, within the run's.
    #[serde(skip)]
    pub place: PathBuf,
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
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub populations: Vec<Summary>,
    pub stages: Vec<Summary>,
}

/// Joining an empty path would leave a slash at the end.
fn within(run: &Path, place: &Path) -> PathBuf {
    place.iter().fold(run.to_path_buf(), |path, name| path.join(name))
}

impl Summary {
    /// Reads a run's folder, with its stages and populations.
    pub fn read(folder: &Path) -> Result<Self> {
        Self::read_within(folder, PathBuf::new())
    }

    fn read_within(root: &Path, place: PathBuf) -> Result<Self> {
        let folder = within(root, &place);
        let path = folder.join(RUN_FILE);
        if !path.is_file() {
            return Err(bad_input!(
                "{} holds no {RUN_FILE}; give the folder that `mfgflow run` wrote",
                folder.display()
            ));
        }
        let (summary, [stages, populations]) = h5::read(&path, Self::of)?;
        let part = |name: &String, place: PathBuf| {
            super::check_name("a stage", name).map_err(|error| h5::damaged(&path, error))?;
            Ok(Self { name: Some(name.clone()), ..Self::read_within(root, place)? })
        };
        Ok(Self {
            stages: stages
                .iter()
                .map(|name| part(name, Run::stage_folder(&place, Some(name))))
                .collect::<Result<_>>()?,
            populations: populations
                .iter()
                .map(|name| part(name, population_folder(&place, name)))
                .collect::<Result<_>>()?,
            place,
            ..summary
        })
    }

    /// The summary without its stages and populations, and their names.
    fn of(file: &hdf5::Group) -> hdf5::Result<(Self, [Vec<String>; 2])> {
        let text = |name: &str| h5::read_text(file, name);
        let metrics: BTreeMap<_, Vec<f64>> = h5::members(file, "metrics", |dataset| dataset.read_raw())?;
        let summary = Self {
            name: None,
            place: PathBuf::new(),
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
            is_plain: !file.link_exists("time") && !file.link_exists("populations"),
            epochs: metrics.values().map(Vec::len).max().unwrap_or(0),
            saved_epochs: h5::saved_epochs(file)?,
            particles: file.dataset("particles").ok().map(|dataset| dataset.shape()),
            metrics,
            certificate: h5::members(file, "certificate", |dataset| dataset.read_scalar())?,
            arrays: h5::members(file, "arrays", |dataset| Ok(dataset.shape()))?,
            populations: Vec::new(),
            stages: Vec::new(),
        };
        Ok((
            summary,
            [h5::read_names(&*file.group("stages")?, "order")?, h5::member_names(file, "populations")?],
        ))
    }

    pub fn own_warnings(&self) -> impl Iterator<Item = &Warning> {
        self.warnings.iter().filter(|warning| warning.stage.is_none() && warning.population.is_none())
    }

    /// The last epoch's value of a metric.
    pub fn last(&self, metric: &str) -> Option<f64> {
        self.metrics.get(metric)?.last().copied()
    }

    pub fn folder(&self, run: &Path) -> PathBuf {
        within(run, &self.place)
    }

    /// Itself and all that it holds, each with the names that lead to it.
    pub fn all(&self) -> Vec<(Vec<&str>, &Self)> {
        let inner = self.populations.iter().chain(&self.stages).flat_map(|part| {
            part.all()
                .into_iter()
                .map(|(names, each)| ([Vec::from_iter(part.name.as_deref()), names].concat(), each))
        });
        [(Vec::new(), self)].into_iter().chain(inner).collect()
    }

    /// Of a solve: the population named, or else its only one.
    pub fn population(&self, name: Option<&str>) -> Result<&Self> {
        let names = Vec::from_iter(self.populations.iter().filter_map(|each| each.name.as_deref()));
        match (name, &self.populations[..]) {
            (None, []) => Ok(self),
            (None, [only]) => Ok(only),
            (None, _) => Err(bad_input!(
                "choose one of the solve's populations with --population: {}",
                names.join(", ")
            )),
            (Some(_), []) => Err(bad_input!("this solve has no named populations; leave --population out")),
            (Some(wanted), all) => all.iter().find(|each| each.name.as_deref() == name).ok_or_else(|| {
                bad_input!("the solve has no population `{wanted}`; give one of: {}", names.join(", "))
            }),
        }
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
