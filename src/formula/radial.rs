//! Kernels that see a pair through one number, |u(x) − v(y)|² or u(x) · v(y), which matrix products supply.

use super::own_pair::tried;
use super::separable::additive;
use super::{Binary, Graph, Id, Node, Source, Tape, Unary};
use std::collections::{HashMap, HashSet};

/// What the tape of a sum over pairs reads, and what the sum is. Each is a mean over the second set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pairing {
    /// The tape reads u as X and v as Y. The sums are its outputs.
    General,
    /// The tape reads |u − v|² as X 0. Its first output is a weight w, and the sums are w · (u − v),
    /// followed by its other outputs.
    Distance,
    /// The tape reads u · v as X 0. Its first output is a weight w, and the sums are w · v, followed
    /// by its other outputs.
    Dot,
}

impl Pairing {
    /// The tape that gives the same sums with the general pairing.
    pub fn spelled_out(self, tape: &Tape, features: usize) -> Tape {
        if self == Self::General {
            return tape.clone();
        }
        let mut graph = Graph::default();
        let (mut number, mut directions) = (graph.constant(0.0), Vec::new());
        for feature in 0..features {
            let [u, v] = [Source::X, Source::Y].map(|source| graph.input(source, feature));
            let [a, b] = if self == Self::Distance { [graph.subtract(u, v); 2] } else { [u, v] };
            let term = graph.multiply(a, b);
            number = graph.add(number, term);
            directions.push(b);
        }
        let profile = tape.inline(&mut graph, [&[number], &[]]);
        let slopes =
            Vec::from_iter(directions.into_iter().map(|direction| graph.multiply(profile[0], direction)));
        Tape::new(&graph, &[&slopes, &profile[1..]].concat())
    }
}

pub struct Radial {
    pub pairing: Pairing,
    /// The weight of each term of the pair's number, and its features u(x) and v(y).
    pub terms: Vec<(f64, Id, Id)>,
    /// The kernel as a function of the pair's number, which is the input X 0.
    pub profile: Id,
}

/// A weighted sum of squared differences, or of products, with the first weight 1.
struct Form {
    pairing: Pairing,
    /// The weight, u and v of each term.
    terms: Vec<(f64, Id, Id)>,
}

pub fn recognise(graph: &mut Graph, kernel: Id) -> Option<Radial> {
    let number = graph.input(Source::X, 0);
    let (mut form, mut replacements) = (None::<Form>, HashMap::new());
    let (mut pending, mut seen) = (vec![kernel], HashSet::new());
    while let Some(id) = pending.pop() {
        match graph.sides(id) {
            (false, false) => continue,
            (true, true) if !seen.insert(id) => continue,
            (true, true) => {}
            _ => return None,
        }
        let (mixed, common): (Vec<_>, Vec<_>) =
            graph.terms(id).into_iter().partition(|&(_, term)| graph.sides(term) != (false, false));
        let Some((factor, found)) = as_form(graph, &mixed) else {
            let is_sum = mixed != [(1.0, id)];
            match is_sum {
                true => pending.extend(mixed.iter().map(|&(_, term)| term)),
                false => pending.extend(graph.node(id).arguments()),
            }
            continue;
        };
        if !form.as_ref().is_none_or(|form| form.matches(&found)) {
            return None;
        }
        form = Some(found);
        let (scaled, offset) = (graph.scale(factor, number), graph.sum_of_terms(&common));
        replacements.insert(id, graph.add(scaled, offset));
    }
    let Form { pairing, terms } = form?;
    Some(Radial { pairing, terms, profile: graph.substitute(&[kernel], &replacements)[0] })
}

impl Radial {
    /// Whether features are scaled or moved before they are subtracted, which blurs the gap between near points.
    pub fn rounds_features(&self, graph: &Graph) -> bool {
        let is_computed = |id| matches!(graph.node(id), Node::Binary(..));
        self.terms.iter().any(|&(weight, u, v)| weight != 1.0 || is_computed(u) || is_computed(v))
    }

    /// The profile's slope, as a function of the pair's number.
    pub fn slope(&self, graph: &mut Graph) -> impl Fn(f64) -> f64 + use<> {
        let (one, number) = (graph.constant(1.0), graph.input(Source::X, 0));
        let slope = graph.gradient(&[(one, self.profile)], &[number]);
        let tape = Tape::new(graph, &slope);
        move |number| tried(&tape, &[number], &[])[0]
    }

    /// Whether the force between two points falls off steeply within a few hundredths.
    pub fn is_sharp(&self, graph: &mut Graph) -> bool {
        let (slope, stretch) = (self.slope(graph), self.terms.iter().map(|term| term.0).fold(1.0, f64::max));
        (3..16)
            .map(|digits| stretch * 0.1f64.powi(digits))
            .any(|near| slope(near).abs() > 3.0 * slope(4.0 * near).abs())
    }
}

fn as_form(graph: &mut Graph, terms: &[(f64, Id)]) -> Option<(f64, Form)> {
    let (mut pairing, mut first, mut parts) = (None, None, Vec::new());
    for &(mut weight, term) in terms {
        let (kind, u, v) = match graph.node(term) {
            Node::Unary(Unary::Square, difference) if graph.sides(difference) == (true, true) => {
                let (a, b) = additive(graph, difference)?;
                let (a, b) = (graph.split_factor(a), graph.split_factor(b));
                // The factor joins the weight, so that multiples of a difference have the same, unrounded features.
                weight *= a.0 * a.0;
                (Pairing::Distance, a.1, graph.scale(-b.0 / a.0, b.1))
            }
            Node::Binary(Binary::Multiply, a, b) => match (graph.sides(a), graph.sides(b)) {
                ((true, false), (false, true)) => (Pairing::Dot, a, b),
                ((false, true), (true, false)) => (Pairing::Dot, b, a),
                _ => return None,
            },
            _ => return None,
        };
        let first = *first.get_or_insert(weight);
        if *pairing.get_or_insert(kind) != kind || (kind == Pairing::Distance && weight * first < 0.0) {
            return None;
        }
        parts.push((weight / first, u, v));
    }
    Some((first?, Form { pairing: pairing?, terms: parts }))
}

impl Form {
    fn matches(&self, other: &Form) -> bool {
        let same = |(a, b): (&(f64, Id, Id), &(f64, Id, Id))| {
            (a.1, a.2) == (b.1, b.2) && (a.0 / b.0 - 1.0).abs() < 1e-12
        };
        self.pairing == other.pairing
            && self.terms.len() == other.terms.len()
            && self.terms.iter().zip(&other.terms).all(same)
    }
}
