//! The costs that ignore the population, kept as formulas so that a plot can draw their contours in
//! any plane without running the script again.

use super::steps::{self, Step};
use crate::base::{Result, bad_input, files};
use crate::formula::{Graph, Id, Tape};
use crate::game::{Coupling, Game};
use serde::{Deserialize, Serialize};
use std::path::Path;
use std::sync::Arc;

const FILE: &str = "potentials.json";

/// Each tape reads a point as X and the time as its only shared input.
#[derive(Default)]
pub struct Potentials {
    pub running: Option<Tape>,
    pub terminal: Option<Tape>,
}

/// Each cost is a sum of formulas, and each formula's value is its last step.
#[derive(Serialize, Deserialize)]
struct Stored {
    format_version: u64,
    running: Vec<Vec<Step>>,
    terminal: Vec<Vec<Step>>,
}

pub fn save(folder: &Path, game: &Game) -> Result<()> {
    let encode_all = |all: &[Arc<dyn Coupling>], weight: f64| {
        all.iter().filter_map(|coupling| encode(&**coupling, weight)).collect()
    };
    let stored = Stored {
        format_version: super::FORMAT_VERSION,
        running: encode_all(&game.running, game.cost_unit().powi(2)),
        terminal: encode_all(&game.terminal, game.cost_unit()),
    };
    if stored.running.is_empty() && stored.terminal.is_empty() {
        return Ok(());
    }
    let path = folder.join(FILE);
    let bytes = serde_json::to_vec(&stored).map_err(|error| files::cannot_write(&path, error))?;
    files::replace_with_bytes(&path, &bytes)
}

/// `weight` undoes what the game's horizon has added to the coupling's own.
fn encode(coupling: &dyn Coupling, weight: f64) -> Option<Vec<Step>> {
    let plan = coupling.formula()?;
    (plan.passes.statistics.is_empty() && !plan.has_pairs()).then(|| steps::encode(&plan.value, weight))
}

impl Potentials {
    /// A solve without the file has none.
    pub fn read(folder: &Path, dimension: usize) -> Result<Self> {
        let path = folder.join(FILE);
        if !path.exists() {
            return Ok(Self::default());
        }
        let damaged = |cause: &dyn std::fmt::Display| bad_input!("cannot read {}: {cause}", path.display());
        let bytes = std::fs::read(&path).map_err(|error| damaged(&error))?;
        let stored: Stored = serde_json::from_slice(&bytes).map_err(|error| damaged(&error))?;
        super::check_version(&path, stored.format_version)?;
        let sum = |formulas: &[Vec<Step>]| -> Result<Option<Tape>> {
            let mut graph = Graph::default();
            let terms: Option<Vec<Id>> = formulas
                .iter()
                .map(|steps| steps::decode(&mut graph, steps, [dimension, 0])?.pop())
                .collect();
            let terms = terms.ok_or_else(|| damaged(&"a formula is malformed"))?;
            Ok((!terms.is_empty()).then(|| graph.sum(&terms)).map(|total| Tape::new(&graph, &[total])))
        };
        Ok(Self { running: sum(&stored.running)?, terminal: sum(&stored.terminal)? })
    }
}
