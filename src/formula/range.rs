//! What can be told of a node without its inputs: bounds on its value, and whether exponentials decide its size.

use super::{Binary, Graph, Id, Node, Unary};
use std::collections::HashMap;

/// Sizes between this and its reciprocal are safe in f32, and so are their squares, which slopes need.
const LARGE: f64 = 1e15;

#[derive(Clone, Copy)]
pub struct Range {
    pub low: f64,
    pub high: f64,
    /// The node is made of exponentials by arithmetic.
    pub is_exponential: bool,
    /// Those exponentials may make it too large for f32.
    pub may_overflow: bool,
}

impl Range {
    /// Whether a logarithm, a root or a reciprocal could be finite where the node itself is out of f32's reach.
    pub fn is_extreme(self) -> bool {
        self.may_overflow || (self.is_exponential && self.low < 1.0 / LARGE && self.high > -1.0 / LARGE)
    }

    /// `known` holds the ranges of the node's arguments.
    pub fn of(graph: &Graph, id: Id, known: &HashMap<Id, Range>) -> Self {
        use {Binary::*, Unary::*};
        let node = graph.node(id);
        let any = |test: fn(&Range) -> bool| node.arguments().any(|argument| test(&known[&argument]));
        let inherited = (any(|range| range.is_exponential), any(|range| range.may_overflow));
        let (is_exponential, grows) = match node {
            // This one has been brought into range already.
            Node::Unary(Exp, a) if matches!(graph.node(a), Node::Binary(Shift, ..)) => (false, false),
            Node::Unary(Exp | Expm1 | Sinh | Cosh | Sigmoid | Tanh, _) => (true, true),
            Node::Binary(Power, base, _) if graph.as_constant(base).is_some_and(|base| base > 0.0) => {
                (true, true)
            }
            Node::Binary(Power, base, _) => (known[&base].is_exponential, known[&base].is_extreme()),
            Node::Binary(Divide, _, b) => (inherited.0, inherited.1 || known[&b].is_extreme()),
            Node::Unary(Square | Sqrt | Abs, _)
            | Node::Binary(Add | Subtract | Multiply | Min | Max, ..)
            | Node::Select(..) => inherited,
            _ => (false, false),
        };
        let [low, high] = bounds(node, known);
        Self { low, high, is_exponential, may_overflow: grows && high.max(-low) > LARGE }
    }
}

fn bounds(node: Node, known: &HashMap<Id, Range>) -> [f64; 2] {
    use {Binary::*, Unary::*};
    const ANY: [f64; 2] = [f64::NEG_INFINITY, f64::INFINITY];
    let ends = |id: Id| [known[&id].low, known[&id].high];
    // Corners such as 0 · ∞ are NaN and are passed over: the other corners bound them.
    let hull = |values: &[f64]| [f64::min, f64::max].map(|pick| values.iter().copied().fold(f64::NAN, pick));
    let corners = |operation: Binary, a: Id, b: Id| {
        hull(ends(a).map(|a| ends(b).map(|b| operation.exact(a, b))).as_flattened())
    };
    let found = match node {
        Node::Constant(bits) => [f64::from_bits(bits); 2],
        Node::Unary(Sin | Cos | Sign, _) => [-1.0, 1.0],
        Node::Unary(even @ (Square | Abs | Cosh), a) => {
            let [low, high] = ends(a);
            hull(&[low, high, low.max(0.0).min(high)].map(|a| even.exact(a)))
        }
        Node::Unary(rising @ (Sqrt | Ln), a) => ends(a).map(|a| rising.exact(a.max(0.0))),
        Node::Unary(rising @ (Exp | Expm1 | Sinh | Tanh | Sigmoid | Softplus | Atan | Erf), a) => {
            ends(a).map(|a| rising.exact(a))
        }
        Node::Binary(operation @ (Add | Subtract | Multiply | Min | Max), a, b) => corners(operation, a, b),
        Node::Binary(Divide, a, b) if known[&b].low >= 0.0 || known[&b].high < 0.0 => corners(Divide, a, b),
        Node::Binary(Power, a, b) if known[&a].low >= 0.0 => corners(Power, a, b),
        Node::Binary(Less | Equal, ..) => [0.0, 1.0],
        Node::Select(_, a, b) => hull([ends(a), ends(b)].as_flattened()),
        _ => ANY,
    };
    // Adding zero turns −0 into 0, whose reciprocal has the right sign.
    if found[0] <= found[1] { found.map(|end| end + 0.0) } else { ANY }
}
