//! Rounding a formula's kinks, so that particles can settle on them.
//!
//! Within a short length of its kink, `abs`, `norm`, `min` or `max` becomes a parabola. Elsewhere it is exact.

use crate::base::Array;
use crate::formula::{Binary, Graph, Id, Node, Source, Tape, Unary};
use std::collections::HashMap;

/// How far kinks are rounded, and some points at which to find how fast each one's argument changes.
pub struct Smoothing {
    pub length: f64,
    pub points: Array,
}

pub fn is_kink(node: &Node) -> bool {
    matches!(node, Node::Unary(Unary::Abs | Unary::Sqrt, _) | Node::Binary(Binary::Min | Binary::Max, ..))
}

pub fn is_jump(node: &Node) -> bool {
    matches!(
        node,
        Node::Unary(Unary::Sign | Unary::Floor, _) | Node::Binary(Binary::Less | Binary::Equal, ..)
    )
}

impl Smoothing {
    pub fn apply(&self, graph: &mut Graph, root: Id) -> Id {
        let mut rounded = HashMap::new();
        for id in graph.reachable(&[root], |_| true) {
            // The kink is where the gap is zero, and lies `depth` times the parabola's width below or above it.
            let (gap, depth) = match graph.node(id) {
                Node::Unary(Unary::Abs, a) => (a, 0.5),
                Node::Unary(Unary::Sqrt, a) if graph.is_sum_of_squares(a) => (id, 0.5),
                Node::Binary(Binary::Max, a, b) => (graph.subtract(a, b), 0.25),
                Node::Binary(Binary::Min, a, b) => (graph.subtract(a, b), -0.25),
                _ => continue,
            };
            let width = self.length * self.slope(graph, gap);
            if width > 0.0 {
                let [exact, gap] = graph.substitute(&[id, gap], &rounded)[..] else { continue };
                let (zero, reach, distance) =
                    (graph.constant(0.0), graph.constant(width), graph.unary(Unary::Abs, gap));
                let inside = graph.subtract(reach, distance);
                let inside = graph.binary(Binary::Max, inside, zero);
                let square = graph.unary(Unary::Square, inside);
                rounded.insert(id, graph.sum_of_terms(&[(1.0, exact), (depth / width, square)]));
            }
        }
        graph.substitute(&[root], &rounded)[0]
    }

    /// The median length of a node's gradient in x, where it has one. Other points stand for all that is read as Y.
    fn slope(&self, graph: &mut Graph, id: Id) -> f64 {
        let (x, one) = (graph.inputs(Source::X, self.points.width()), graph.constant(1.0));
        let gradient = graph.gradient(&[(one, id)], &x);
        let (tape, count) = (Tape::new(graph, &gradient), self.points.rows());
        let widest =
            tape.nodes.iter().map(|node| if let Node::Input(_, index) = node { index + 1 } else { 0 }).max();
        let row = |row: usize| -> Vec<f64> {
            self.points
                .row(row % count)
                .iter()
                .cycle()
                .take(widest.unwrap_or(0))
                .map(|&value| value.into())
                .collect()
        };
        let length = |at: usize| {
            tape.evaluate(&row(at), &row(at + 1), &[0.5])
                .iter()
                .map(|slope| slope * slope)
                .sum::<f64>()
                .sqrt()
        };
        let mut lengths: Vec<f64> = (0..count).map(length).filter(|length| length.is_normal()).collect();
        lengths.sort_by(f64::total_cmp);
        lengths.get(lengths.len() / 2).copied().unwrap_or(0.0)
    }
}
