//! What made a run. Every `run.h5` carries it as attributes.

use super::h5;
use crate::options::Edition;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Debug)]
pub struct Provenance {
    pub edition: Edition,
    pub seed: u64,
    pub script_path: String,
    pub script: String,
    /// Every parameter of the script, with the value that it took.
    pub parameters: Map<String, Value>,
    /// Those that the script first reads after its last stage, and so no stage depends on. They are not stored.
    pub late_parameters: BTreeSet<String>,
    /// Each `--set`, as it was typed.
    pub assignments: BTreeMap<String, String>,
    /// A checksum of each module and data file that the script read.
    pub inputs: BTreeMap<String, String>,
    /// The processes that have worked on the run, in order.
    pub attempts: Vec<Attempt>,
}

/// Stored as JSON, so the field names are a contract.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attempt {
    /// Seconds since 1970.
    pub started: u64,
    pub host: String,
    pub device: String,
    pub threads: usize,
    pub program_version: String,
    pub hdf5_version: String,
    pub slurm_job_id: Option<String>,
    pub slurm_restart_count: Option<u64>,
}

impl Provenance {
    pub(super) fn write(&self, file: &hdf5::Group) -> hdf5::Result<()> {
        h5::scalar(file, "first_format_version", &self.edition.0)?;
        h5::scalar(file, "seed", &self.seed)?;
        h5::text(file, "script_path", &self.script_path)?;
        h5::text(file, "script", &self.script)?;
        h5::text(file, "parameters", &json!(self.parameters).to_string())?;
        h5::text(file, "assignments", &json!(self.assignments).to_string())?;
        h5::text(file, "inputs", &json!(self.inputs).to_string())?;
        h5::text(file, "attempts", &json!(self.attempts).to_string())?;
        let Some(last) = self.attempts.last() else { return Ok(()) };
        h5::text(file, "program_version", &last.program_version)?;
        h5::text(file, "hdf5_version", &last.hdf5_version)?;
        h5::text(file, "device", &last.device)?;
        h5::text(file, "host", &last.host)?;
        if let Some(job) = &last.slurm_job_id {
            h5::text(file, "slurm_job_id", job)?;
            h5::scalar(file, "slurm_restart_count", &last.slurm_restart_count.unwrap_or(0))?;
        }
        Ok(())
    }

    pub(super) fn read(file: &hdf5::Group) -> hdf5::Result<Self> {
        Ok(Self {
            edition: Edition(file.attr("first_format_version").map_or(Ok(1), |stored| stored.read_scalar())?),
            seed: file.attr("seed")?.read_scalar()?,
            script_path: h5::read_text(file, "script_path")?,
            script: h5::read_text(file, "script")?,
            parameters: h5::read_json(file, "parameters"),
            late_parameters: BTreeSet::new(),
            assignments: h5::read_json(file, "assignments"),
            inputs: h5::read_json(file, "inputs"),
            attempts: h5::read_json(file, "attempts"),
        })
    }
}
