//! The expression graph. Equal nodes are shared, and every node is simplified as it is made.

use super::{Binary, Unary};
use std::collections::HashMap;

/// The most nodes that a traced formula may have.
pub const MAX_NODES: usize = 1_000_000;

/// A node's place in its graph. Arguments always come before their results.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Id(pub(super) u32);

impl Id {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// The row of numbers that an input is read from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    /// The point at which the formula is evaluated.
    X,
    /// The other point of a pair, or a second row of numbers that belongs to the same point.
    Y,
    /// Numbers common to all points of a time slice: the time, a weight, the population's statistics.
    Shared,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    /// The bits of an f64.
    Constant(u64),
    Input(Source, usize),
    Unary(Unary, Id),
    Binary(Binary, Id, Id),
    /// The second where the first is not zero, and the third elsewhere.
    Select(Id, Id, Id),
}

impl Node {
    pub fn arguments(self) -> impl Iterator<Item = Id> {
        let arguments = match self {
            Node::Constant(_) | Node::Input(..) => [None; 3],
            Node::Unary(_, a) => [Some(a), None, None],
            Node::Binary(_, a, b) => [Some(a), Some(b), None],
            Node::Select(condition, a, b) => [Some(condition), Some(a), Some(b)],
        };
        arguments.into_iter().flatten()
    }

    pub(super) fn map_arguments(self, map: impl Fn(Id) -> Id) -> Self {
        match self {
            Node::Constant(_) | Node::Input(..) => self,
            Node::Unary(operation, a) => Node::Unary(operation, map(a)),
            Node::Binary(operation, a, b) => Node::Binary(operation, map(a), map(b)),
            Node::Select(condition, a, b) => Node::Select(map(condition), map(a), map(b)),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Graph {
    nodes: Vec<Node>,
    /// For each node, a bit for each source that it depends on.
    sources: Vec<u8>,
    known: HashMap<Node, Id>,
}

impl Graph {
    pub fn size(&self) -> usize {
        self.nodes.len()
    }

    pub fn node(&self, id: Id) -> Node {
        self.nodes[id.index()]
    }

    pub fn depends_on(&self, id: Id, source: Source) -> bool {
        self.sources[id.index()] & (1 << source as u8) != 0
    }

    /// Whether a node depends on x, and whether on y.
    pub(super) fn sides(&self, id: Id) -> (bool, bool) {
        (self.depends_on(id, Source::X), self.depends_on(id, Source::Y))
    }

    pub fn as_constant(&self, id: Id) -> Option<f64> {
        match self.node(id) {
            Node::Constant(bits) => Some(f64::from_bits(bits)),
            _ => None,
        }
    }

    pub fn constant(&mut self, value: f64) -> Id {
        // Adding zero turns −0 into 0, so that there is one zero node.
        self.intern(Node::Constant((value + 0.0).to_bits()))
    }

    pub fn input(&mut self, source: Source, index: usize) -> Id {
        self.intern(Node::Input(source, index))
    }

    pub fn inputs(&mut self, source: Source, count: usize) -> Vec<Id> {
        (0..count).map(|index| self.input(source, index)).collect()
    }

    pub fn unary(&mut self, operation: Unary, a: Id) -> Id {
        if let Some(value) = self.as_constant(a) {
            return self.constant(operation.exact(value));
        }
        match (operation, self.node(a)) {
            (Unary::Negate, _) => self.scale(-1.0, a),
            (Unary::Square, Node::Unary(Unary::Abs, inner)) => self.unary(Unary::Square, inner),
            (Unary::Square, Node::Unary(Unary::Sqrt, inner)) if self.is_sum_of_squares(inner) => inner,
            (Unary::Ln, Node::Unary(Unary::Exp, inner)) => inner,
            _ => self.intern(Node::Unary(operation, a)),
        }
    }

    pub fn binary(&mut self, operation: Binary, a: Id, b: Id) -> Id {
        use Binary::{Add, Divide, Gate, Multiply, Power, Subtract};
        match (operation, self.as_constant(a), self.as_constant(b)) {
            (_, Some(a), Some(b)) => self.constant(operation.exact(a, b)),
            (Add, Some(0.0), _) => b,
            (Add | Subtract, _, Some(0.0)) => a,
            (Subtract, Some(0.0), _) => self.scale(-1.0, b),
            (Multiply | Gate, Some(factor), _) => self.scale(factor, b),
            (Multiply | Gate, _, Some(factor)) => self.scale(factor, a),
            (Divide, _, Some(divisor)) => self.scale(1.0 / divisor, a),
            (Power, _, Some(0.5)) => self.unary(Unary::Sqrt, a),
            (Power, _, Some(power)) if power.fract() == 0.0 && power.abs() < 1e9 => {
                self.whole_power(a, power as i32)
            }
            (Multiply, ..) if a == b => self.unary(Unary::Square, a),
            (Add | Multiply, ..) => self.intern(Node::Binary(operation, a.min(b), a.max(b))),
            _ => self.intern(Node::Binary(operation, a, b)),
        }
    }

    pub fn select(&mut self, condition: Id, a: Id, b: Id) -> Id {
        match self.as_constant(condition) {
            Some(0.0) => b,
            Some(_) => a,
            None if a == b => a,
            None => self.intern(Node::Select(condition, a, b)),
        }
    }

    pub fn add(&mut self, a: Id, b: Id) -> Id {
        self.binary(Binary::Add, a, b)
    }

    pub fn subtract(&mut self, a: Id, b: Id) -> Id {
        self.binary(Binary::Subtract, a, b)
    }

    pub fn multiply(&mut self, a: Id, b: Id) -> Id {
        self.binary(Binary::Multiply, a, b)
    }

    /// Each term times `weight`. A factor that several of them have takes it once for all.
    pub fn multiply_each(&mut self, terms: &[Id], weight: Id) -> Vec<Id> {
        let factors = Vec::from_iter(terms.iter().map(|&term| match self.node(self.split_factor(term).1) {
            Node::Binary(Binary::Multiply, a, b) => Some([a, b]),
            _ => None,
        }));
        let uses = |factor: &Id| factors.iter().flatten().filter(|both| both.contains(factor)).count();
        let weighted = terms.iter().zip(&factors).map(|(&term, &both)| {
            let Some(mut both) = both else { return self.multiply(term, weight) };
            both.sort_by_key(uses);
            let common = self.multiply(both[1], weight);
            let product = self.multiply(common, both[0]);
            self.scale(self.split_factor(term).0, product)
        });
        weighted.collect()
    }

    pub fn divide(&mut self, a: Id, b: Id) -> Id {
        self.binary(Binary::Divide, a, b)
    }

    /// A constant multiple. The constant is always the product's first argument.
    pub fn scale(&mut self, factor: f64, a: Id) -> Id {
        let (inner_factor, core) = self.split_factor(a);
        match (factor * inner_factor, self.as_constant(core)) {
            (factor, Some(value)) => self.constant(factor * value),
            (0.0, _) => self.constant(0.0),
            (1.0, _) => core,
            (factor, _) => {
                let factor = self.constant(factor);
                self.intern(Node::Binary(Binary::Multiply, factor, core))
            }
        }
    }

    /// A node as a constant times the rest.
    pub(super) fn split_factor(&self, id: Id) -> (f64, Id) {
        match self.node(id) {
            Node::Binary(Binary::Multiply, a, b) => {
                self.as_constant(a).map_or((1.0, id), |factor| (factor, b))
            }
            _ => (1.0, id),
        }
    }

    /// Sums pairwise, which keeps both the rounding error and the graph's depth logarithmic.
    pub fn sum(&mut self, terms: &[Id]) -> Id {
        match terms {
            [] => self.constant(0.0),
            [only] => *only,
            _ => {
                let (left, right) = terms.split_at(terms.len() / 2);
                let (left, right) = (self.sum(left), self.sum(right));
                self.add(left, right)
            }
        }
    }

    pub fn dot(&mut self, a: &[Id], b: &[Id]) -> Id {
        let products: Vec<Id> = a.iter().zip(b).map(|(&a, &b)| self.multiply(a, b)).collect();
        self.sum(&products)
    }

    /// Marks the nodes that `roots` need, without looking beneath those where `descend` is false.
    pub fn reachable(&self, roots: &[Id], descend: impl Fn(Id) -> bool) -> Vec<Id> {
        let end = roots.iter().map(|root| root.index() + 1).max().unwrap_or(0);
        let mut needed = vec![false; end];
        roots.iter().for_each(|root| needed[root.index()] = true);
        for id in (0..end as u32).rev().map(Id) {
            if needed[id.index()] && descend(id) {
                self.node(id).arguments().for_each(|argument| needed[argument.index()] = true);
            }
        }
        (0..end as u32).map(Id).filter(|id| needed[id.index()]).collect()
    }

    /// The inputs that `roots` read.
    pub fn inputs_of(&self, roots: &[Id]) -> Vec<(Id, Source, usize)> {
        let input = |id| {
            if let Node::Input(source, index) = self.node(id) { Some((id, source, index)) } else { None }
        };
        self.reachable(roots, |_| true).into_iter().filter_map(input).collect()
    }

    pub(super) fn make(&mut self, node: Node) -> Id {
        match node {
            Node::Constant(_) | Node::Input(..) => self.intern(node),
            Node::Unary(operation, a) => self.unary(operation, a),
            Node::Binary(operation, a, b) => self.binary(operation, a, b),
            Node::Select(condition, a, b) => self.select(condition, a, b),
        }
    }

    /// `roots` with some nodes replaced by others.
    pub fn substitute(&mut self, roots: &[Id], replacements: &HashMap<Id, Id>) -> Vec<Id> {
        let mut rebuilt = replacements.clone();
        for id in self.reachable(roots, |id| !replacements.contains_key(&id)) {
            if !replacements.contains_key(&id) {
                let node = self.node(id).map_arguments(|argument| rebuilt[&argument]);
                // Making it anew would fold what was left unfolded on purpose, such as the exp(1000) of a `logsumexp`.
                let new = if node == self.node(id) { id } else { self.make(node) };
                rebuilt.insert(id, new);
            }
        }
        roots.iter().map(|root| rebuilt[root]).collect()
    }

    /// A node as a sum of constant multiples of nodes that are not sums, in the order written.
    pub(super) fn terms(&self, root: Id) -> Vec<(f64, Id)> {
        self.terms_within(root, |_| true)
    }

    /// The same, leaving whole the sums and multiples where `opens` is false.
    pub(super) fn terms_within(&self, root: Id, opens: impl Fn(Id) -> bool) -> Vec<(f64, Id)> {
        // Factors flow down from the root, so that a shared sum is opened once and not once for each use.
        let mut pending = std::collections::BTreeMap::from([(root, 1.0)]);
        let mut terms = Vec::new();
        while let Some((id, factor)) = pending.pop_last() {
            let parts = match (self.node(id), self.split_factor(id)) {
                (Node::Binary(Binary::Add, a, b), _) if opens(id) => vec![(1.0, a), (1.0, b)],
                (Node::Binary(Binary::Subtract, a, b), _) if opens(id) => vec![(1.0, a), (-1.0, b)],
                (_, (inner, core)) if core != id && opens(id) => vec![(inner, core)],
                _ => {
                    terms.push((factor, id));
                    continue;
                }
            };
            parts.into_iter().for_each(|(inner, part)| *pending.entry(part).or_default() += factor * inner);
        }
        terms.retain(|(factor, _)| *factor != 0.0);
        terms.reverse();
        terms
    }

    pub fn sum_of_terms(&mut self, terms: &[(f64, Id)]) -> Id {
        let scaled: Vec<Id> = terms.iter().map(|&(factor, id)| self.scale(factor, id)).collect();
        self.sum(&scaled)
    }

    pub fn is_sum_of_squares(&self, id: Id) -> bool {
        let is_square = |id| matches!(self.node(id), Node::Unary(Unary::Square, _));
        self.terms(id).into_iter().all(|(factor, id)| factor > 0.0 && is_square(id))
    }

    fn whole_power(&mut self, base: Id, power: i32) -> Id {
        let one = self.constant(1.0);
        match power {
            0 => one,
            1 => base,
            ..0 => {
                let positive = self.whole_power(base, -power);
                self.divide(one, positive)
            }
            _ => {
                let square = self.unary(Unary::Square, base);
                let even = self.whole_power(square, power / 2);
                if power % 2 == 0 { even } else { self.multiply(even, base) }
            }
        }
    }

    pub(super) fn intern(&mut self, node: Node) -> Id {
        *self.known.entry(node).or_insert_with(|| {
            let own = if let Node::Input(source, _) = node { 1 << source as u8 } else { 0 };
            self.sources
                .push(node.arguments().fold(own, |all, argument| all | self.sources[argument.index()]));
            self.nodes.push(node);
            Id(self.nodes.len() as u32 - 1)
        })
    }
}
