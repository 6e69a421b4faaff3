//! Buffers, and coarse operations on them, behind one trait that each back end implements.
//!
//! Conventions of every operation:
//! - Values are f32 and row-major. A span may be longer than its stated shape; an operation that
//!   states no shape takes its length from its output.
//! - An operation may run after the call returns. Its failure is reported by the next `download`.
//! - Sums are reduced in a fixed order, so results do not depend on the number of threads.

mod archive;
mod buffer;
mod choice;
pub mod conformance;
pub mod cpu;
pub mod cuda;
mod ops;
pub mod random;
mod strata;
mod tally;

pub use archive::{Archive, Persist};
pub use buffer::{Buffer, Span, SpanMut};
pub use choice::{Choice, DeviceChoice};
pub use ops::*;
pub use tally::{bytes_allocated, bytes_saved};

use crate::base::Result;
use std::sync::Arc;

pub type Device = Arc<dyn Backend>;

pub trait Backend:
    MemoryOps + AlgebraOps + RandomOps + FormulaOps + PathOps + KineticOps + LayerOps + Send + Sync
{
    /// What a run records as its device.
    fn name(&self) -> String;

    /// Whether it only counts memory, so that no value on it matters.
    fn only_counts(&self) -> bool {
        false
    }

    /// How many rows of a network's batch one thread takes through all layers, or `None` on a device
    /// that takes the whole batch at once. Only a device that answers is called from several threads.
    fn rows_per_thread(&self) -> Option<usize>;

    /// Roughly how many times as fast as the host it sums over pairs.
    fn pair_speed(&self) -> f64 {
        1.0
    }

    /// The values that one network's activations may take. A batch that needs more goes through in parts.
    fn workspace_budget(&self) -> usize {
        1 << 28
    }

    /// The relative rounding of the factors in networks' products, at its coarsest.
    fn network_epsilon(&self) -> f64 {
        f32::EPSILON.into()
    }
}

impl dyn Backend + '_ {
    pub fn buffer_from(&self, values: &[f32]) -> Result<Buffer> {
        let mut buffer = self.allocate(values.len())?;
        self.upload(values, buffer.span_mut());
        Ok(buffer)
    }

    pub fn buffer_from_f64(&self, values: impl IntoIterator<Item = f64>) -> Result<Buffer> {
        self.buffer_from(&values.into_iter().map(|value| value as f32).collect::<Vec<_>>())
    }

    pub fn to_vec(&self, span: Span) -> Result<Vec<f32>> {
        let mut values = vec![0.0; span.len()];
        self.download(span, &mut values)?;
        Ok(values)
    }

    /// Reads the first `N` values: the way in which metrics reach the host.
    pub fn read<const N: usize>(&self, span: Span) -> Result<[f64; N]> {
        let mut values = [0.0; N];
        self.download(span.part(0, N), &mut values)?;
        Ok(values.map(f64::from))
    }

    /// Evaluates a formula that has no shared inputs on the rows of `x`, and of `y` if it reads Y.
    pub fn map_rows(&self, program: &Program, rows: usize, x: Span, y: Option<Span>, out: SpanMut) {
        let cloud = |points| Cloud { shape: Stack::flat(rows, Span::len(points) / rows), points };
        self.map_points(program, cloud(x), y.map(cloud), Shared { width: 1, values: x }, Write::Replace, out);
    }

    /// x = (x − mean) / scale, with a mean and a scale for each column of each slice.
    pub fn whiten(&self, shape: Stack, [means, scales]: [&Buffer; 2], x: SpanMut) {
        self.standardise(shape, Direction::Forward, means.span(), scales.span(), x);
    }

    /// Does what `product` says, where `matrix` is square or is given by its diagonal alone.
    pub fn transform(&self, product: Product, points: Span, matrix: Span, out: SpanMut) {
        if matrix.len() == product.n {
            let out = out.into_part(0, product.m * product.n);
            self.scale_columns(product.alpha, points, matrix, product.beta, out);
        } else {
            self.matmul(product, points, matrix, out);
        }
    }

    pub fn add_to_each_row(&self, vector: Span, rows: SpanMut) {
        self.add_block(Block::rows(rows.len() / vector.len(), vector.len()).reading_every(0), vector, rows);
    }

    /// Copies all of `from` to the start of `to`.
    pub fn copy(&self, from: Span, to: SpanMut) {
        self.copy_block(Block::rows(1, from.len()), from, to);
    }
}
