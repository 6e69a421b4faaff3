//! One `run.h5`: that of the whole run, or of one stage.

use super::solve::{Solve, population_folder};
use super::{Provenance, RUN_FILE, Status, h5};
use crate::base::Metrics;
use crate::base::{Array, Result, Warning, files};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A rewrite that only shows progress waits this many times as long as the last one took.
const PATIENCE: u32 = 50;

pub struct Images {
    pub shape: Vec<usize>,
    pub pixels: Vec<u8>,
}

pub struct Record {
    pub folder: PathBuf,
    pub status: Status,
    pub solve: Option<Solve>,
    pub arrays: BTreeMap<String, Arc<Array>>,
    pub images: BTreeMap<String, Images>,
    /// Of the whole run. They join the solve's own in `/certificate`.
    pub numbers: BTreeMap<String, f64>,
    pub stages: Vec<String>,
    /// Those of the stages that have ended.
    pub stage_warnings: Vec<Warning>,
    /// The file lacks something that no checkpoint holds.
    pub has_news: bool,
    next_write: Instant,
}

impl Record {
    pub fn new(folder: &Path) -> Result<Self> {
        files::create_folder(folder)?;
        Ok(Self {
            folder: folder.to_path_buf(),
            status: Status::Running,
            solve: None,
            arrays: BTreeMap::new(),
            images: BTreeMap::new(),
            numbers: BTreeMap::new(),
            stages: Vec::new(),
            stage_warnings: Vec::new(),
            has_news: false,
            next_write: Instant::now(),
        })
    }

    /// Takes up what an earlier process wrote.
    pub fn read(folder: &Path) -> Result<Self> {
        let empty = Self::new(folder)?;
        h5::read(&folder.join(RUN_FILE), |file| {
            let of_run = file.group("certificate").and_then(|group| h5::read_names(&group, "of_run"));
            let of_run = of_run.unwrap_or_default();
            let all: Metrics = h5::members(file, "certificate", |dataset| dataset.read_scalar())?;
            let (numbers, certificate): (Metrics, Metrics) =
                all.into_iter().partition(|(name, _)| of_run.contains(name));
            Ok(Self {
                status: Status::ending(&h5::read_text(file, "status")?)
                    .map_or(Status::Running, Status::Ended),
                solve: Solve::read(file, certificate)?,
                arrays: h5::members(file, "arrays", h5::read_array)?,
                images: h5::members(file, "images", |dataset| {
                    Ok(Images { shape: dataset.shape(), pixels: dataset.read_raw()? })
                })?,
                numbers: numbers.into_iter().collect(),
                stages: h5::read_names(&*file.group("stages")?, "order")?,
                ..empty
            })
        })
    }

    /// Rewrites the file unless that would take a noticeable share of the run's time.
    pub fn write_if_due(&mut self, provenance: &Provenance) -> Result<()> {
        if Instant::now() < self.next_write { Ok(()) } else { self.write(provenance) }
    }

    /// The next `write_if_due` writes, as the first epoch's should.
    pub fn make_due(&mut self) {
        self.next_write = Instant::now();
    }

    pub fn write(&mut self, provenance: &Provenance) -> Result<()> {
        let began = Instant::now();
        for (name, solve) in self.solve.iter().flat_map(|solve| &solve.populations) {
            let (status, folder) = (
                solve.ended.map_or(self.status.clone(), Status::Ended),
                population_folder(&self.folder, name),
            );
            Self { status, solve: Some(solve.clone()), ..Self::new(&folder)? }.write(provenance)?;
        }
        h5::write(&self.folder.join(RUN_FILE), |file| {
            h5::text(file, "status", self.status.name())?;
            if let Status::Failed(error) = &self.status {
                h5::text(file, "error", error)?;
            }
            provenance.write(file)?;
            let warnings = self.solve.iter().flat_map(|solve| &solve.warnings).chain(&self.stage_warnings);
            h5::text(file, "warnings", &serde_json::json!(warnings.collect::<Vec<_>>()).to_string())?;
            if let Some(solve) = &self.solve {
                solve.write(file)?;
            }
            self.write_certificate(file)?;
            self.write_images(file)?;
            let group = file.create_group("arrays")?;
            for (name, array) in &self.arrays {
                let axes: Vec<String> = (0..array.shape.len()).map(|axis| format!("axis{axis}")).collect();
                h5::dataset(
                    &group,
                    name,
                    &array.shape,
                    &axes.iter().map(String::as_str).collect::<Vec<_>>(),
                    &array.values,
                )?;
            }
            let group = file.create_group("stages")?;
            h5::text(&group, "order", &self.stages.join(","))?;
            self.stages
                .iter()
                .try_for_each(|name| group.link_external(&format!("stages/{name}/{RUN_FILE}"), "/", name))
        })?;
        self.has_news = false;
        self.next_write = Instant::now() + (PATIENCE * began.elapsed()).min(Duration::from_secs(600));
        Ok(())
    }

    fn write_certificate(&self, file: &hdf5::Group) -> hdf5::Result<()> {
        let group = file.create_group("certificate")?;
        let own = self.solve.iter().flat_map(|solve| &solve.certificate).map(|(name, value)| (name, value));
        for (name, value) in own.chain(&self.numbers).collect::<BTreeMap<_, _>>() {
            h5::dataset(&group, name, &[], &[], &[*value])?;
        }
        h5::text(&group, "of_run", &self.numbers.keys().cloned().collect::<Vec<_>>().join(","))
    }

    fn write_images(&self, file: &hdf5::Group) -> hdf5::Result<()> {
        if self.images.is_empty() {
            return Ok(());
        }
        let group = file.create_group("images")?;
        self.images.iter().try_for_each(|(name, images)| {
            let leading = &["image", "time"][..images.shape.len() - 3];
            h5::dataset(
                &group,
                name,
                &images.shape,
                &[leading, &["height", "width", "channel"]].concat(),
                &images.pixels,
            )
            .map(drop)
        })
    }
}
