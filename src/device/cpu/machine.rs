//! A tape, ready to run on blocks of points: as machine code where there is some, and else in the interpreter.

use super::interpreter;
use super::listing::{Listing, Mode, Work};
use super::native::{self, Function, Vectors};
use super::simd::with_scratch;
use crate::formula::{Id, Node, Tape};
use std::sync::OnceLock;

pub struct Machine {
    pub listing: Listing,
    vectors: Option<Vectors>,
    /// Made at its first use, since many tapes have none.
    function: OnceLock<Option<Function>>,
}

/// A machine's memory, ready for the points of one slice.
pub struct Running<'a> {
    pub listing: &'a Listing,
    function: Option<&'a Function>,
    memory: &'a mut [f32],
    scalars: &'a mut [f32],
}

impl Machine {
    pub fn new(tape: &Tape, mode: Mode) -> Self {
        Self::with_vectors(tape, mode, native::chosen())
    }

    pub fn with_vectors(tape: &Tape, mode: Mode, vectors: Option<Vectors>) -> Self {
        Self { listing: Listing::new(tape, mode), vectors, function: OnceLock::new() }
    }

    pub fn function(&self) -> Option<&Function> {
        let compile = || {
            native::compile(&self.listing, self.vectors?)
                .inspect_err(|error| {
                    tracing::warn!("a formula is interpreted, since its machine code failed: {error}")
                })
                .ok()
        };
        self.function.get_or_init(compile).as_ref()
    }

    pub fn start<R>(&self, shared: &[f32], work: impl FnOnce(&mut Running) -> R) -> R {
        let (listing, function) = (&self.listing, self.function());
        let room = function.map_or(interpreter::room(listing), |function| function.spills);
        with_scratch(room + listing.scalars, |memory| {
            let (memory, scalars) = memory.split_at_mut(room);
            evaluate_scalars(&listing.per_slice, shared, scalars);
            work(&mut Running { listing, function, memory, scalars })
        })
    }
}

fn evaluate_scalars(nodes: &[(Node, usize)], shared: &[f32], scalars: &mut [f32]) {
    for &(node, index) in nodes {
        let at = |id: Id| f64::from(scalars[id.index()]);
        scalars[index] = match node {
            Node::Constant(bits) => f64::from_bits(bits) as f32,
            Node::Input(_, column) => shared[column],
            Node::Unary(operation, a) => operation.exact(at(a)) as f32,
            Node::Binary(operation, a, b) => operation.exact(at(a), at(b)) as f32,
            Node::Select(condition, a, b) => at(if at(condition) != 0.0 { a } else { b }) as f32,
        };
    }
}

impl Running<'_> {
    pub fn run(&mut self, work: Work) {
        match self.function {
            Some(function) => function.call(work, self.scalars, self.memory),
            None => interpreter::run(self.listing, work, self.scalars, self.memory),
        }
    }
}
