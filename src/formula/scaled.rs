//! Numbers as ordinary factors times an exponential that is not taken until the end, and their arithmetic.

use super::exponent::{Atom, Exponent, LogSums, ROUNDING};
use super::{Binary, Graph, Id, Node, Unary};
use std::collections::BTreeMap;

/// The most atoms or factors of a number, so that a long product costs time in proportion to its length.
const MOST_PARTS: usize = 32;
/// The most terms that a search for cancellation multiplies out.
const MOST_EXPANDED: usize = 256;

/// ± Π factorᵖᵒʷᵉʳ · exp(exponent).
#[derive(Clone, Default)]
pub struct Scaled {
    pub is_negative: bool,
    pub factors: BTreeMap<Id, i32>,
    pub exponent: Exponent,
}

impl Scaled {
    pub fn exp(exponent: Exponent) -> Self {
        Self { exponent, ..Self::default() }
    }

    pub fn plain(graph: &Graph, id: Id) -> Self {
        match (graph.as_constant(id), graph.split_factor(id)) {
            (Some(value), _) if value != 0.0 => Self::default().scale(value),
            (_, (factor, core)) => Self { factors: [(core, 1)].into(), ..Self::default() }.scale(factor),
        }
    }

    pub fn is_positive(&self) -> bool {
        !self.is_negative && self.factors.is_empty()
    }

    pub fn scale(mut self, factor: f64) -> Self {
        self.is_negative ^= factor < 0.0;
        self.exponent = self.exponent.plus(1.0, &Exponent::constant(factor.abs().ln()));
        self
    }

    /// The product with a whole power of another.
    pub fn times(mut self, other: &Self, power: i32) -> Self {
        self.is_negative ^= other.is_negative && power % 2 != 0;
        for (&id, &own) in &other.factors {
            let sum = self.factors.remove(&id).unwrap_or(0) + own * power;
            self.factors.extend((sum != 0).then_some((id, sum)));
        }
        self.exponent = self.exponent.plus(power.into(), &other.exponent);
        self
    }

    fn sign(&self) -> f64 {
        if self.is_negative { -1.0 } else { 1.0 }
    }
}

/// Whether exponentials are subtracted from each other, with nothing but constants in front.
pub fn is_difference(terms: &[Scaled]) -> bool {
    terms.iter().all(|term| term.factors == terms[0].factors)
        && terms.iter().any(|term| term.is_negative != terms[0].is_negative)
}

/// Whether the terms are c · eᵃ − c · eᵇ.
pub fn is_balanced(terms: &[Scaled]) -> bool {
    matches!(terms, [a, b] if (a.exponent.constant - b.exponent.constant).abs() < ROUNDING)
        && is_difference(terms)
}

/// Adds up terms that differ only by a constant factor. Also says whether any vanished.
fn merge(terms: Vec<Scaled>) -> (Vec<Scaled>, bool) {
    let mut groups = BTreeMap::<_, Vec<Scaled>>::new();
    for term in terms {
        let parts: Vec<_> =
            term.exponent.parts.iter().map(|(&atom, factor)| (atom, factor.to_bits())).collect();
        groups.entry((parts, term.factors.clone())).or_default().push(term);
    }
    let count = groups.len();
    let merged = groups.into_values().filter_map(|mut group| {
        let peak = group.iter().map(|term| term.exponent.constant).fold(f64::MIN, f64::max);
        let sum: f64 = group.iter().map(|term| term.sign() * (term.exponent.constant - peak).exp()).sum();
        let mut term = Scaled { is_negative: false, ..group.swap_remove(0) };
        term.exponent.constant = peak;
        (sum.abs() > ROUNDING || sum.is_nan()).then(|| term.scale(sum))
    });
    let merged: Vec<Scaled> = merged.collect();
    let vanished = merged.len() < count;
    (merged, vanished)
}

pub struct Arithmetic<'a> {
    pub graph: &'a mut Graph,
    pub sums: LogSums,
}

impl Arithmetic<'_> {
    /// All but the exponential.
    pub fn mantissa(&mut self, number: &Scaled) -> Id {
        let graph = &mut *self.graph;
        number.factors.iter().fold(graph.constant(number.sign()), |product, (&id, &power)| {
            let size = graph.constant(power.abs().into());
            let factor = graph.binary(Binary::Power, id, size);
            graph.binary(if power > 0 { Binary::Multiply } else { Binary::Divide }, product, factor)
        })
    }

    pub fn node(&mut self, terms: &[Scaled]) -> Id {
        let nodes = terms.iter().map(|term| {
            let (mantissa, size) = (self.mantissa(term), self.sums.exponential(self.graph, &term.exponent));
            self.graph.multiply(mantissa, size)
        });
        let nodes: Vec<Id> = nodes.collect();
        self.graph.sum(&nodes)
    }

    /// The same number in few parts.
    pub fn compact(&mut self, mut number: Scaled) -> Scaled {
        let parts = number.factors.values().map(|power| power.unsigned_abs() as usize).sum::<usize>();
        if parts > MOST_PARTS {
            let mantissa = self.mantissa(&number);
            number = Scaled::plain(self.graph, mantissa).times(&Scaled::exp(number.exponent), 1);
        }
        if number.exponent.parts.len() > MOST_PARTS {
            let (node, constant) = self.sums.written(self.graph, &number.exponent);
            number.exponent = Exponent { constant, ..Exponent::atom(Atom::Node(node)) };
        }
        number
    }

    /// A sum as one number.
    pub fn sum(&mut self, terms: Vec<Scaled>) -> Scaled {
        let (terms, _) = merge(terms);
        let mut terms = self.cancelled(&terms).unwrap_or(terms);
        if terms.is_empty() {
            let zero = self.graph.constant(0.0);
            return Scaled::plain(self.graph, zero);
        }
        if terms.iter().any(|term| term.factors != terms[0].factors) {
            return self.weighted_sum(&terms);
        }
        let mut log_sum = |takes: fn(&Scaled) -> bool| {
            let leaves = terms.iter().filter(|term| takes(term)).map(|term| term.exponent.clone());
            self.sums.of(self.graph, leaves.collect())
        };
        let exponent = log_sum(|_| true);
        if !is_difference(&terms) {
            return Scaled { exponent, ..terms.swap_remove(0) };
        }
        // eᵃ − eᵇ = tanh((a − b) / 2) · (eᵃ + eᵇ), in which nothing cancels.
        let lead = log_sum(|term| !term.is_negative).plus(-1.0, &log_sum(|term| term.is_negative));
        let half = self.sums.node(self.graph, &lead.times(0.5));
        let balance = self.graph.unary(Unary::Tanh, half);
        Scaled { is_negative: false, exponent, ..terms.swap_remove(0) }
            .times(&Scaled::plain(self.graph, balance), 1)
    }

    /// Weights that vary may vanish or change sign, so they stay out of the exponents, and only help to find the peak.
    fn weighted_sum(&mut self, terms: &[Scaled]) -> Scaled {
        let weights: Vec<Id> = terms.iter().map(|term| self.mantissa(term)).collect();
        let graph = &mut *self.graph;
        let written: Vec<_> = terms.iter().map(|term| self.sums.written(graph, &term.exponent)).collect();
        let levels = weights.iter().zip(&written).map(|(&weight, &exponent)| {
            let size = graph.unary(Unary::Abs, weight);
            let (logarithm, exponent) = (graph.unary(Unary::Ln, size), graph.plus_constant(exponent));
            graph.add(logarithm, exponent)
        });
        let levels: Vec<Id> = levels.collect();
        let (peak, gaps) = graph.below_peak(&levels, &written);
        // Only a weight of next to nothing leaves so large a gap, and its term must not become 0 · ∞.
        let most = graph.constant(80.0);
        let sizes = gaps.into_iter().map(|gap| {
            let gap = graph.binary(Binary::Min, gap, most);
            graph.unary(Unary::Exp, gap)
        });
        let sizes: Vec<Id> = sizes.collect();
        let total = graph.dot(&weights, &sizes);
        Scaled::exp(Exponent::of(graph, peak)).times(&Scaled::plain(graph, total), 1)
    }

    /// The terms over a common denominator, if that removes a subtraction, as in 1 − sigmoid or 1 − tanh².
    pub fn cancelled(&mut self, terms: &[Scaled]) -> Option<Vec<Scaled>> {
        if !(2..=4).contains(&terms.len()) {
            return None;
        }
        let mut fractions = Vec::new();
        for term in terms {
            fractions.extend(self.without_tanh(term)?);
        }
        let mut denominator = Scaled::default();
        for (&atom, &power) in fractions.iter().flat_map(|term| &term.exponent.parts) {
            if matches!(atom, Atom::LogSum(_)) && power < 0.0 {
                let most = denominator.exponent.parts.entry(atom).or_default();
                *most = most.max(-power);
            }
        }
        if denominator.exponent.parts.is_empty() {
            return None;
        }
        let numerators = fractions.into_iter().map(|term| term.times(&denominator, 1));
        let (numerators, vanished) = merge(self.multiplied_out(numerators.collect())?);
        let is_better = is_balanced(&numerators) || (vanished && !is_difference(&numerators));
        is_better.then(|| numerators.into_iter().map(|term| term.times(&denominator, -1)).collect())
    }

    /// A term as fractions, by tanh(a) = (e²ᵃ − 1) / (e²ᵃ + 1), unless it has factors of another kind.
    fn without_tanh(&mut self, term: &Scaled) -> Option<Vec<Scaled>> {
        let bare = Scaled { factors: BTreeMap::new(), ..term.clone() };
        let (id, power) = match term.factors.iter().collect::<Vec<_>>()[..] {
            [] => return Some(vec![bare]),
            [(&id, &power @ 1..=4)] => (id, power),
            _ => return None,
        };
        let Node::Unary(Unary::Tanh, a) = self.graph.node(id) else { return None };
        let double = Exponent::of(self.graph, a).times(2.0);
        let below = Scaled::exp(self.sums.of(self.graph, vec![Exponent::default(), double.clone()]));
        let above = [Scaled::exp(double), Scaled::default().scale(-1.0)];
        Some((0..power).fold(vec![bare.times(&below, -power)], |terms, _| {
            terms.iter().flat_map(|term| above.iter().map(|part| term.clone().times(part, 1))).collect()
        }))
    }

    /// Opens the sums that multiply each term.
    fn multiplied_out(&self, mut pending: Vec<Scaled>) -> Option<Vec<Scaled>> {
        let mut done = Vec::new();
        while let Some(term) = pending.pop() {
            let sum = term.exponent.parts.iter().rev().find_map(|(&atom, &power)| match atom {
                Atom::LogSum(place) if power >= 1.0 => Some(place),
                _ => None,
            });
            match sum {
                Some(place) => {
                    let rest = term.times(&Scaled::exp(Exponent::atom(Atom::LogSum(place))), -1);
                    let leaves = self.sums.leaves(place).iter();
                    pending.extend(leaves.map(|leaf| Scaled::exp(leaf.clone()).times(&rest, 1)));
                }
                None => done.push(term),
            }
            if pending.len() + done.len() > MOST_EXPANDED {
                return None;
            }
        }
        Some(done)
    }
}
