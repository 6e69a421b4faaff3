//! Matrix products, vector arithmetic and sums.

use crate::device::{Span, SpanMut};

/// c = alpha · a · b + beta · c, for `batch` consecutive triples of dense matrices.
///
/// a is [m, k], or [k, m] if transposed; b is [k, n], or [n, k] if transposed; c is [m, n].
/// Where beta is zero, c is not read.
#[derive(Clone, Copy, Debug)]
pub struct Product {
    pub m: usize,
    pub n: usize,
    pub k: usize,
    pub transpose_a: bool,
    pub transpose_b: bool,
    pub alpha: f32,
    pub beta: f32,
    pub batch: usize,
    /// The product belongs to a network, so a device may compute it in the precision that the user chose.
    pub in_network: bool,
}

impl Product {
    pub fn new(m: usize, n: usize, k: usize) -> Self {
        Self {
            m,
            n,
            k,
            transpose_a: false,
            transpose_b: false,
            alpha: 1.0,
            beta: 0.0,
            batch: 1,
            in_network: false,
        }
    }

    pub fn of_network(m: usize, n: usize, k: usize) -> Self {
        Self { in_network: true, ..Self::new(m, n, k) }
    }

    pub fn a_transposed(self) -> Self {
        Self { transpose_a: true, ..self }
    }

    pub fn b_transposed(self) -> Self {
        Self { transpose_b: true, ..self }
    }

    pub fn scaled(self, alpha: f32) -> Self {
        Self { alpha, ..self }
    }

    pub fn accumulating(self) -> Self {
        Self { beta: 1.0, ..self }
    }
}

/// The shape [slices, rows, width]: point sets at several times.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stack {
    pub slices: usize,
    pub rows: usize,
    pub width: usize,
}

impl Stack {
    pub fn flat(rows: usize, width: usize) -> Self {
        Self { slices: 1, rows, width }
    }

    pub fn slice_len(self) -> usize {
        self.rows * self.width
    }

    pub fn len(self) -> usize {
        self.slices * self.slice_len()
    }
}

/// Which way `standardise` goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    /// (x − mean) / scale
    Forward,
    /// x · scale + mean
    Backward,
}

pub trait AlgebraOps {
    fn matmul(&self, product: Product, a: Span, b: Span, c: SpanMut);

    /// y = a · x + b · y. Where b is zero, y is not read.
    fn axpby(&self, a: f32, x: Span, b: f32, y: SpanMut);

    /// y = a · y + b
    fn scale_and_shift(&self, a: f32, b: f32, y: SpanMut);

    /// out = x ∘ y + keep · out. Where keep is zero, out is not read.
    fn multiply(&self, x: Span, y: Span, keep: f32, out: SpanMut);

    /// out = a · x ∘ factors + b · out, with the same factors for each row. Where b is zero, out is not read.
    fn scale_columns(&self, a: f32, x: Span, factors: Span, b: f32, out: SpanMut);

    /// out += Σ coefficients[i] · vectors[i], for consecutive vectors as long as out. At most 32.
    fn add_combination(&self, coefficients: &[f32], vectors: Span, out: SpanMut);

    /// out[i] = vectors[i] · x, for consecutive vectors as long as x, as accurate as a sum in f64. At most 32.
    fn dots(&self, vectors: Span, x: Span, out: SpanMut);

    /// out[row] = a · b over all slices and columns of that row.
    fn row_dots(&self, shape: Stack, a: Span, b: Span, out: SpanMut);

    /// The mean and the variance (divided by rows) of each column of each slice: both [slices, width].
    /// As accurate as sums in f64, also far from the origin.
    fn column_moments(&self, shape: Stack, x: Span, means: SpanMut, variances: SpanMut);

    /// Shifts and scales each column of each slice in place. `means` and `scales` are [slices, width].
    fn standardise(&self, shape: Stack, direction: Direction, means: Span, scales: Span, x: SpanMut);
}
