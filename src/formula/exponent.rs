//! Logarithms of positive quantities, kept as formal sums so that what cancels does so exactly.

use super::{Binary, Graph, Id, Node, Unary};
use std::collections::{BTreeMap, HashMap};

/// Two coefficients whose sum is below this share of their size differ only by rounding.
pub const ROUNDING: f64 = 1e-13;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Atom {
    Node(Id),
    /// A logarithm of a sum of exponentials, by its place in `LogSums`.
    LogSum(usize),
}

/// A constant plus multiples of atoms.
#[derive(Clone, Default)]
pub struct Exponent {
    pub parts: BTreeMap<Atom, f64>,
    pub constant: f64,
}

impl Exponent {
    pub fn constant(constant: f64) -> Self {
        Self { constant, ..Self::default() }
    }

    pub fn atom(atom: Atom) -> Self {
        Self { parts: [(atom, 1.0)].into(), constant: 0.0 }
    }

    /// A sum stays whole: multiplied out, `1000 * (x - 100)` would lose digits.
    pub fn of(graph: &mut Graph, id: Id) -> Self {
        let (factor, core) = graph.split_factor(id);
        let (factor, core) = match graph.node(core) {
            Node::Constant(bits) => return Self::constant(f64::from_bits(bits)),
            Node::Binary(Binary::Subtract, a, b) if a > b => (-factor, graph.subtract(b, a)),
            _ => (factor, core),
        };
        Self::atom(Atom::Node(core)).times(factor)
    }

    pub fn times(&self, factor: f64) -> Self {
        Self::default().plus(factor, self)
    }

    pub fn plus(mut self, factor: f64, other: &Self) -> Self {
        let add = |a: f64, b: f64| if cancel(a, factor * b) { 0.0 } else { a + factor * b };
        for (&atom, &coefficient) in &other.parts {
            let sum = add(self.parts.remove(&atom).unwrap_or(0.0), coefficient);
            self.parts.extend((sum != 0.0).then_some((atom, sum)));
        }
        self.constant = add(self.constant, other.constant);
        self
    }

    /// Whether adding that multiple of `other` would remove each of its atoms.
    fn absorbs(&self, factor: f64, other: &Self) -> bool {
        other.parts.iter().all(|(atom, b)| self.parts.get(atom).is_some_and(|&a| cancel(a, factor * b)))
    }
}

fn cancel(a: f64, b: f64) -> bool {
    (a + b).abs() < ROUNDING * a.abs()
}

/// An exponent in the graph: a node, and a constant to add once the node has been shifted near zero.
pub type Written = (Id, f64);

/// ln Σ exp(term) of plain numbers.
pub fn log_sum_exp(terms: &[f64]) -> f64 {
    terms.iter().fold(f64::NEG_INFINITY, |sum, &term| {
        let gap = if sum == term { 0.0 } else { -(sum - term).abs() };
        sum.max(term) + gap.exp().ln_1p()
    })
}

impl Graph {
    /// ln Σ exp(term), finite and accurate in value and slope however large or small the terms are.
    pub fn log_sum_exp(&mut self, terms: &[Id]) -> Id {
        let sum = LogSum::new(self, Vec::new(), terms.iter().map(|&term| (term, 0.0)).collect());
        let rest = self.unary(Unary::Ln, sum.total);
        self.add(sum.peak, rest)
    }

    /// The same as a user would write it. It is safe only in a plan, which can then also cancel it against its
    /// surroundings, as in `logsumexp(v) - v[0]`.
    pub fn written_log_sum_exp(&mut self, terms: &[Id]) -> Id {
        // Folded, the exponential of a constant could overflow.
        let sizes: Vec<Id> = terms.iter().map(|&term| self.intern(Node::Unary(Unary::Exp, term))).collect();
        let total = self.sum(&sizes);
        self.unary(Unary::Ln, total)
    }

    /// The same value, without a slope.
    pub(super) fn frozen(&mut self, a: Id) -> Id {
        let zero = self.constant(0.0);
        self.binary(Binary::Shift, zero, a)
    }

    pub(super) fn plus_constant(&mut self, (a, constant): Written) -> Id {
        let constant = self.constant(constant);
        self.add(a, constant)
    }

    /// The largest of `levels`, frozen, and the exponents less it.
    pub(super) fn below_peak(&mut self, levels: &[Id], exponents: &[Written]) -> (Id, Vec<Id>) {
        // The peak stays finite where every term is zero.
        let least = self.constant(f32::MIN.into());
        let peak = levels.iter().fold(least, |peak, &level| self.binary(Binary::Max, level, peak));
        let down = self.scale(-1.0, peak);
        let gaps = exponents.iter().map(|&(a, constant)| {
            let shifted = self.binary(Binary::Shift, a, down);
            self.plus_constant((shifted, constant))
        });
        let gaps = gaps.collect();
        (self.frozen(peak), gaps)
    }
}

/// ln Σ exp(leaf) = peak + ln(total).
struct LogSum {
    leaves: Vec<Exponent>,
    written: Vec<Written>,
    peak: Id,
    /// Each leaf less the peak, its exponential, and the sum of the other leaves' exponentials.
    gaps: Vec<Id>,
    sizes: Vec<Id>,
    others: Vec<Id>,
    total: Id,
}

impl LogSum {
    fn new(graph: &mut Graph, leaves: Vec<Exponent>, written: Vec<Written>) -> Self {
        let levels: Vec<Id> = written.iter().map(|&leaf| graph.plus_constant(leaf)).collect();
        let (peak, gaps) = graph.below_peak(&levels, &written);
        let sizes: Vec<Id> = gaps.iter().map(|&gap| graph.unary(Unary::Exp, gap)).collect();
        let zero = graph.constant(0.0);
        let (mut others, mut before, mut after) = (vec![zero; sizes.len()], zero, zero);
        for (front, back) in (0..sizes.len()).zip((0..sizes.len()).rev()) {
            others[front] = graph.add(others[front], before);
            others[back] = graph.add(others[back], after);
            (before, after) = (graph.add(before, sizes[front]), graph.add(after, sizes[back]));
        }
        Self { leaves, written, peak, gaps, others, total: graph.sum(&sizes), sizes }
    }

    /// Of two leaves, how far this one is above the other.
    fn lead(&self, graph: &mut Graph, leaf: usize) -> Id {
        let ((a, a_constant), (b, b_constant)) = (self.written[leaf], self.written[1 - leaf]);
        let difference = graph.subtract(a, b);
        graph.plus_constant((difference, a_constant - b_constant))
    }

    /// A leaf's part of the sum. Near 1 it is found from the others, which hold the digits of its slope.
    fn share(&self, graph: &mut Graph, leaf: usize) -> Id {
        if self.leaves.len() == 2 {
            let lead = self.lead(graph, leaf);
            return graph.unary(Unary::Sigmoid, lead);
        }
        let (own, others, one) = (self.sizes[leaf], self.others[leaf], graph.constant(1.0));
        let (dominates, scale) = (graph.binary(Binary::Less, others, own), graph.divide(one, self.total));
        let [own, others] = [own, others].map(|part| graph.multiply(part, scale));
        let complement = graph.subtract(one, others);
        graph.select(dominates, complement, own)
    }

    /// The logarithm of the sum less a leaf, which is −ln(share).
    fn above(&self, graph: &mut Graph, leaf: usize) -> Id {
        if self.leaves.len() == 2 {
            let lag = self.lead(graph, 1 - leaf);
            return graph.unary(Unary::Softplus, lag);
        }
        let (own, others) = (self.sizes[leaf], self.others[leaf]);
        let (dominates, odds) = (graph.binary(Binary::Less, others, own), graph.divide(others, own));
        let (near, whole) = (graph.unary(Unary::Log1p, odds), graph.unary(Unary::Ln, self.total));
        let far = graph.subtract(whole, self.gaps[leaf]);
        graph.select(dominates, near, far)
    }
}

/// An exponent with its sums opened.
#[derive(Default)]
struct Pieces {
    /// Nodes of any size. They are added first, so that they cancel before anything small joins them.
    large: BTreeMap<Id, f64>,
    small: Vec<(f64, Id)>,
    /// A multiple of how far a sum is above one of its leaves.
    above: Vec<(f64, usize, usize)>,
    constant: f64,
}

/// The sums of exponentials in one formula.
#[derive(Default)]
pub struct LogSums {
    sums: Vec<LogSum>,
    places: HashMap<Vec<(Id, u64)>, usize>,
}

impl LogSums {
    /// ln Σ exp(leaf).
    pub fn of(&mut self, graph: &mut Graph, mut leaves: Vec<Exponent>) -> Exponent {
        if leaves.len() == 1 {
            return leaves.remove(0);
        }
        let written: Vec<Written> = leaves.iter().map(|leaf| self.written(graph, leaf)).collect();
        let mut key: Vec<_> =
            written.iter().map(|&(id, constant)| (id, (constant + 0.0).to_bits())).collect();
        key.sort_unstable();
        let place = *self.places.entry(key).or_insert_with(|| {
            self.sums.push(LogSum::new(graph, leaves, written));
            self.sums.len() - 1
        });
        Exponent::atom(Atom::LogSum(place))
    }

    pub fn leaves(&self, place: usize) -> &[Exponent] {
        &self.sums[place].leaves
    }

    pub fn written(&self, graph: &mut Graph, exponent: &Exponent) -> Written {
        let Pieces { large, mut small, above, constant } = self.open(graph, exponent.clone());
        small.extend(above.iter().map(|&(factor, sum, leaf)| (factor, self.sums[sum].above(graph, leaf))));
        let large: Vec<(f64, Id)> = large.into_iter().map(|(id, factor)| (factor, id)).collect();
        let (large, small) = (graph.sum_of_terms(&large), graph.sum_of_terms(&small));
        (graph.add(large, small), constant)
    }

    pub fn node(&self, graph: &mut Graph, exponent: &Exponent) -> Id {
        let written = self.written(graph, exponent);
        graph.plus_constant(written)
    }

    pub fn exponential(&self, graph: &mut Graph, exponent: &Exponent) -> Id {
        let Pieces { large, small, above, constant } = self.open(graph, exponent.clone());
        let are_shares = above.iter().all(|&(factor, ..)| factor < 0.0 && factor.fract() == 0.0);
        if !(are_shares && large.is_empty() && small.is_empty() && constant < 20.0) {
            let node = self.node(graph, exponent);
            return graph.unary(Unary::Exp, node);
        }
        above.into_iter().fold(graph.constant(constant.exp()), |product, (factor, sum, leaf)| {
            let (share, power) = (self.sums[sum].share(graph, leaf), graph.constant(-factor));
            let shares = graph.binary(Binary::Power, share, power);
            graph.multiply(product, shares)
        })
    }

    /// Measures each sum from whatever the rest of the exponent cancels: a leaf, the middle of two, or its peak.
    fn open(&self, graph: &mut Graph, mut rest: Exponent) -> Pieces {
        let mut pieces = Pieces::default();
        // Sums come after nodes, and after the sums in their own leaves.
        while let Some((atom, factor)) = rest.parts.pop_last() {
            let mut add_large = |id: Id| *pieces.large.entry(id).or_default() += factor;
            let place = match atom {
                Atom::LogSum(place) => place,
                Atom::Node(id) => {
                    add_large(id);
                    continue;
                }
            };
            let sum = &self.sums[place];
            let cancelled =
                sum.leaves.iter().position(|leaf| !leaf.parts.is_empty() && rest.absorbs(factor, leaf));
            let middle = match &sum.leaves[..] {
                [a, b] if cancelled.is_none() => Some(a.times(0.5).plus(0.5, b)),
                _ => None,
            };
            let near_one =
                || sum.leaves.iter().position(|leaf| leaf.parts.is_empty() && leaf.constant.abs() < 2.0);
            if let Some(middle) = middle.filter(|middle| rest.absorbs(factor, middle)) {
                let lead = sum.lead(graph, 0);
                let half = graph.scale(0.5, lead);
                add_large(graph.unary(Unary::LogCosh, half));
                rest = rest.plus(factor, &middle.plus(1.0, &Exponent::constant(std::f64::consts::LN_2)));
            } else if let Some(leaf) = cancelled.or_else(near_one) {
                pieces.above.push((factor, place, leaf));
                rest = rest.plus(factor, &sum.leaves[leaf]);
            } else {
                add_large(sum.peak);
                pieces.small.push((factor, graph.unary(Unary::Ln, sum.total)));
            }
        }
        Pieces { constant: rest.constant, ..pieces }
    }
}
