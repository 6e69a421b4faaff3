//! Kernels that factor, K(x, y) = Σ a(x) b(y), whose sums over a population cost O(n).

use super::statistics::Statistics;
use super::{Binary, Graph, Id, Node, Reduction, Unary};
use std::collections::{BTreeMap, HashMap};

/// Σ a(x) b(y), as a map from each b to its a.
pub type Factors = BTreeMap<Id, Id>;

/// A node as a(x) + b(y), if it is one. Parts that depend on neither go to a.
pub fn additive(graph: &mut Graph, id: Id) -> Option<(Id, Id)> {
    let (mut of_x, mut of_y) = (Vec::new(), Vec::new());
    for (factor, term) in graph.terms(id) {
        let zero = graph.constant(0.0);
        let is_common = |id| graph.sides(id) == (false, false);
        let (a, b) = match (graph.sides(term), graph.node(term)) {
            ((_, false), _) => (term, zero),
            ((false, true), _) => (zero, term),
            (_, Node::Binary(operation @ (Binary::Multiply | Binary::Divide), mixed, common))
                if is_common(common) =>
            {
                let (a, b) = additive(graph, mixed)?;
                (graph.binary(operation, a, common), graph.binary(operation, b, common))
            }
            (_, Node::Binary(Binary::Multiply, common, mixed)) if is_common(common) => {
                let (a, b) = additive(graph, mixed)?;
                (graph.multiply(a, common), graph.multiply(b, common))
            }
            _ => return None,
        };
        of_x.push((factor, a));
        of_y.push((factor, b));
    }
    Some((graph.sum_of_terms(&of_x), graph.sum_of_terms(&of_y)))
}

/// Factors a kernel, asking `statistics` for the shifts that keep the factors accurate far from the origin.
pub fn factor(
    graph: &mut Graph,
    statistics: &mut Statistics,
    kernel: Id,
    dimension: usize,
) -> Option<Factors> {
    let one = graph.constant(1.0);
    Factoring { graph, statistics, one, max_rank: 64 + 4 * dimension, done: HashMap::new() }.factors(kernel)
}

struct Factoring<'a> {
    graph: &'a mut Graph,
    statistics: &'a mut Statistics,
    one: Id,
    max_rank: usize,
    done: HashMap<Id, Factors>,
}

impl Factoring<'_> {
    fn factors(&mut self, id: Id) -> Option<Factors> {
        if let Some(factors) = self.done.get(&id) {
            return Some(factors.clone());
        }
        let factors = match self.graph.sides(id) {
            (_, false) => Factors::from([(self.one, id)]),
            (false, true) => Factors::from([(id, self.one)]),
            (true, true) => self.mixed(id).filter(|factors| factors.len() <= self.max_rank)?,
        };
        self.done.insert(id, factors.clone());
        Some(factors)
    }

    fn mixed(&mut self, id: Id) -> Option<Factors> {
        if let Some((a, b)) = self.shifted(id, Reduction::Mean) {
            return Some(self.collect([(self.one, a), (b, self.one)]));
        }
        let terms = self.graph.terms(id);
        if terms != [(1.0, id)] {
            let mut products = Vec::new();
            for (factor, term) in terms {
                for (b, a) in self.factors(term)? {
                    products.push((b, self.graph.scale(factor, a)));
                }
            }
            return Some(self.collect(products));
        }
        match self.graph.node(id) {
            Node::Unary(Unary::Square, a) => self.product(a, a),
            Node::Binary(Binary::Multiply, a, b) => self.product(a, b),
            Node::Binary(Binary::Divide, a, b) if self.graph.sides(b) != (true, true) => {
                let inverse = self.graph.divide(self.one, b);
                self.product(a, inverse)
            }
            Node::Unary(Unary::Exp, exponent) => {
                // Shifted by its maximum, the factor in y cannot overflow.
                let (a, b) = self.shifted(exponent, Reduction::Max)?;
                Some(Factors::from([(self.graph.unary(Unary::Exp, b), self.graph.unary(Unary::Exp, a))]))
            }
            Node::Unary(function @ (Unary::Sinh | Unary::Cosh), a) => {
                let both = [a, self.graph.scale(-1.0, a)].map(|a| self.graph.unary(Unary::Exp, a));
                let second = if function == Unary::Sinh { -0.5 } else { 0.5 };
                let halves = self.graph.sum_of_terms(&[(0.5, both[0]), (second, both[1])]);
                self.factors(halves)
            }
            Node::Unary(wave @ (Unary::Sin | Unary::Cos), angle) => {
                let (a, b) = self.shifted(angle, Reduction::Mean)?;
                let [sin_a, sin_b] = [a, b].map(|angle| self.graph.unary(Unary::Sin, angle));
                let [cos_a, cos_b] = [a, b].map(|angle| self.graph.unary(Unary::Cos, angle));
                let minus_sin_a = self.graph.scale(-1.0, sin_a);
                let (with_cos, with_sin) =
                    if wave == Unary::Sin { (sin_a, cos_a) } else { (cos_a, minus_sin_a) };
                Some(self.collect([(cos_b, with_cos), (sin_b, with_sin)]))
            }
            _ => None,
        }
    }

    /// A node as (a(x) + c) + (b(y) − c), where c is a statistic of b over the population.
    fn shifted(&mut self, id: Id, reduction: Reduction) -> Option<(Id, Id)> {
        let (a, b) = additive(self.graph, id)?;
        let shift = self.statistics.of(self.graph, reduction, b);
        Some((self.graph.add(a, shift), self.graph.subtract(b, shift)))
    }

    fn product(&mut self, left: Id, right: Id) -> Option<Factors> {
        let (left, right) = (self.factors(left)?, self.factors(right)?);
        if left.len() * right.len() > 4 * self.max_rank {
            return None;
        }
        let mut products = Vec::new();
        for (&left_b, &left_a) in &left {
            for (&right_b, &right_a) in &right {
                products.push((self.graph.multiply(left_b, right_b), self.graph.multiply(left_a, right_a)));
            }
        }
        Some(self.collect(products))
    }

    fn collect(&mut self, products: impl IntoIterator<Item = (Id, Id)>) -> Factors {
        let mut grouped = BTreeMap::<Id, Vec<Id>>::new();
        products.into_iter().for_each(|(b, a)| grouped.entry(b).or_default().push(a));
        grouped.into_iter().map(|(b, all)| (b, self.graph.sum(&all))).collect()
    }
}
