//! Kernels that factor, K(x, y) = Σ a(x) b(y), whose sums over a population cost O(n).

use super::statistics::Statistics;
use super::{Binary, Graph, Id, Node, Reduction, Unary};
use std::collections::{BTreeMap, HashMap};

/// The highest degree that is multiplied out. The terms of (a − b)ⁿ can be 2ⁿ times their sum.
const MAX_DEGREE: usize = 8;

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
    if degree(graph, kernel) > MAX_DEGREE {
        return None;
    }
    let max_rank = 64 + 4 * dimension;
    Factoring { graph, statistics, one, weight: one, max_rank, done: HashMap::new() }.factors(kernel)
}

/// The most sums that are multiplied together in any term. A wave counts as two, since it is bounded and its
/// powers, unlike those of a difference, have no far pairs to outweigh their rounding.
fn degree(graph: &Graph, kernel: Id) -> usize {
    let is_mixed = |id| graph.sides(id) == (true, true);
    let mut degrees = HashMap::<Id, usize>::new();
    for id in graph.reachable(&[kernel], is_mixed) {
        let degree = match graph.node(id) {
            _ if !is_mixed(id) => 0,
            Node::Unary(Unary::Exp, _) => 0,
            Node::Unary(Unary::Sin | Unary::Cos, _) => 2,
            Node::Unary(Unary::Square, a) => degrees[&a].saturating_mul(2),
            Node::Binary(Binary::Multiply | Binary::Divide, a, b) => degrees[&a].saturating_add(degrees[&b]),
            node => node.arguments().map(|argument| degrees[&argument]).fold(1, usize::max),
        };
        degrees.insert(id, degree);
    }
    degrees[&kernel]
}

struct Factoring<'a> {
    graph: &'a mut Graph,
    statistics: &'a mut Statistics,
    one: Id,
    /// The size of the function of y that multiplies what is being factored.
    weight: Id,
    max_rank: usize,
    done: HashMap<(Id, Id), Factors>,
}

impl Factoring<'_> {
    fn factors(&mut self, id: Id) -> Option<Factors> {
        if let Some(factors) = self.done.get(&(id, self.weight)) {
            return Some(factors.clone());
        }
        let factors = match self.graph.sides(id) {
            (_, false) => Factors::from([(self.one, id)]),
            (false, true) => Factors::from([(id, self.one)]),
            (true, true) => self.mixed(id).filter(|factors| factors.len() <= self.max_rank)?,
        };
        self.done.insert((id, self.weight), factors.clone());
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
            Node::Unary(Unary::Expm1, exponent) => {
                let (a, b) = self.shifted(exponent, Reduction::Max)?;
                let [rise_a, rise_b] = [a, b].map(|part| self.graph.unary(Unary::Expm1, part));
                let exp_b = self.graph.unary(Unary::Exp, b);
                Some(self.collect([(exp_b, rise_a), (rise_b, self.one)]))
            }
            Node::Unary(function @ (Unary::Sinh | Unary::Cosh), a) => {
                let (half, second) =
                    if function == Unary::Sinh { (Unary::Expm1, -0.5) } else { (Unary::Exp, 0.5) };
                let both = [a, self.graph.scale(-1.0, a)].map(|a| self.graph.unary(half, a));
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
        let shift = if reduction == Reduction::Mean && self.weight != self.one {
            // Expanded about a point far from the players that count, a polynomial would cancel.
            let weighted = self.graph.multiply(self.weight, b);
            let [sum, mass] =
                [weighted, self.weight].map(|part| self.statistics.of(self.graph, reduction, part));
            self.graph.binary(Binary::DivideOrZero, sum, mass)
        } else {
            self.statistics.of(self.graph, reduction, b)
        };
        Some((self.graph.add(a, shift), self.graph.subtract(b, shift)))
    }

    /// Single terms are taken first, since they weight the population for the other parts.
    fn product(&mut self, left: Id, right: Id) -> Option<Factors> {
        let (mut pending, mut single, mut sums) =
            (vec![left, right], Factors::from([(self.one, self.one)]), Vec::new());
        while let Some(id) = pending.pop() {
            match (self.graph.sides(id), self.graph.node(id)) {
                ((true, true), Node::Binary(Binary::Multiply, a, b))
                    if pending.len() + sums.len() < MAX_DEGREE =>
                {
                    pending.extend([a, b]);
                }
                ((true, true), node) if !matches!(node, Node::Unary(Unary::Exp, _)) => sums.push(id),
                _ => {
                    let part = self.factors(id)?;
                    single = self.multiplied(&single, &part)?;
                }
            }
        }
        let (outer, size) = (self.weight, self.graph.unary(Unary::Abs, *single.keys().next()?));
        self.weight = self.graph.multiply(outer, size);
        let parts: Option<Vec<Factors>> = sums.into_iter().map(|id| self.factors(id)).collect();
        self.weight = outer;
        parts?.iter().try_fold(single, |product, part| self.multiplied(&product, part))
    }

    fn multiplied(&mut self, left: &Factors, right: &Factors) -> Option<Factors> {
        if left.len() * right.len() > 4 * self.max_rank {
            return None;
        }
        let mut products = Vec::new();
        for (&left_b, &left_a) in left {
            for (&right_b, &right_a) in right {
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
