//! The part of a `run.h5` that one stage fills: its epochs as they come, and its results.

use super::{RUN_FILE, Status, check_name, h5, numbered_files, scales};
use crate::base::Metrics;
use crate::base::{Array, Result, Warning, files};
use crate::device::{Archive, Persist};
use crate::flow::grid;
use crate::settings::{Storage, Stored};
use crate::solver::{Ending, Epoch};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// What is known of a stage before it starts.
#[derive(Clone, Debug)]
pub struct SolveInfo {
    /// "particles" for Algorithm 1, or the name of a baseline or of a plain stage's work.
    pub method: String,
    pub steps: usize,
    pub horizon: f64,
    pub half: bool,
    /// The names of the coordinates, or none.
    pub columns: Vec<String>,
    /// The options in force. A resumed stage must have the same, but for "epochs".
    pub settings: serde_json::Value,
    /// Of a solve of named populations, which has no trajectories of its own.
    pub populations: Vec<(String, SolveInfo)>,
}

pub fn population_folder(solve: &Path, name: &str) -> PathBuf {
    solve.join("populations").join(name)
}

impl SolveInfo {
    /// A stage with no velocity field and no trajectories.
    pub fn plain(method: &str, settings: serde_json::Value) -> Self {
        Self {
            method: method.to_string(),
            steps: 0,
            horizon: 1.0,
            half: false,
            columns: Vec::new(),
            settings,
            populations: Vec::new(),
        }
    }

    pub fn of_flow(
        method: &str,
        steps: usize,
        columns: &[String],
        storage: &Storage,
        settings: serde_json::Value,
    ) -> Self {
        let (half, columns) = (storage.save_as == Stored::F16, columns.to_vec());
        Self { steps, half, columns, ..Self::plain(method, settings) }
    }

    pub fn of_populations(epochs: usize, populations: Vec<(String, Self)>) -> Self {
        let settings = |(name, info): &(String, Self)| {
            let mut settings = info.settings.clone();
            // Only at the top may they grow when the run is resumed.
            settings.as_object_mut().map(|settings| settings.remove("epochs"));
            (name.clone(), settings)
        };
        let each = serde_json::Map::from_iter(populations.iter().map(settings));
        Self {
            populations,
            ..Self::plain("populations", serde_json::json!({ "epochs": epochs, "populations": each }))
        }
    }

    pub fn is_plain(&self) -> bool {
        self.steps == 0
    }
}

#[derive(Clone)]
pub struct Solve {
    pub info: SolveInfo,
    pub epochs_planned: usize,
    /// The epochs of all earlier stages. If that changes, so may what this stage started from.
    pub epochs_before: usize,
    /// A value for each epoch, NaN where the epoch recorded none.
    metrics: Vec<(String, Vec<f64>)>,
    saved_epochs: Vec<usize>,
    pub particles: Option<Arc<Array>>,
    pub rollout: Option<Arc<Array>>,
    pub controls: Option<Arc<Array>>,
    pub certificate: Metrics,
    pub warnings: Vec<Warning>,
    pub ended: Option<Ending>,
    pub populations: Vec<(String, Solve)>,
}

impl Solve {
    pub fn new(info: SolveInfo, epochs_planned: usize, epochs_before: usize) -> Self {
        let population = |(name, info): &(String, SolveInfo)| {
            (name.clone(), Self::new(info.clone(), epochs_planned, epochs_before))
        };
        Self {
            populations: info.populations.iter().map(population).collect(),
            info,
            epochs_planned,
            epochs_before,
            metrics: Vec::new(),
            saved_epochs: Vec::new(),
            particles: None,
            rollout: None,
            controls: None,
            certificate: Vec::new(),
            warnings: Vec::new(),
            ended: None,
        }
    }

    /// Those that have trajectories, each with its folder: its populations, or else itself.
    pub fn parts(&mut self, folder: &Path) -> Vec<(PathBuf, &mut Self)> {
        if self.populations.is_empty() {
            return vec![(folder.to_path_buf(), self)];
        }
        self.populations.iter_mut().map(|(name, solve)| (population_folder(folder, name), solve)).collect()
    }

    /// Takes its verdict from those of its populations, if it has any.
    pub fn sum_up(&mut self) {
        let all = || self.populations.iter();
        let Some(most) = all()
            .flat_map(|(_, part)| &part.certificate)
            .filter(|(name, _)| name == "exploitability")
            .max_by(|a, b| a.1.total_cmp(&b.1))
        else {
            return;
        };
        let named = |(name, part): &(String, Self)| {
            Vec::from_iter(
                part.warnings.iter().map(|each| Warning { population: Some(name.clone()), ..each.clone() }),
            )
        };
        let is_converged = all().all(|(_, part)| part.ended == Some(Ending::Converged));
        (self.certificate, self.warnings) = (vec![most.clone()], all().flat_map(named).collect());
        self.ended = Some(if is_converged { Ending::Converged } else { Ending::Finished });
    }

    pub fn epochs(&self) -> usize {
        self.metrics.iter().map(|(_, values)| values.len()).max().unwrap_or(0)
    }

    pub fn last_metrics(&self) -> Metrics {
        self.metrics_of(self.epochs())
    }

    /// Of an epoch that is counted from 1.
    pub fn metrics_of(&self, epoch: usize) -> Metrics {
        let all = self
            .metrics
            .iter()
            .filter_map(|(name, values)| Some((name.clone(), *values.get(epoch.checked_sub(1)?)?)));
        all.filter(|(_, value)| !value.is_nan()).collect()
    }

    /// Writes the epoch's own file. `run.h5` links to it from its next rewrite on.
    pub(super) fn add_epoch(&mut self, folder: &Path, epoch: Epoch) -> Result<()> {
        for (name, _) in &epoch.metrics {
            if self.metrics.iter().all(|(known, _)| known != name) {
                self.metrics.push((name.clone(), Vec::new()));
            }
        }
        for (name, values) in &mut self.metrics {
            let recorded = epoch.metrics.iter().find(|(recorded, _)| recorded == name);
            values.resize(epoch.number - 1, f64::NAN);
            values.push(recorded.map_or(f64::NAN, |metric| metric.1));
        }
        let Some(particles) = epoch.particles else { return Ok(()) };
        files::create_folder(&folder.join("epochs"))?;
        h5::write(&folder.join(epoch_file(epoch.number)), |file| {
            h5::scalar(file, "epoch", &(epoch.number as u64))?;
            let time = self.write_time(file, Some(&particles))?;
            let paths =
                h5::trajectories(file, "particles", &particles, h5::fits_half(&particles, self.info.half))?;
            scales::attach(file, &[time, paths], &self.info.columns)
        })?;
        self.saved_epochs.push(epoch.number);
        self.particles = Some(Arc::new(particles));
        Ok(())
    }

    /// Removes the files of epochs that came after the checkpoint from which we go on.
    pub(super) fn remove_later_epochs(&self, folder: &Path) -> Result<()> {
        let mut later =
            numbered_files(&folder.join("epochs"), "h5").into_iter().filter(|(n, _)| *n > self.epochs());
        later.try_for_each(|(_, path)| files::remove(&path))
    }

    /// A solve may have refined its grid since it began.
    fn write_time(&self, file: &hdf5::Group, paths: Option<&Array>) -> hdf5::Result<hdf5::Dataset> {
        let shares = grid(paths.map_or(self.info.steps, |paths| paths.shape[1] - 1));
        let times = Vec::from_iter(shares.into_iter().map(|share| share * self.info.horizon));
        h5::dataset(file, "time", &[times.len()], &["time"], &times)
    }

    /// The certificate is left to the record, which may add to it.
    pub(super) fn write(&self, file: &hdf5::Group) -> hdf5::Result<()> {
        h5::text(file, "method", &self.info.method)?;
        h5::text(file, "settings", &self.info.settings.to_string())?;
        h5::text(file, "solve_status", self.ended.map_or(Status::Running, Status::Ended).name())?;
        h5::scalar(file, "epochs_planned", &(self.epochs_planned as u64))?;
        h5::scalar(file, "epochs_before", &(self.epochs_before as u64))?;
        let mut written = Vec::new();
        if !self.info.is_plain() {
            written.push(self.write_time(file, self.particles.as_deref())?);
        }
        for (name, array) in
            [("rollout", &self.rollout), ("controls", &self.controls), ("particles", &self.particles)]
        {
            if let Some(array) = array {
                written.push(h5::trajectories(file, name, array, h5::fits_half(array, self.info.half))?);
            }
        }
        let group = file.create_group("metrics")?;
        for (name, values) in &self.metrics {
            written.push(h5::dataset(&group, name, &[values.len()], &["epoch"], values)?);
        }
        scales::attach(file, &written, &self.info.columns)?;
        if !self.populations.is_empty() {
            let group = file.create_group("populations")?;
            for (name, _) in &self.populations {
                group.link_external(&format!("populations/{name}/{RUN_FILE}"), "/", name)?;
            }
        }
        let group = file.create_group("epochs")?;
        self.saved_epochs
            .iter()
            .try_for_each(|number| group.link_external(&epoch_file(*number), "/", &format!("{number:06}")))
    }

    pub(super) fn read(file: &hdf5::Group, certificate: Metrics) -> hdf5::Result<Option<Self>> {
        let Ok(status) = h5::read_text(file, "solve_status") else { return Ok(None) };
        let count = |name: &str| file.attr(name)?.read_scalar::<u64>().map(|count| count as usize);
        let trajectories = |name: &str| file.dataset(name).ok().as_ref().map(h5::read_array).transpose();
        let info = SolveInfo {
            method: h5::read_text(file, "method")?,
            steps: file.dataset("time").map_or(0, |time| time.size().saturating_sub(1)),
            horizon: h5::horizon(file),
            half: file.dataset("particles").and_then(|stored| stored.dtype()).is_ok_and(|t| t.size() == 2),
            columns: h5::columns(file),
            settings: h5::read_json(file, "settings"),
            populations: Vec::new(),
        };
        let mut populations = Vec::new();
        for name in h5::member_names(file, "populations")? {
            check_name("a population", &name).map_err(|error| error.to_string())?;
            let group = file.group(&format!("populations/{name}"))?;
            let certificate = h5::members(&group, "certificate", |dataset| dataset.read_scalar())?;
            populations.push((name, Self::read(&group, certificate)?.ok_or("a population has no solve")?));
        }
        Ok(Some(Self {
            populations,
            metrics: h5::members(file, "metrics", |dataset| dataset.read_raw())?,
            saved_epochs: h5::saved_epochs(file)?,
            particles: trajectories("particles")?,
            rollout: trajectories("rollout")?,
            controls: trajectories("controls")?,
            certificate,
            warnings: h5::read_json::<Vec<Warning>>(file, "warnings")
                .into_iter()
                .filter(|each| each.stage.is_none())
                .collect(),
            ended: Status::ending(&status),
            ..Self::new(info, count("epochs_planned")?, count("epochs_before")?)
        }))
    }
}

/// The epochs so far. `run.h5` may be ahead of a checkpoint or behind it, so each has its own copy.
impl Persist for Solve {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        let mut names = self.metrics.iter().flat_map(|(name, _)| name.bytes().chain([b','])).collect();
        archive.text(&format!("{prefix}.names"), &mut names)?;
        for (index, name) in String::from_utf8_lossy(&names).split_terminator(',').enumerate() {
            if index == self.metrics.len() {
                self.metrics.push((name.to_string(), Vec::new()));
            }
            archive.numbers(&format!("{prefix}.metrics.{name}"), &mut self.metrics[index].1)?;
        }
        let mut saved = self.saved_epochs.iter().map(|number| *number as f64).collect();
        archive.numbers(&format!("{prefix}.saved_epochs"), &mut saved)?;
        self.saved_epochs = saved.iter().map(|number| *number as usize).collect();
        self.populations.iter_mut().enumerate().try_for_each(|(place, (_, solve))| {
            solve.persist(archive, &format!("{prefix}.populations.{place}"))
        })
    }
}

fn epoch_file(number: usize) -> String {
    format!("epochs/{number:06}.h5")
}
