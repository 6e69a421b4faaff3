//! Formulas as they are stored: a list of steps, each of which may use earlier ones.

use crate::formula::{Binary, Graph, Id, Node, Source, TIME, Tape, Unary};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    Constant(f64),
    X(usize),
    Y(usize),
    /// As a share of the horizon.
    Time,
    /// An operation, by its stored name, on earlier steps.
    Apply(String, Vec<usize>),
}

/// A shared input other than the time can only be a weight, which becomes `weight`.
pub fn encode(tape: &Tape, weight: f64) -> Vec<Step> {
    let step = |node: &Node| {
        let apply = |name: &str| Step::Apply(name.to_string(), node.arguments().map(Id::index).collect());
        match *node {
            Node::Constant(bits) => Step::Constant(f64::from_bits(bits)),
            Node::Input(Source::X, index) => Step::X(index),
            Node::Input(Source::Y, index) => Step::Y(index),
            Node::Input(Source::Shared, TIME) => Step::Time,
            Node::Input(Source::Shared, _) => Step::Constant(weight),
            Node::Unary(operation, _) => apply(operation.stored_name()),
            Node::Binary(operation, ..) => apply(operation.stored_name()),
            Node::Select(..) => apply("Select"),
        }
    };
    tape.nodes.iter().map(step).collect()
}

/// Each step's node, unless one is malformed or reads past the given widths of X and Y.
pub fn decode(graph: &mut Graph, steps: &[Step], [of_x, of_y]: [usize; 2]) -> Option<Vec<Id>> {
    let mut ids: Vec<Id> = Vec::new();
    for step in steps {
        ids.push(match step {
            Step::Constant(value) => graph.constant(*value),
            Step::X(index) => (*index < of_x).then(|| graph.input(Source::X, *index))?,
            Step::Y(index) => (*index < of_y).then(|| graph.input(Source::Y, *index))?,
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
    Some(ids)
}
