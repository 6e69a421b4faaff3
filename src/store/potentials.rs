//! The costs that ignore the population, kept as formulas so that a plot can draw their contours in
//! any plane without running the script again.

use crate::base::{Result, bad_input, files};
use crate::formula::{Binary, Graph, Id, Node, Source, TIME, Tape, Unary};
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

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Step {
    Constant(f64),
    X(usize),
    Time,
    /// An operation, by its stored name, on earlier steps.
    Apply(String, Vec<usize>),
}

pub fn save(folder: &Path, game: &Game) -> Result<()> {
    let encode_all =
        |all: &[Arc<dyn Coupling>]| all.iter().filter_map(|coupling| encode(&**coupling)).collect();
    let stored = Stored {
        format_version: super::FORMAT_VERSION,
        running: encode_all(&game.running),
        terminal: encode_all(&game.terminal),
    };
    if stored.running.is_empty() && stored.terminal.is_empty() {
        return Ok(());
    }
    let path = folder.join(FILE);
    let bytes = serde_json::to_vec(&stored).map_err(|error| files::cannot_write(&path, error))?;
    files::replace_with_bytes(&path, &bytes)
}

fn encode(coupling: &dyn Coupling) -> Option<Vec<Step>> {
    let plan = coupling.formula()?;
    let step = |node: &Node| {
        let apply = |name: &str| Step::Apply(name.to_string(), node.arguments().map(Id::index).collect());
        match *node {
            Node::Constant(bits) => Step::Constant(f64::from_bits(bits)),
            Node::Input(Source::X, index) => Step::X(index),
            Node::Input(Source::Shared, TIME) => Step::Time,
            // The only other input of a potential is the quadrature's weight.
            Node::Input(..) => Step::Constant(1.0),
            Node::Unary(operation, _) => apply(operation.stored_name()),
            Node::Binary(operation, ..) => apply(operation.stored_name()),
            Node::Select(..) => apply("Select"),
        }
    };
    (plan.statistics.is_empty() && plan.pairs.is_none()).then(|| plan.value.nodes.iter().map(step).collect())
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
            let terms: Option<Vec<Id>> =
                formulas.iter().map(|steps| decode(&mut graph, steps, dimension)).collect();
            let terms = terms.ok_or_else(|| damaged(&"a formula is malformed"))?;
            Ok((!terms.is_empty()).then(|| graph.sum(&terms)).map(|total| Tape::new(&graph, &[total])))
        };
        Ok(Self { running: sum(&stored.running)?, terminal: sum(&stored.terminal)? })
    }
}

fn decode(graph: &mut Graph, steps: &[Step], dimension: usize) -> Option<Id> {
    let mut ids: Vec<Id> = Vec::new();
    for step in steps {
        ids.push(match step {
            Step::Constant(value) => graph.constant(*value),
            Step::X(index) => (*index < dimension).then(|| graph.input(Source::X, *index))?,
            Step::Time => graph.input(Source::Shared, TIME),
            Step::Apply(name, arguments) => {
                let arguments: Option<Vec<Id>> = arguments.iter().map(|&at| ids.get(at).copied()).collect();
                match arguments?[..] {
                    [a] => graph.unary(*Unary::ALL.iter().find(|known| known.stored_name() == name)?, a),
                    [a, b] => {
                        graph.binary(*Binary::ALL.iter().find(|known| known.stored_name() == name)?, a, b)
                    }
                    [condition, a, b] if name == "Select" => graph.select(condition, a, b),
                    _ => return None,
                }
            }
        });
    }
    ids.pop()
}
