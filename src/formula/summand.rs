//! The terms of a sum over pairs, rewritten to take fewer instructions. Each moves by a few roundings at most.
//!
//! Constant factors travel outward until they merge or leave the sum. Quotients share their reciprocals, and a sigmoid
//! shares its exponential with its slope. Exponentials and waves take their arguments in units that need no reduction.

use super::range::Range;
use super::{Binary, Graph, Id, Node, Tape, Unary};
use std::collections::HashMap;
use std::f64::consts::{LOG2_E, PI};

/// A factor further from 1 than this may be what keeps a product in range, and stays where it is.
const MOST_FACTOR: f64 = 1024.0;

/// In a longer sum, one instruction is not worth saving.
const MOST_SQUARES: usize = 8;

/// A constant times a node.
type Scaled = (f64, Id);

pub struct Summand {
    pub tape: Tape,
    /// What each of its sums is yet to be multiplied by.
    pub factors: Vec<f64>,
}

impl Summand {
    pub fn of(terms: &Tape) -> Self {
        let mut rewriting =
            Rewriting { written: terms.nodes.iter().copied().zip(0..).collect(), ..Rewriting::default() };
        rewriting.uses = vec![0; terms.nodes.len()];
        for used in terms.nodes.iter().flat_map(|node| node.arguments()).chain(terms.outputs.iter().copied())
        {
            rewriting.uses[used.index()] += 1;
        }
        for &node in &terms.nodes {
            let (factor, core) = rewriting.rewrite(node);
            let may_travel = (1.0 / MOST_FACTOR..=MOST_FACTOR).contains(&factor.abs());
            let found = if may_travel { (factor, core) } else { (1.0, rewriting.whole((factor, core))) };
            rewriting.nodes.push(found);
        }
        let (factors, cores): (_, Vec<_>) =
            terms.outputs.iter().map(|id| rewriting.nodes[id.index()]).unzip();
        Self { tape: Tape::new(&rewriting.graph, &cores), factors }
    }
}

#[derive(Default)]
struct Rewriting {
    /// The nodes of the given tape, with their places; how often each is used, and what it has become.
    written: HashMap<Node, usize>,
    uses: Vec<usize>,
    nodes: Vec<Scaled>,
    graph: Graph,
    ranges: HashMap<Id, Range>,
}

impl Rewriting {
    fn rewrite(&mut self, node: Node) -> Scaled {
        let arguments = Vec::from_iter(node.arguments().map(|id| self.nodes[id.index()]));
        match (node, &arguments[..]) {
            (Node::Unary(Unary::Square, _), &[a]) => self.product(a, a),
            (Node::Unary(Unary::Exp, _), &[a]) => (1.0, self.exponential(a)),
            (Node::Unary(wave @ (Unary::Sin | Unary::Cos), _), &[(factor, core)]) => {
                let half_turns = self.whole((factor / PI, core));
                (
                    1.0,
                    self.graph
                        .unary(if wave == Unary::Sin { Unary::SinPi } else { Unary::CosPi }, half_turns),
                )
            }
            (Node::Unary(function @ (Unary::Sigmoid | Unary::SigmoidSlope), of), &[a])
                if self.written.contains_key(&Node::Unary(Unary::SigmoidSlope, of)) =>
            {
                (1.0, self.sigmoid_and_slope(a)[usize::from(function == Unary::SigmoidSlope)])
            }
            (Node::Binary(Binary::Multiply, ..), &[a, b]) => self.product(a, b),
            (Node::Binary(Binary::Divide, _, divisor), &[a, b]) if self.has_reciprocal(divisor) => {
                self.quotient(a, b)
            }
            (Node::Binary(Binary::DivideOrZero, ..), &[a, b]) if self.is_positive(b.1) => self.quotient(a, b),
            (Node::Binary(operation @ (Binary::Add | Binary::Subtract), ..), &[a, b])
                if self.can_share_factor(a, b) =>
            {
                let (ratio, adds) = ((b.0 / a.0).abs(), (a.0 * b.0 > 0.0) == (operation == Binary::Add));
                let other = self.whole((ratio, b.1));
                (a.0, self.graph.binary(if adds { Binary::Add } else { Binary::Subtract }, a.1, other))
            }
            (Node::Binary(Binary::Add, a, b), &[(1.0, first), (1.0, second)])
                if let Some(found) =
                    self.softened(first, second, b).or_else(|| self.softened(second, first, a)) =>
            {
                (1.0, found)
            }
            _ => {
                let whole: HashMap<Id, Id> =
                    node.arguments().zip(arguments).map(|(id, scaled)| (id, self.whole(scaled))).collect();
                (1.0, self.graph.intern(node.map_arguments(|id| whole[&id])))
            }
        }
    }

    /// Unlike `Graph::scale`, it does not merge with a factor that was to stay.
    fn whole(&mut self, (factor, core): Scaled) -> Id {
        if factor == 1.0 || self.graph.as_constant(core).is_some() {
            return self.graph.scale(factor, core);
        }
        let factor = self.graph.constant(factor);
        self.graph.intern(Node::Binary(Binary::Multiply, factor, core))
    }

    fn product(&mut self, a: Scaled, b: Scaled) -> Scaled {
        match [a.1, b.1].map(|core| self.graph.as_constant(core)) {
            [Some(constant), _] => (a.0 * constant * b.0, b.1),
            [_, Some(constant)] => (b.0 * constant * a.0, a.1),
            _ => (a.0 * b.0, self.graph.multiply(a.1, b.1)),
        }
    }

    /// A constant joins a sum of squares at its start, where it takes no instruction of its own. Nothing else may use that sum.
    fn softened(&mut self, constant: Id, sum: Id, written: Id) -> Option<Id> {
        self.graph.as_constant(constant).filter(|&value| value > 0.0 && self.uses[written.index()] == 1)?;
        let (mut open, mut squares) = (vec![sum], Vec::new());
        while let Some(next) = open.pop() {
            match self.graph.node(next) {
                Node::Binary(Binary::Add, a, b) if squares.len() + open.len() < MOST_SQUARES => {
                    open.extend([b, a])
                }
                Node::Unary(Unary::Square, _) => squares.push(next),
                _ => return None,
            }
        }
        Some(
            squares
                .into_iter()
                .fold(constant, |sum, square| self.graph.intern(Node::Binary(Binary::Add, sum, square))),
        )
    }

    /// A ratio that is a power of 2 rounds nothing, so terms that cancel still do.
    fn can_share_factor(&self, a: Scaled, b: Scaled) -> bool {
        let is_constant = |core| self.graph.as_constant(core).is_some();
        (b.0 / a.0).abs().log2().fract() == 0.0 && !is_constant(a.1) && !is_constant(b.1)
    }

    fn has_reciprocal(&self, divisor: Id) -> bool {
        let one = self.written.get(&Node::Constant(1f64.to_bits()));
        one.is_some_and(|&one| {
            self.written.contains_key(&Node::Binary(Binary::Divide, Id(one as u32), divisor))
        })
    }

    fn quotient(&mut self, a: Scaled, b: Scaled) -> Scaled {
        let one = self.graph.constant(1.0);
        let reciprocal = self.graph.divide(one, b.1);
        self.product(a, (1.0 / b.0, reciprocal))
    }

    fn is_positive(&mut self, id: Id) -> bool {
        for next in (self.ranges.len()..=id.index()).map(|index| Id(index as u32)) {
            self.ranges.insert(next, Range::of(&self.graph, next, &self.ranges));
        }
        self.ranges[&id].low > 1e-15
    }

    fn exponential(&mut self, (factor, core): Scaled) -> Id {
        let exponent = self.whole((factor * LOG2_E, core));
        self.graph.intern(Node::Unary(Unary::Exp2, exponent))
    }

    fn sigmoid_and_slope(&mut self, (factor, core): Scaled) -> [Id; 2] {
        let size = self.graph.unary(Unary::Abs, core);
        let (small, graph) = (self.exponential((-factor.abs(), size)), &mut self.graph);
        let [zero, one] = [0.0, 1.0].map(|value| graph.constant(value));
        let sum = graph.add(one, small);
        let upper = graph.divide(one, sum);
        let (lower, is_below) = (graph.multiply(small, upper), graph.binary(Binary::Less, core, zero));
        let [below, above] = if factor > 0.0 { [lower, upper] } else { [upper, lower] };
        [graph.select(is_below, below, above), graph.multiply(lower, upper)]
    }
}
