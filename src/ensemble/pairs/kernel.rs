//! What is summed over pairs, as a function of a few coordinates of each point.

use crate::formula::{Graph, Id, Node, Pairing, Tape, Unary};

#[derive(Clone)]
pub struct Kernel {
    pub pairing: Pairing,
    pub features: usize,
    /// As `pair_sums` takes it.
    pub tape: Tape,
    /// How the features of a point, and those of a member of the population, follow from its coordinates, read as X.
    pub lifts: [Lift; 2],
    /// Its last sum is a value that a logarithm or a ratio may read, so it must be accurate also where it is small.
    pub is_relative: bool,
}

#[derive(Clone)]
pub struct Lift {
    pub coordinates: usize,
    pub tape: Tape,
}

impl Lift {
    /// The coordinates are the features.
    pub fn none(features: usize) -> Self {
        Self { coordinates: features, tape: Tape::picking(&Vec::from_iter(0..features)) }
    }
}

impl Kernel {
    /// From the features as X and Y to each of the sums' terms.
    pub(super) fn terms(&self) -> Tape {
        self.pairing.spelled_out(&self.tape, self.features)
    }

    /// The terms at two points with these coordinates.
    pub(super) fn inline(&self, terms: &Tape, graph: &mut Graph, points: [&[Id]; 2]) -> Vec<Id> {
        let [u, v] = [0, 1].map(|side| self.lifts[side].tape.inline(graph, [points[side], &[]]));
        terms.inline(graph, [&u, &v])
    }

    /// Roughly the processor's instructions for one pair.
    pub(super) fn work(terms: &Tape) -> f64 {
        let each = |node: &Node| match node {
            Node::Constant(_) | Node::Input(..) => 0.0,
            Node::Unary(Unary::Square | Unary::Abs, _) => 1.0,
            Node::Unary(..) => 12.0,
            Node::Binary(..) | Node::Select(..) => 1.0,
        };
        terms.nodes.iter().map(each).sum::<f64>() + terms.outputs.len() as f64
    }
}
