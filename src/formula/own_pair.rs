//! What a kernel does where its two points coincide, found by trying it on a few points in f64.

use super::{Binary, Graph, Id, Node, Source, Tape, Unary};

/// The time, and any statistic, at which kernels are tried.
const SHARED: f64 = 0.37;
/// The sizes of the points that are tried. They have both signs, since a kernel may be defined on one side only.
const SIZES: [f64; 8] = [0.04, -0.04, 0.6, -0.6, 2.3, -2.3, 31.0, -31.0];

#[derive(Clone, Copy, PartialEq)]
pub enum OwnPair {
    Ordinary,
    /// The kernel is finite but its slope is not, so the pair counts and exerts no force.
    WithoutSlope,
    /// The kernel is not finite.
    LeftOut,
}

/// A formula's outputs at these inputs.
pub fn tried(tape: &Tape, x: &[f64], y: &[f64]) -> Vec<f64> {
    let read = |node: &Node| if let Node::Input(Source::Shared, index) = *node { index + 1 } else { 0 };
    tape.evaluate(x, y, &vec![SHARED; tape.nodes.iter().map(read).max().unwrap_or(0)])
}

/// For each trial point, the kernel's value and gradient on the point itself, and on a neighbour.
fn trials(graph: &mut Graph, kernel: Id, dimension: usize) -> [[Vec<f64>; 2]; SIZES.len()] {
    let (one, x) = (graph.constant(1.0), graph.inputs(Source::X, dimension));
    let outputs = [vec![kernel], graph.gradient(&[(one, kernel)], &x)].concat();
    let tape = Tape::new(graph, &outputs);
    SIZES.map(|size| {
        let x: Vec<f64> = (1..=dimension).map(|index| size * (1.0 + 0.4 * (index as f64).sin())).collect();
        let y: Vec<f64> =
            x.iter().zip(1..).map(|(x, index)| x * (1.0 + 0.01 * f64::from(index).cos())).collect();
        [tried(&tape, &x, &x), tried(&tape, &x, &y)]
    })
}

/// Whether a pair of coincident points adds nothing to the value or the gradient.
pub fn vanishes(graph: &mut Graph, kernel: Id, dimension: usize) -> bool {
    trials(graph, kernel, dimension).iter().all(|[own, _]| own.iter().all(|&output| output == 0.0))
}

impl OwnPair {
    pub fn of(graph: &mut Graph, kernel: Id, dimension: usize) -> Self {
        let trials = trials(graph, kernel, dimension);
        let fails = |outputs: usize| {
            let is_finite = |values: &[f64]| values[..outputs].iter().all(|value| value.is_finite());
            trials.iter().any(|[own, near]| !is_finite(own) && is_finite(near))
        };
        match (fails(1), fails(1 + dimension)) {
            (true, _) => Self::LeftOut,
            (_, true) => Self::WithoutSlope,
            _ => Self::Ordinary,
        }
    }

    /// The kernel with this treatment of the pairs at which `gap` is zero.
    pub fn apply(self, graph: &mut Graph, kernel: Id, gap: Id) -> Id {
        let own = match self {
            Self::Ordinary => kernel,
            Self::WithoutSlope => graph.frozen(kernel),
            Self::LeftOut => graph.constant(0.0),
        };
        graph.select(gap, kernel, own)
    }
}

/// A node that is zero just where x and y agree in the coordinates that the kernel reads of both.
pub fn gap(graph: &mut Graph, kernel: Id, dimension: usize) -> Id {
    let read = graph.reachable(&[kernel], |_| true);
    let (x, y) = (graph.inputs(Source::X, dimension), graph.inputs(Source::Y, dimension));
    let both = x.into_iter().zip(y).filter(|&(x, y)| [x, y].iter().all(|id| read.binary_search(id).is_ok()));
    let gaps = both.map(|(x, y)| {
        let difference = graph.binary(Binary::Subtract, x, y);
        graph.unary(Unary::Abs, difference)
    });
    let gaps: Vec<Id> = gaps.collect();
    graph.sum(&gaps)
}
