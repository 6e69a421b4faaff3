//! A tape as the steps of the formula machine: what is the same for a whole block is set apart, products
//! join the operation that uses them, and the rest gets registers.

use super::parts::Parts;
use super::rows::{Lanes, Rows};
use crate::formula::{Binary, Id, Node, Real, Source, Tape, Unary};
use std::collections::HashMap;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    /// X and Y are both columns, and the outputs are written.
    Points,
    /// X is columns, and Y each of the other points in turn. The outputs are added up.
    Pairs,
    /// The same, and each other point's outputs are also added up over the lanes, into its rows of the mirror.
    MirroredPairs,
}

/// What one run of a listing reads and writes.
#[derive(Default)]
pub struct Work<'a> {
    pub columns: &'a [Lanes],
    /// How many lanes matter. More may be computed.
    pub lanes: usize,
    pub others: Rows<'a>,
    pub outputs: &'a mut [Lanes],
    /// [others, outputs]
    pub mirror: &'a mut [Parts],
}

/// Where a value is.
#[derive(Clone, Copy, Debug)]
pub enum Place {
    /// A value for each point of the block: computed, or a column that the caller holds.
    Register(usize),
    Column(usize),
    /// One value for the whole block.
    Scalar(usize),
}

/// What a step makes of its operands a, b and c.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    /// A function of a · b, where b is a scalar.
    Unary(Unary),
    Binary(Binary),
    /// a · b + c, a · b − c and c − a · b.
    ProductPlus,
    ProductMinus,
    MinusProduct,
    Select,
    /// The sine of a. Its cosine costs little more, and waits for the next step.
    SineKeepingCosine,
    KeptCosine,
    /// Hands a · b over as this output.
    Emit(usize),
}

/// Before registers are given out, the operands and the result are nodes.
#[derive(Clone, Copy)]
pub struct Step<T> {
    pub operation: Operation,
    pub operands: [T; 3],
    pub result: usize,
}

pub struct Listing {
    pub mode: Mode,
    /// The coordinates of X, and then of Y, that the columns hold.
    pub reads: [Vec<usize>; 2],
    /// How much of a pair's other point it reads.
    pub other_features: usize,
    pub outputs: usize,
    pub registers: usize,
    /// A scalar's place is its node's index. One more follows them, which holds the number 1.
    pub scalars: usize,
    /// The nodes that are the same for a whole slice, and those that change with the other point of a pair.
    pub per_slice: Vec<(Node, usize)>,
    pub per_pair: Vec<(Node, usize)>,
    pub steps: Vec<Step<Place>>,
}

impl Listing {
    pub fn new(tape: &Tape, mode: Mode) -> Self {
        let (one, mut reads) = (tape.nodes.len(), [Source::X, Source::Y].map(|source| tape.reads(source)));
        let of_other = if mode == Mode::Points { Vec::new() } else { std::mem::take(&mut reads[1]) };
        let column =
            |side: usize, index| Some(side * reads[0].len() + reads[side].binary_search(&index).ok()?);
        let (mut per_slice, mut per_pair) = (vec![(Node::Constant(1f64.to_bits()), one)], Vec::new());
        // A node that needs a register has no place yet.
        let (mut places, mut reads_y) = (Vec::<Option<Place>>::new(), Vec::<bool>::new());
        for (index, &node) in tape.nodes.iter().enumerate() {
            let is_y = matches!(node, Node::Input(Source::Y, _));
            reads_y.push(is_y || node.arguments().any(|a| reads_y[a.index()]));
            places.push(match node {
                Node::Input(Source::X, index) => column(0, index).map(Place::Column),
                Node::Input(Source::Y, index) if mode == Mode::Points => column(1, index).map(Place::Column),
                _ if node.arguments().any(|a| !is_scalar(places[a.index()])) => None,
                _ => {
                    if reads_y[index] { &mut per_pair } else { &mut per_slice }.push((node, index));
                    Some(Place::Scalar(index))
                }
            });
        }
        places.push(Some(Place::Scalar(one)));
        let (steps, registers) = give_registers(&Selection::steps(tape, &places), places);
        let (other_features, outputs) = (of_other.last().map_or(0, |last| last + 1), tape.outputs.len());
        Self { mode, reads, other_features, outputs, registers, scalars: one + 1, per_slice, per_pair, steps }
    }

    pub fn columns(&self) -> usize {
        self.reads[0].len() + self.reads[1].len()
    }
}

/// The value of a node of `Listing::per_pair`.
#[inline(always)]
pub fn of_other_point<R: Real>(node: Node, scalars: &[R], feature: impl Fn(usize) -> R) -> R {
    let at = |id: Id| scalars[id.index()];
    match node {
        Node::Input(_, index) => feature(index),
        Node::Unary(operation, a) => operation.fast(at(a)),
        Node::Binary(operation, a, b) => operation.fast(at(a), at(b)),
        Node::Select(condition, a, b) => R::choose(at(condition).equals(0.0), at(b), at(a)),
        Node::Constant(_) => unreachable!("a constant is the same for a whole slice"),
    }
}

fn is_scalar(place: Option<Place>) -> bool {
    matches!(place, Some(Place::Scalar(_)))
}

/// The choice of a step for each node that needs a register.
struct Selection<'a> {
    nodes: &'a [Node],
    places: &'a [Option<Place>],
    uses: Vec<usize>,
    /// The products that have become part of another step.
    absorbed: Vec<bool>,
}

impl<'a> Selection<'a> {
    fn steps(tape: &'a Tape, places: &'a [Option<Place>]) -> Vec<Step<usize>> {
        let (nodes, one) = (&tape.nodes, tape.nodes.len());
        let mut selection = Self { nodes, places, uses: vec![0; one], absorbed: vec![false; one + 1] };
        for used in nodes.iter().flat_map(|node| node.arguments()).chain(tape.outputs.iter().copied()) {
            selection.uses[used.index()] += 1;
        }
        let mut emitted = vec![Vec::new(); one];
        tape.outputs.iter().enumerate().for_each(|(output, id)| emitted[id.index()].push(output));
        let index_of: HashMap<Node, usize> = nodes.iter().copied().zip(0..).collect();
        let sine_and_cosine = |angle: Id| {
            let [sine, cosine] = [Unary::Sin, Unary::Cos].map(|wave| index_of.get(&Node::Unary(wave, angle)));
            Some((angle.index(), *sine?, *cosine?))
        };

        let mut steps = Vec::new();
        for (index, &node) in nodes.iter().enumerate() {
            let mut push = |operation, operands, result| steps.push(Step { operation, operands, result });
            let waves = match node {
                Node::Unary(Unary::Sin | Unary::Cos, angle) => sine_and_cosine(angle),
                _ => None,
            };
            match (places[index], waves) {
                (None, None) => {
                    let (operation, operands) = selection.operation(node);
                    push(operation, operands, index);
                }
                (None, Some((angle, sine, cosine))) if index == sine.min(cosine) => {
                    push(Operation::SineKeepingCosine, [angle, one, one], sine);
                    push(Operation::KeptCosine, [one; 3], cosine);
                }
                _ => {}
            }
            for &output in &emitted[index] {
                let [a, b] = selection.absorb(index, |_| true).unwrap_or([index, one]);
                push(Operation::Emit(output), [a, b, one], one);
            }
        }
        steps.retain(|step| !selection.absorbed[step.result]);
        steps
    }

    fn operation(&mut self, node: Node) -> (Operation, [usize; 3]) {
        let (one, places) = (self.nodes.len(), self.places);
        match node {
            Node::Unary(operation, a) => {
                // A square may itself be absorbed, and then reads its argument.
                let suits = |b: usize| is_scalar(places[b]) && operation != Unary::Square;
                let [a, b] = self.absorb(a.index(), suits).unwrap_or([a.index(), one]);
                (Operation::Unary(operation), [a, b, one])
            }
            Node::Binary(operation, a, b) => {
                let fused: &[_] = match operation {
                    Binary::Add => &[(Operation::ProductPlus, b, a), (Operation::ProductPlus, a, b)],
                    Binary::Subtract => &[(Operation::MinusProduct, b, a), (Operation::ProductMinus, a, b)],
                    _ => &[],
                };
                let found = fused.iter().find_map(|&(operation, product, other)| {
                    self.absorb(product.index(), |_| true).map(|[a, b]| (operation, [a, b, other.index()]))
                });
                found.unwrap_or((Operation::Binary(operation), [a.index(), b.index(), one]))
            }
            Node::Select(condition, a, b) => (Operation::Select, [condition, a, b].map(Id::index)),
            Node::Constant(_) | Node::Input(..) => unreachable!("these have their places"),
        }
    }

    /// Takes the factors of a product that nothing else uses, if the second `suits`. A scalar comes second.
    fn absorb(&mut self, index: usize, suits: impl Fn(usize) -> bool) -> Option<[usize; 2]> {
        let factors = match self.nodes[index] {
            Node::Binary(Binary::Multiply, a, b) if is_scalar(self.places[a.index()]) => [b, a],
            Node::Binary(Binary::Multiply, a, b) => [a, b],
            Node::Unary(Unary::Square, a) => [a, a],
            _ => return None,
        };
        let is_taken = self.uses[index] == 1 && self.places[index].is_none() && suits(factors[1].index());
        self.absorbed[index] = is_taken;
        is_taken.then(|| factors.map(Id::index))
    }
}

/// A register is free again after its last use. No step writes one that it reads.
fn give_registers(steps: &[Step<usize>], mut places: Vec<Option<Place>>) -> (Vec<Step<Place>>, usize) {
    let mut last_use = vec![None; places.len()];
    for (time, step) in steps.iter().enumerate() {
        step.operands.iter().for_each(|&node| last_use[node] = Some(time));
    }
    let (mut placed, mut free, mut registers) = (Vec::new(), Vec::new(), 0);
    for (time, &Step { operation, operands, result }) in steps.iter().enumerate() {
        let mut register = 0;
        if !matches!(operation, Operation::Emit(_)) {
            register = free.pop().unwrap_or(registers);
            registers = registers.max(register + 1);
            places[result] = Some(Place::Register(register));
        }
        let read = operands.map(|node| places[node].expect("operands come before their uses"));
        for (node, place) in operands.into_iter().zip(read) {
            if let (Place::Register(register), true) = (place, last_use[node] == Some(time)) {
                free.push(register);
                last_use[node] = None;
            }
        }
        placed.push(Step { operation, operands: read, result: register });
    }
    (placed, registers)
}
