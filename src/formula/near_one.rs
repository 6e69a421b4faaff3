//! How far a formula is from 1, found without forming it, for `exp(x) - 1` and `ln(1 + x)` at tiny x.

use super::exponent::ROUNDING;
use super::{Binary, Graph, Id, Node, Unary};
use std::collections::HashMap;

/// How many operations deep the 1 is looked for.
const DEPTH: usize = 3;

/// A sum's constant, and its other terms.
pub fn constant_and_rest(graph: &Graph, id: Id) -> (f64, Vec<(f64, Id)>) {
    // A multiple of a sum stays whole beneath the top: multiplied out, `1000 * (x - 100)` would lose digits.
    let is_sum = |id| matches!(graph.node(id), Node::Binary(Binary::Add | Binary::Subtract, ..));
    let mut terms =
        graph.terms_within(id, |part| part == id || is_sum(part) || !is_sum(graph.split_factor(part).1));
    let mut constant = 0.0;
    terms.retain(|&(factor, term)| graph.as_constant(term).map(|value| constant += factor * value).is_none());
    (constant, terms)
}

/// The node less 1, if it is 1 plus something as written. `values` gives the nodes to build it from.
pub fn excess(graph: &mut Graph, values: &HashMap<Id, Id>, id: Id) -> Option<Id> {
    excess_within(graph, values, id, DEPTH)
}

fn excess_within(graph: &mut Graph, values: &HashMap<Id, Id>, id: Id, depth: usize) -> Option<Id> {
    let inner = |graph: &mut Graph, id| excess_within(graph, values, id, depth.checked_sub(1)?);
    match graph.node(id) {
        Node::Unary(Unary::Exp, a) => Some(graph.unary(Unary::Expm1, values[&a])),
        Node::Unary(even @ (Unary::Cos | Unary::Cosh), a) => {
            let (odd, factor) = if even == Unary::Cos { (Unary::Sin, -2.0) } else { (Unary::Sinh, 2.0) };
            let half = graph.scale(0.5, values[&a]);
            let root = graph.unary(odd, half);
            let square = graph.unary(Unary::Square, root);
            Some(graph.scale(factor, square))
        }
        Node::Unary(Unary::Sigmoid, a) => {
            let opposite = graph.scale(-1.0, values[&a]);
            let rest = graph.unary(Unary::Sigmoid, opposite);
            Some(graph.scale(-1.0, rest))
        }
        Node::Unary(Unary::Square, a) => {
            let below = inner(graph, a)?;
            let above = graph.plus_constant((below, 2.0));
            Some(graph.multiply(below, above))
        }
        Node::Binary(Binary::Multiply, a, b) if graph.as_constant(a).is_none() => {
            let (first, second) = (inner(graph, a)?, inner(graph, b)?);
            let product = graph.multiply(first, values[&b]);
            Some(graph.add(product, second))
        }
        Node::Unary(Unary::Sqrt, a) => {
            let (above, below) = (inner(graph, a)?, graph.plus_constant((values[&id], 1.0)));
            Some(graph.divide(above, below))
        }
        Node::Binary(Binary::Power, base, power) => {
            let logarithm = match graph.as_constant(base) {
                Some(base) if base > 0.0 => graph.constant(base.ln()),
                _ => {
                    let excess = graph.as_constant(power).and_then(|_| inner(graph, base))?;
                    graph.unary(Unary::Log1p, excess)
                }
            };
            let exponent = graph.multiply(logarithm, values[&power]);
            Some(graph.unary(Unary::Expm1, exponent))
        }
        Node::Binary(Binary::Divide, a, b) => {
            let (above, below) = (inner(graph, a)?, inner(graph, b)?);
            let difference = graph.subtract(above, below);
            Some(graph.divide(difference, values[&b]))
        }
        _ => {
            let (constant, mut terms) = constant_and_rest(graph, id);
            let weight: f64 = terms.iter().map(|&(factor, _)| factor).sum();
            let is_mean = (constant + weight - 1.0).abs() < ROUNDING && terms != [(1.0, id)];
            for (_, term) in &mut terms {
                *term =
                    if constant == 1.0 { values[term] } else { inner(graph, *term).filter(|_| is_mean)? };
            }
            (constant == 1.0 || is_mean).then(|| graph.sum_of_terms(&terms))
        }
    }
}
