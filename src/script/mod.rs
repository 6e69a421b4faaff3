//! The script language: Rhai bindings, with no numerics of their own.
//!
//! A script runs twice. A rehearsal validates and sizes everything without solving, and then the real run follows.

mod bindings;
mod engine;
mod language;
pub mod reference;
mod run;

use crate::base::{Result, bad_input, words};
use crate::batch::{self, Launch};
use crate::device::{Device, cpu};
use crate::options::Edition;
use crate::store::{FORMAT_VERSION, Provenance};
use language::sources;
use run::plan::Plan;
use run::session::{self, Mode, Session};
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

pub struct Script {
    path: PathBuf,
    text: String,
    assignments: BTreeMap<String, String>,
}

/// What a rehearsal found.
#[derive(Default)]
pub struct Rehearsal {
    pub parameters: serde_json::Map<String, serde_json::Value>,
    late_parameters: BTreeSet<String>,
    pub plan: Plan,
    /// Where the script first read a computed number, past which a rehearsal cannot go.
    pub stopped_at: Option<String>,
    /// The files read, which the real run need not read again.
    files: session::Files,
    inputs: BTreeMap<String, String>,
}

impl Script {
    pub fn load(path: &Path, assignments: &[(String, String)]) -> Result<Self> {
        Ok(Self {
            path: path.to_path_buf(),
            text: sources::read(path)?,
            assignments: assignments.iter().cloned().collect(),
        })
    }

    pub fn rehearse(&self, device: &Device, seed: u64) -> Result<Rehearsal> {
        let session = Session::new(device, seed, &self.assignments, Mode::Rehearsal)?;
        let stopped_at = engine::execute(&session, &self.path, &self.text)?;
        let mut state = session.state();
        // Past the end of a rehearsal, only the text of the script can say which parameters it has.
        let unreached =
            if stopped_at.is_some() { session.sources().parameter_names.clone() } else { Vec::new() };
        let known = || state.parameters.keys().chain(&unreached).map(String::as_str);
        if let Some(name) = self.assignments.keys().find(|name| known().all(|known| known != *name)) {
            return Err(bad_input!(
                "--set {name}: {} has no such parameter; {}",
                self.path.display(),
                words::suggest(name, known())
            ));
        }
        state.plan.close(&**device)?;
        let is_late = |stages: usize| stopped_at.is_none() && stages > 0 && stages == state.solves.len();
        let late =
            state.read_after.iter().filter(|(_, stages)| is_late(**stages)).map(|(name, _)| name.clone());
        Ok(Rehearsal {
            late_parameters: late.collect(),
            parameters: std::mem::take(&mut state.parameters),
            plan: std::mem::take(&mut state.plan),
            files: std::mem::take(&mut state.files),
            inputs: std::mem::take(&mut state.inputs),
            stopped_at,
        })
    }

    /// What would make a run of this script, before any process works on it.
    pub fn provenance(&self, seed: u64, rehearsal: &Rehearsal) -> Provenance {
        Provenance {
            edition: Edition(FORMAT_VERSION),
            seed,
            script_path: self.path.display().to_string(),
            script: self.text.clone(),
            parameters: rehearsal.parameters.clone(),
            late_parameters: rehearsal.late_parameters.clone(),
            assignments: self.assignments.clone(),
            inputs: rehearsal.inputs.clone(),
            attempts: Vec::new(),
        }
    }

    /// Rehearses the script, and then does what is left of its run.
    pub fn run(&self, device: &Device, seed: u64, launch: &Launch) -> Result<()> {
        let rehearsal = self.rehearse(device, seed)?;
        let Some((run, _lock)) = batch::open(launch, device, self.provenance(seed, &rehearsal))? else {
            return Ok(());
        };
        if device.rows_per_thread().is_some() {
            tracing::info!("{}", cpu::how_formulas_run()?);
        }
        rehearsal.plan.announce(launch.folder, run.provenance.attempts.len() == 1);
        let mode = Mode::Run { run: Box::new(run.into()), clock: launch.clock };
        let session = Session::new(device, seed, &self.assignments, mode)?;
        session.state().files = rehearsal.files;
        session.state().inputs = rehearsal.inputs;
        let outcome = engine::execute(&session, &self.path, &self.text).map(drop);
        let closed = session.store().close(&outcome);
        outcome.and(closed)
    }
}
