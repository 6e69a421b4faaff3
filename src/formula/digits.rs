//! Rewrites a formula so that it keeps its digits in f32, as in `ln(1 + exp(x))` at 100 and at −100.
//!
//! Whatever is made of exponentials is also carried as [`Scaled`] terms, whose exponents are not yet taken.
//! Those are used only where the ranges say that plain arithmetic could fail, so other formulas stay as written.

use super::exponent::{Atom, Exponent, LogSums};
use super::near_one::{constant_and_rest, excess};
use super::range::Range;
use super::scaled::{Arithmetic, Scaled, is_balanced, is_difference};
use super::series::through_zero;
use super::{Binary, Graph, Id, Node, Unary};
use std::collections::HashMap;
use {Binary::*, Unary::*};

/// The most terms of a numerator that are each divided by the denominator.
const MOST_SHARES: usize = 64;

/// The same functions as `roots`. `nonnegative` is an input that is known to be so.
pub fn keep_digits(graph: &mut Graph, roots: &[Id], nonnegative: Option<Id>) -> Vec<Id> {
    let order = graph.reachable(roots, |_| true);
    let mut pass = Pass {
        arithmetic: Arithmetic { graph, sums: LogSums::default() },
        ranges: HashMap::new(),
        values: HashMap::new(),
        terms: HashMap::new(),
        wholes: HashMap::new(),
        logarithms: HashMap::new(),
    };
    for id in order {
        let range = Range::of(pass.arithmetic.graph, id, &pass.ranges);
        pass.visit(id, if nonnegative == Some(id) { Range { low: 0.0, ..range } } else { range });
    }
    roots.iter().map(|root| pass.values[root]).collect()
}

/// Whether exponentials could take any of `roots` past f32.
pub fn may_overflow(graph: &Graph, roots: &[Id]) -> bool {
    let mut ranges = HashMap::new();
    for id in graph.reachable(roots, |_| true) {
        ranges.insert(id, Range::of(graph, id, &ranges));
    }
    roots.iter().any(|root| ranges[root].may_overflow)
}

/// Each map is from the nodes as written.
struct Pass<'a> {
    arithmetic: Arithmetic<'a>,
    ranges: HashMap<Id, Range>,
    /// The rewritten nodes.
    values: HashMap<Id, Id>,
    /// The exponential nodes other than sums, as terms; and nodes as one number, once that has been needed.
    terms: HashMap<Id, Vec<Scaled>>,
    wholes: HashMap<Id, Scaled>,
    /// The logarithms, from which a later sum may cancel something.
    logarithms: HashMap<Id, Exponent>,
}

impl Pass<'_> {
    fn graph(&mut self) -> &mut Graph {
        self.arithmetic.graph
    }

    fn node(&self, id: Id) -> Node {
        self.arithmetic.graph.node(id)
    }

    fn is_sum(&self, id: Id) -> bool {
        matches!(self.node(id), Node::Binary(Add | Subtract, ..))
            || self.arithmetic.graph.split_factor(id).1 != id
    }

    fn is_log_cosh(&self, id: Id) -> bool {
        matches!(self.node(self.arithmetic.graph.split_factor(id).1), Node::Unary(LogCosh, _))
    }

    fn visit(&mut self, id: Id, range: Range) {
        self.ranges.insert(id, range);
        if range.is_exponential && !self.is_sum(id) {
            let terms = self.scaled(id);
            self.terms.insert(id, terms);
        }
        let value = self.rewritten(id).unwrap_or_else(|| self.as_written(id));
        self.values.insert(id, value);
    }

    fn as_written(&mut self, id: Id) -> Id {
        let node = self.node(id).map_arguments(|argument| self.values[&argument]);
        self.graph().make(node)
    }

    /// The node in another form, if the written one could fail.
    fn rewritten(&mut self, id: Id) -> Option<Id> {
        let range = |id: Id| self.ranges[&id];
        let needs_scaling = match self.node(id) {
            Node::Unary(Ln, a) => return Some(self.logarithm(id, a)),
            Node::Unary(Log1p, a) if range(a).is_exponential => {
                let sum = self.graph().plus_constant((a, 1.0));
                let one = self.graph().constant(1.0);
                for part in [one, sum] {
                    let range = Range::of(self.arithmetic.graph, part, &self.ranges);
                    self.visit(part, range);
                }
                return Some(self.logarithm(id, sum));
            }
            Node::Unary(Softplus, a) => {
                let leaves = vec![Exponent::default(), self.exponent(a)];
                let sum = self.arithmetic.sums.of(self.arithmetic.graph, leaves);
                self.logarithms.insert(id, sum);
                false
            }
            Node::Unary(flattening @ (Exp | Expm1 | Tanh | Sigmoid | Atan | Erf), a) => {
                let a = self.finite(a);
                return Some(self.graph().unary(flattening, a));
            }
            Node::Binary(operation @ (Add | Subtract), a, b) => {
                let sign = if operation == Add { 1.0 } else { -1.0 };
                return self.sum_of_logarithms(id, a, sign, b).or_else(|| self.difference(id, a, sign, b));
            }
            Node::Binary(Divide, a, b) => {
                let quotient = match range(b).is_extreme() {
                    true => self.arithmetic.node(&self.terms[&id]),
                    false => self.over_power(a, b).unwrap_or_else(|| self.as_written(id)),
                };
                return Some(through_zero(self.arithmetic.graph, quotient, self.values[&a], self.values[&b]));
            }
            Node::Unary(Sqrt, a) | Node::Binary(Power, a, _) => range(a).is_extreme(),
            Node::Binary(Multiply, a, b) => {
                let [first, second] = [a, b].map(range);
                let may_overflow = first.may_overflow || second.may_overflow;
                first.is_exponential && second.is_exponential && (may_overflow || self.share_a_sum(a, b))
            }
            _ => false,
        };
        needs_scaling.then(|| self.arithmetic.node(&self.terms[&id]))
    }

    /// As `sigmoid(x)` and `1 - sigmoid(x)` do, whose slopes cancel in their product.
    fn share_a_sum(&mut self, a: Id, b: Id) -> bool {
        let (a, b) = (self.whole(a), self.whole(b));
        let is_shared = |atom| matches!(atom, &Atom::LogSum(_)) && b.exponent.parts.contains_key(atom);
        a.is_positive() && b.is_positive() && a.exponent.parts.keys().any(is_shared)
    }

    /// The argument of a function that flattens out. Held finite, it cannot make that slope 0 · ∞.
    fn finite(&mut self, a: Id) -> Id {
        let (value, may_overflow) = (self.values[&a], self.ranges[&a].may_overflow);
        let graph = self.graph();
        let bounds = [(Max, -1e37), (Min, 1e37)].into_iter().filter(|_| may_overflow);
        bounds.fold(value, |value, (side, bound)| {
            let bound = graph.constant(bound);
            graph.binary(side, value, bound)
        })
    }

    fn exponent(&mut self, a: Id) -> Exponent {
        let value = self.finite(a);
        Exponent::of(self.graph(), value)
    }

    /// Any node as terms.
    fn summands(&mut self, id: Id) -> Vec<Scaled> {
        let graph = &*self.arithmetic.graph;
        let mut summands = Vec::new();
        for (factor, term) in graph.terms_within(id, |part| self.ranges[&part].is_exponential) {
            match self.terms.get(&term) {
                Some(terms) => summands.extend(terms.iter().map(|term| term.clone().scale(factor))),
                None => summands.push(Scaled::plain(graph, self.values[&term]).scale(factor)),
            }
        }
        summands
    }

    /// Any node as one number.
    fn whole(&mut self, id: Id) -> Scaled {
        if !self.wholes.contains_key(&id) {
            let summands = self.summands(id);
            let whole = self.arithmetic.sum(summands);
            self.wholes.insert(id, self.arithmetic.compact(whole));
        }
        self.wholes[&id].clone()
    }

    /// The terms of an exponential node that is no sum.
    fn scaled(&mut self, id: Id) -> Vec<Scaled> {
        let number = match self.node(id) {
            Node::Unary(Exp, a) => Scaled::exp(self.exponent(a)),
            Node::Unary(Expm1, a) => {
                return vec![Scaled::exp(self.exponent(a)), Scaled::default().scale(-1.0)];
            }
            Node::Unary(function @ (Sinh | Cosh), a) => {
                let (a, second) = (self.exponent(a), if function == Sinh { -0.5 } else { 0.5 });
                return vec![Scaled::exp(a.times(-1.0)).scale(second), Scaled::exp(a).scale(0.5)];
            }
            Node::Unary(Sigmoid, a) => {
                let leaves = vec![Exponent::default(), self.exponent(a).times(-1.0)];
                Scaled::exp(self.arithmetic.sums.of(self.arithmetic.graph, leaves).times(-1.0))
            }
            Node::Unary(Tanh, a) => {
                let a = self.finite(a);
                let value = self.graph().unary(Tanh, a);
                Scaled::plain(self.graph(), value)
            }
            Node::Unary(Square, a) => Scaled::default().times(&self.whole(a), 2),
            Node::Unary(Abs, a) => {
                let number = self.whole(a);
                let mantissa = self.arithmetic.mantissa(&number);
                let size = self.graph().unary(Abs, mantissa);
                self.join(size, number.exponent)
            }
            Node::Unary(Sqrt, a) => {
                let half = self.graph().constant(0.5);
                self.power(a, half)
            }
            Node::Binary(Power, a, b) => self.power(a, self.values[&b]),
            Node::Binary(Multiply, a, b) => self.whole(a).times(&self.whole(b), 1),
            Node::Binary(Divide, a, b) => return self.quotient(a, b),
            Node::Binary(extreme @ (Min | Max), a, b)
                if self.whole(a).is_positive() && self.whole(b).is_positive() =>
            {
                let [a, b] = [a, b].map(|side| self.parts(side)[1]);
                let exponent = self.graph().binary(extreme, a, b);
                Scaled::exp(Exponent::of(self.graph(), exponent))
            }
            Node::Select(condition, a, b) => {
                let (condition, a, b) = (self.values[&condition], self.parts(a), self.parts(b));
                let [mantissa, exponent] =
                    [0, 1].map(|part| self.graph().select(condition, a[part], b[part]));
                let exponent = Exponent::of(self.graph(), exponent);
                self.join(mantissa, exponent)
            }
            _ => {
                let value = self.as_written(id);
                Scaled::plain(self.graph(), value)
            }
        };
        vec![number]
    }

    /// A node's mantissa and exponent.
    fn parts(&mut self, id: Id) -> [Id; 2] {
        let number = self.whole(id);
        [
            self.arithmetic.mantissa(&number),
            self.arithmetic.sums.node(self.arithmetic.graph, &number.exponent),
        ]
    }

    fn join(&mut self, mantissa: Id, exponent: Exponent) -> Scaled {
        Scaled::exp(exponent).times(&Scaled::plain(self.graph(), mantissa), 1)
    }

    fn power(&mut self, base: Id, power: Id) -> Scaled {
        let (number, [mantissa, exponent]) = (self.whole(base), self.parts(base));
        let graph = self.graph();
        let exponent = match graph.as_constant(power) {
            Some(power) => number.exponent.times(power),
            None => {
                let product = graph.multiply(power, exponent);
                Exponent::of(graph, product)
            }
        };
        let mantissa = if number.is_positive() { mantissa } else { graph.binary(Power, mantissa, power) };
        self.join(mantissa, exponent)
    }

    /// Over a sum, each term is taken as its share, whose slope is accurate even where the quotient has levelled off.
    fn quotient(&mut self, a: Id, b: Id) -> Vec<Scaled> {
        let (above, below) = (self.summands(a), self.whole(b));
        let is_over_sum = below.exponent.parts.keys().any(|atom| matches!(atom, Atom::LogSum(_)));
        let by_shares = is_over_sum && above.len() <= MOST_SHARES && !is_balanced(&above);
        let above = if by_shares { above } else { vec![self.whole(a)] };
        above.into_iter().map(|term| term.times(&below, -1)).collect()
    }

    /// a / bⁿ as a · (1 / b)ⁿ for a high power, since the quotient's slope would pass through b⁻²ⁿ.
    fn over_power(&mut self, a: Id, b: Id) -> Option<Id> {
        let (a, b) = (self.values[&a], self.values[&b]);
        let graph = self.graph();
        let (factor, core) = graph.split_factor(b);
        let (base, power) = as_power(graph, core, 8);
        let (base, power) = match power.fract() {
            _ if power < 3.0 => return None,
            0.5 => (graph.unary(Sqrt, base), 2.0 * power),
            _ => (base, power),
        };
        let (one, power) = (graph.constant(1.0), graph.constant(power));
        let reciprocal = graph.divide(one, base);
        let (a, reciprocal) = (graph.scale(1.0 / factor, a), graph.binary(Power, reciprocal, power));
        Some(graph.multiply(a, reciprocal))
    }

    /// ln(a), which is the node `id`.
    fn logarithm(&mut self, id: Id, a: Id) -> Id {
        let (constant, rest) = constant_and_rest(self.graph(), a);
        let adds_up = rest.iter().all(|&(factor, term)| factor > 0.0 && self.ranges[&term].low >= 0.0);
        let (range, value) = (self.ranges[&a], self.values[&a]);
        let (factor, core) = self.graph().split_factor(value);
        let far = if range.is_extreme() {
            let (number, [mantissa, exponent]) = (self.whole(a), self.parts(a));
            if number.is_positive() {
                self.logarithms.insert(id, number.exponent);
                // Near 1, a mean of exponentials and 1 less something have more digits to give.
                let has_more = if constant == 1.0 { !adds_up } else { self.is_sum(a) && range.may_overflow };
                if !has_more || self.is_log_cosh(exponent) {
                    return exponent;
                }
            }
            let rest = self.graph().unary(Ln, mantissa);
            self.graph().add(exponent, rest)
        } else if let Node::Unary(Softplus, inner) = self.node(core) {
            // Far below zero, softplus is the exponential.
            let graph = self.graph();
            let (edge, plain) = (graph.constant(-20.0), graph.unary(Ln, value));
            let is_far = graph.binary(Less, inner, edge);
            let far = graph.plus_constant((inner, factor.ln()));
            return graph.select(is_far, far, plain);
        } else {
            self.graph().unary(Ln, value)
        };
        let Some(excess) = excess(self.arithmetic.graph, &self.values, a) else { return far };
        let graph = self.graph();
        let near = graph.unary(Log1p, excess);
        if constant == 1.0 && !range.is_extreme() && (rest.len() == 1 || adds_up) {
            return near;
        }
        let (size, half) = (graph.unary(Abs, excess), graph.constant(0.5));
        let is_near = graph.binary(Less, size, half);
        graph.select(is_near, near, far)
    }

    /// a ± b where either is a logarithm, as in `ln(exp(a) + exp(b)) - a`.
    fn sum_of_logarithms(&mut self, id: Id, a: Id, sign: f64, b: Id) -> Option<Id> {
        let known = [a, b].map(|side| {
            let (factor, core) = self.arithmetic.graph.split_factor(side);
            self.logarithms.get(&core).map(|logarithm| logarithm.times(factor))
        });
        let [first, second] = match known {
            [None, None] => return None,
            [first, second] => [(first, a), (second, b)].map(|(known, side)| {
                known.unwrap_or_else(|| Exponent::of(self.arithmetic.graph, self.values[&side]))
            }),
        };
        let sum = first.plus(sign, &second);
        let value = self.arithmetic.sums.node(self.arithmetic.graph, &sum);
        // A long sum is not written out again at each step.
        self.logarithms.extend((sum.parts.len() <= 3).then_some((id, sum)));
        Some(value)
    }

    /// a ± b where the two tend to cancel: `exp(x) - 1`, `1 - sigmoid(x)`, `exp(x) - exp(-x)`.
    fn difference(&mut self, id: Id, a: Id, sign: f64, b: Id) -> Option<Id> {
        let [first, second] = [a, b].map(|side| self.arithmetic.graph.split_factor(side));
        let is_short = self.ranges[&id].is_exponential && !self.is_sum(first.1) && !self.is_sum(second.1);
        let terms = if is_short { self.summands(id) } else { Vec::new() };
        let cancelled = self.arithmetic.cancelled(&terms);
        let cancelled = cancelled
            .map(|terms| if is_difference(&terms) { vec![self.arithmetic.sum(terms)] } else { terms });
        // The slopes of several shares may cancel again, so they come last.
        if cancelled.as_ref().is_none_or(|terms| terms.len() > 1) {
            let complement = match [a, b].map(|side| self.arithmetic.graph.as_constant(side)) {
                [Some(constant), _] => self.complement(id, constant, (sign * second.0, second.1)),
                [_, Some(constant)] => self.complement(id, sign * constant, first),
                _ => None,
            };
            if complement.is_some() {
                return complement;
            }
        }
        if let Some(terms) = cancelled {
            return Some(self.arithmetic.node(&terms));
        }
        // Two exponentials of one argument meet where it is zero.
        let [a, b] = &terms[..] else { return None };
        let meet = a.exponent.parts.keys().eq(b.exponent.parts.keys()) && is_balanced(&terms);
        (meet && self.ranges[&id].may_overflow).then(|| {
            let whole = self.whole(id);
            self.arithmetic.node(&[whole])
        })
    }

    /// The node `id`, which is constant + factor · a, if the two are opposite where the arguments of a vanish.
    fn complement(&mut self, id: Id, constant: f64, (factor, a): (f64, Id)) -> Option<Id> {
        let level = -constant / factor;
        if self.ranges[&a].is_exponential && level > 0.0 {
            let number = self.whole(a).scale(1.0 / level);
            let (exponent, offset) = self.arithmetic.sums.written(self.arithmetic.graph, &number.exponent);
            if number.is_positive() && offset == 0.0 && (!self.is_sum(a) || self.is_log_cosh(exponent)) {
                let excess = self.graph().unary(Expm1, exponent);
                return Some(self.graph().scale(-constant, excess));
            }
        }
        if level != 1.0
            || self.is_sum(a)
            || self.ranges[&a].is_exponential
            || matches!(self.node(a), Node::Binary(Divide, ..))
        {
            return None;
        }
        // Only the value cancels here. The slope stays as written, and as cheap.
        let (excess, written) = (excess(self.arithmetic.graph, &self.values, a)?, self.as_written(id));
        let graph = self.graph();
        let (value, opposite) = (graph.scale(factor, excess), graph.scale(-1.0, written));
        let slope_alone = graph.binary(Shift, written, opposite);
        Some(graph.binary(Shift, slope_alone, value))
    }
}

/// A node as a base and a power, looking `depth` operations deep.
fn as_power(graph: &Graph, id: Id, depth: usize) -> (Id, f64) {
    let inner = |id| as_power(graph, id, depth - 1);
    match graph.node(id) {
        _ if depth == 0 => (id, 1.0),
        Node::Unary(Square, a) => {
            let (base, power) = inner(a);
            // The square of a root must keep the root's domain.
            if power.fract() == 0.0 { (base, 2.0 * power) } else { (a, 2.0) }
        }
        Node::Unary(Sqrt, a) => (a, 0.5),
        Node::Binary(Power, a, b) => graph.as_constant(b).map_or((id, 1.0), |power| (a, power)),
        Node::Binary(Multiply, a, b) => match (inner(a), inner(b)) {
            ((base, first), (other, second)) if base == other => (base, first + second),
            _ => (id, 1.0),
        },
        _ => (id, 1.0),
    }
}
