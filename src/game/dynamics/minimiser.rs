//! The control that minimises a Hamiltonian: in closed form where that is quadratic, and else by a search.

use super::Limit;
use crate::base::linalg::{Mat, cholesky};
use crate::formula::{Binary, Graph, Id, Node, Source, Tape, Unary};
use crate::game::formulas::{is_jump, is_kink};
use std::collections::{HashMap, HashSet};

/// What a search's step may grow by when a trial is better, and what it shrinks by when it is not.
const GROWTH: f64 = 10.0;
const RETREAT: f64 = 0.2;
/// A step stays finite, so that a slope of zero gives no move.
const LONGEST: f64 = 1e25;

pub enum Minimiser {
    Formula(Tape),
    /// Projected gradient descent, with Barzilai and Borwein's step. `start` gives a state, and `step` reads one as Y and
    /// gives the next. A state is the best control, the gradient and the value there, the steps, and the last trial's move.
    Search {
        start: Tape,
        step: Tape,
    },
}

/// A function of the control, with its gradient.
pub(super) struct Objective<'a> {
    pub control: &'a [Id],
    pub value: Id,
    pub gradient: &'a [Id],
    pub limit: &'a Limit,
}

impl Objective<'_> {
    pub fn minimiser(&self, graph: &mut Graph) -> Minimiser {
        match self.closed_form(graph) {
            Some(best) => Minimiser::Formula(Tape::new(graph, &best)),
            None => self.search(graph),
        }
    }

    /// The gradient and then the value, at another control.
    fn at(&self, graph: &mut Graph, control: &[Id]) -> Vec<Id> {
        let replacements: HashMap<Id, Id> =
            self.control.iter().copied().zip(control.iter().copied()).collect();
        graph.substitute(&[self.gradient, &[self.value]].concat(), &replacements)
    }

    /// The control, and the nodes under `roots` that depend on it.
    fn varying(&self, graph: &Graph, roots: &[Id]) -> HashSet<Id> {
        let mut varying: HashSet<Id> = self.control.iter().copied().collect();
        for id in graph.reachable(roots, |_| true) {
            if graph.node(id).arguments().any(|argument| varying.contains(&argument)) {
                varying.insert(id);
            }
        }
        varying
    }

    fn has_affine_gradient(&self, graph: &Graph) -> bool {
        let varying = self.varying(graph, self.gradient);
        varying.iter().all(|&id| match graph.node(id) {
            Node::Binary(Binary::Add | Binary::Subtract, ..) => true,
            Node::Binary(Binary::Multiply, a, b) => !(varying.contains(&a) && varying.contains(&b)),
            Node::Binary(Binary::Divide, _, divisor) => !varying.contains(&divisor),
            _ => self.control.contains(&id),
        })
    }

    /// Such as a price for each unit of |u|.
    fn may_have_kinks(&self, graph: &Graph) -> bool {
        let mut nodes = self.varying(graph, &[self.value]).into_iter().map(|id| graph.node(id));
        nodes.any(|node| is_kink(&node) || is_jump(&node))
    }

    fn closed_form(&self, graph: &mut Graph) -> Option<Vec<Id>> {
        if !self.has_affine_gradient(graph) {
            return None;
        }
        let (count, zero, one) = (self.control.len(), graph.constant(0.0), graph.constant(1.0));
        let direction = graph.inputs(Source::Y, count);
        let seeds = Vec::from_iter(direction.iter().copied().zip(self.gradient.iter().copied()));
        let (bent, pulls) = (graph.gradient(&seeds, self.control), self.at(graph, &vec![zero; count]));
        let is_own = |(item, &id): (usize, &Id)| {
            graph.inputs_of(&[id]).iter().all(|&(_, source, index)| source != Source::Y || index == item)
        };
        if bent.iter().enumerate().all(is_own) {
            let curvatures = graph.substitute(&bent, &direction.iter().map(|&id| (id, one)).collect());
            let is_flat =
                curvatures.iter().any(|&id| graph.as_constant(id).is_some_and(|value| value <= 0.0));
            // The nearest point of a ball is the best only if all directions cost alike.
            let is_uneven =
                matches!(self.limit, Limit::Length(_)) && curvatures.iter().any(|&id| id != curvatures[0]);
            let best = pulls.iter().zip(curvatures).map(|(&pull, curvature)| {
                let push = graph.scale(-1.0, pull);
                graph.divide(push, curvature)
            });
            let best = Vec::from_iter(best);
            return (!is_flat && !is_uneven).then(|| self.limit.project(graph, &best));
        }
        if *self.limit != Limit::None || graph.inputs_of(&bent).iter().any(|input| input.1 != Source::Y) {
            return None;
        }
        let tape = Tape::new(graph, &bent);
        let column =
            |j: usize| tape.evaluate(&[], &Vec::from_iter((0..count).map(|i| f64::from(i == j))), &[]);
        let columns = Vec::from_iter((0..count).map(column));
        let [_, whitening] = cholesky(&Mat::from_fn(count, count, |i, j| columns[j][i]))?;
        let inverse = whitening.transpose() * &whitening;
        let row = |i: usize| Vec::from_iter((0..count).map(|j| (-inverse[(i, j)], pulls[j])));
        Some((0..count).map(|i| graph.sum_of_terms(&row(i))).collect())
    }

    /// The first of a few allowed controls at which the function and its gradient are finite.
    fn origin(&self, graph: &mut Graph) -> Vec<Id> {
        let candidates =
            [0.0, 1.0, -1.0, 0.01].map(|item| self.limit.nearest(&vec![item; self.control.len()]));
        let candidates =
            candidates.map(|items| Vec::from_iter(items.into_iter().map(|item| graph.constant(item))));
        let is_finite = |control: &&Vec<Id>| {
            let outputs = self.at(graph, control);
            let others =
                vec![0.37; graph.inputs_of(&outputs).iter().map(|input| input.2 + 1).max().unwrap_or(0)];
            Tape::new(graph, &outputs).evaluate(&others, &[], &others).iter().all(|value| value.is_finite())
        };
        candidates.iter().find(is_finite).unwrap_or(&candidates[0]).clone()
    }

    fn search(&self, graph: &mut Graph) -> Minimiser {
        let (count, origin, has_kinks) = (self.control.len(), self.origin(graph), self.may_have_kinks(graph));
        // An item that rests on a kink must not hold the others back, so each then has a step of its own. Within a ball,
        // that would move the answer.
        let sharing = if has_kinks && !matches!(self.limit, Limit::Length(_)) { 1 } else { count };
        let [zero, one, huge] = [0.0, 1.0, 1e37].map(|value| graph.constant(value));
        let start =
            [origin.clone(), self.at(graph, &origin), vec![one; count / sharing], vec![zero; count]].concat();

        let state = graph.inputs(Source::Y, 2 * count + 1 + count / sharing);
        let (best, slopes, value, steps) =
            (&state[..count], &state[count..2 * count], state[2 * count], &state[2 * count + 1..]);
        let downhill = Vec::from_iter((0..count).map(|item| {
            let drop = graph.multiply(steps[item / sharing], slopes[item]);
            graph.subtract(best[item], drop)
        }));
        let trial = self.limit.project(graph, &downhill);
        let found = self.at(graph, &trial);
        let mut less =
            |a: &[Id], b: &[Id]| Vec::from_iter(a.iter().zip(b).map(|(&a, &b)| graph.subtract(a, b)));
        let (moves, turns) = (less(&trial, best), less(&found, slopes));

        // Near the minimum, values differ by their rounding alone. A trial that is not finite is never better.
        let size = graph.unary(Unary::Abs, value);
        let [low, high] = [-1e-6, 1e-6].map(|slack| graph.sum_of_terms(&[(1.0, value), (slack, size)]));
        let steepness = graph.dot(&found[..count], &found[..count]);
        let (is_no_higher, is_finite) =
            (graph.binary(Binary::Less, found[count], high), graph.binary(Binary::Less, steepness, huge));
        let mut is_better = graph.multiply(is_no_higher, is_finite);
        let has_overshot = has_passed(graph, &found[..count], &moves);
        if has_kinks {
            // Trials would go on crossing a kink by as much as that rounding hides.
            let is_lower = graph.binary(Binary::Less, found[count], low);
            let is_proven = graph.select(has_overshot, is_lower, one);
            is_better = graph.multiply(is_better, is_proven);
        }
        let (mut longer, mut shorter) = (Vec::new(), Vec::new());
        for (&step, first) in steps.iter().zip((0..count).step_by(sharing)) {
            let items = first..first + sharing;
            let (moves, slopes, turns) = (&moves[items.clone()], &found[items.clone()], &turns[items]);
            longer.push(step_after_success(graph, step, moves, turns));
            let (shrunk, is_to_blame) = (graph.scale(RETREAT, step), has_passed(graph, slopes, moves));
            let if_overshot = graph.select(is_to_blame, shrunk, step);
            shorter.push(graph.select(has_overshot, if_overshot, shrunk));
        }
        let next = [trial, found, longer].concat().into_iter().zip([&state[..=2 * count], &shorter].concat());
        let next = Vec::from_iter(next.map(|(new, old)| graph.select(is_better, new, old)));
        Minimiser::Search { start: Tape::new(graph, &start), step: Tape::new(graph, &[next, moves].concat()) }
    }
}

/// Whether a move ended uphill, beyond the minimum along its line.
fn has_passed(graph: &mut Graph, slopes: &[Id], moves: &[Id]) -> Id {
    let (zero, rise) = (graph.constant(0.0), graph.dot(slopes, moves));
    graph.binary(Binary::Less, zero, rise)
}

/// The secant's step, where the slopes' `turns` along the `moves` show a convex function, and at most a grown one.
fn step_after_success(graph: &mut Graph, step: Id, moves: &[Id], turns: &[Id]) -> Id {
    let [zero, most] = [0.0, LONGEST].map(|value| graph.constant(value));
    let (length, bend, grown) = (graph.dot(moves, moves), graph.dot(moves, turns), graph.scale(GROWTH, step));
    let longest = graph.binary(Binary::Min, grown, most);
    let (secant, is_convex) = (graph.divide(length, bend), graph.binary(Binary::Less, zero, bend));
    let secant = graph.binary(Binary::Min, secant, longest);
    graph.select(is_convex, secant, longest)
}
