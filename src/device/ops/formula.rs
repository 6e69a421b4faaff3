//! Formulas evaluated on point sets, all time slices at once.

use crate::base::Result;
use crate::device::{Span, SpanMut, Stack};
use crate::formula::{Pairing, Reduction, Tape};
use std::any::Any;

/// The operation that a tape is compiled for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Map,
    Reduce(Reduction),
    /// `features` is the width of u, and of v too unless the pairing is general.
    Pairs {
        pairing: Pairing,
        features: usize,
    },
    /// With the general pairing.
    Listed {
        features: usize,
    },
}

/// A tape as one device compiled it.
pub struct Program(pub(in crate::device) Box<dyn Any + Send + Sync>);

/// Point sets at several times.
#[derive(Clone, Copy)]
pub struct Cloud<'a> {
    pub shape: Stack,
    pub points: Span<'a>,
}

impl<'a> Cloud<'a> {
    /// `count` consecutive slices.
    pub fn slices(self, first: usize, count: usize) -> Self {
        let shape = Stack { slices: count, ..self.shape };
        Self { shape, points: self.points.part(first * shape.slice_len(), shape.len()) }
    }

    /// The last slice.
    pub fn ends(self) -> Self {
        self.slices(self.shape.slices - 1, 1)
    }
}

/// The shared inputs of every slice: [slices, width].
#[derive(Clone, Copy)]
pub struct Shared<'a> {
    pub width: usize,
    pub values: Span<'a>,
}

impl Shared<'_> {
    pub fn slices(self, first: usize, count: usize) -> Self {
        Self { values: self.values.part(first * self.width, count * self.width), ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Write {
    Replace,
    Add,
}

/// Which rows of v each block of u meets. Both lists hold pairs of whole numbers, as the bits of floats.
#[derive(Clone, Copy)]
pub struct Meetings<'a> {
    /// Each block's first row and first run, and last the numbers of all rows and runs. No block is empty.
    pub blocks: Span<'a>,
    /// Each run's first row of v, and its length.
    pub runs: Span<'a>,
}

impl Meetings<'_> {
    /// The most rows of a block.
    pub const ROWS: usize = 64;
}

pub trait FormulaOps {
    fn compile(&self, tape: &Tape, role: Role) -> Result<Program>;

    /// Evaluates at each point of x, reading the same row of y as Y. `out` is [slices, rows, outputs].
    fn map_points(
        &self,
        program: &Program,
        x: Cloud,
        y: Option<Cloud>,
        shared: Shared,
        write: Write,
        out: SpanMut,
    );

    /// Reduces each output over the points of each slice into `shared`, which is [slices, width] and is also
    /// read as the shared inputs. The results go to the columns from `first` on, which the tape does not read.
    /// Means are as accurate as sums in f64, and both reductions pass NaN on.
    fn reduce_points(&self, program: &Program, x: Cloud, width: usize, first: usize, shared: SpanMut);

    /// For each row of u, the means over all rows of the same slice of v that `Pairing` describes:
    /// `out` is [slices, rows of u, sums]. No array of all pairs is formed.
    ///
    /// Distances, and the differences that their weights multiply, are accurate relative to their own size
    /// wherever the rows lie, and so exactly zero between equal rows.
    /// For a population on itself, u and v are the same span.
    fn pair_sums(&self, program: &Program, u: Cloud, v: Cloud, shared: Shared, out: SpanMut);

    /// For each row of u, the sums of the tape's outputs over the rows of v that it meets. There is one slice.
    fn listed_sums(
        &self,
        program: &Program,
        u: Cloud,
        v: Cloud,
        shared: Shared,
        meetings: Meetings,
        out: SpanMut,
    );
}
