use crate::device::cuda::blas::Factors;
use crate::device::cuda::launch::{ColumnCut, THREADS, address, parts};
use crate::device::cuda::{Cuda, Precision};
use crate::device::{AlgebraOps, Direction, Product, Span, SpanMut, Stack};

/// As in `kernels/algebra.cu`.
const MOST_VECTORS: usize = 32;

impl Cuda {
    /// Finishes the sums whose parts a kernel has left in the scratch memory, one for each value of `out`.
    pub(super) fn add_parts(&self, parts: usize, accumulate: bool, out: SpanMut) {
        self.kernel("add_parts").tasks(out.len(), &[&out.len(), &parts, &self.scratch, &accumulate, &out]);
    }
}

impl AlgebraOps for Cuda {
    fn matmul(&self, product: Product, a: Span, b: Span, c: SpanMut) {
        let Product { m, n, k, batch, .. } = product;
        let c = c.into_part(0, batch * m * n);
        if c.len() > 0 {
            let precision = if product.in_network { self.precision } else { Precision::F32 };
            let matrices = [a.part(0, batch * m * k), b.part(0, batch * k * n), c.span()];
            self.defer(self.blas.multiply(product, Factors::Single(precision), matrices.map(address)));
        }
    }

    fn axpby(&self, a: f32, x: Span, b: f32, y: SpanMut) {
        self.kernel("axpby").each(y.len(), &[&a, &x.part(0, y.len()), &b, &y]);
    }

    fn scale_and_shift(&self, a: f32, b: f32, y: SpanMut) {
        self.kernel("scale_and_shift").each(y.len(), &[&a, &b, &y]);
    }

    fn multiply(&self, x: Span, y: Span, keep: f32, out: SpanMut) {
        let len = out.len();
        self.kernel("multiply").each(len, &[&x.part(0, len), &y.part(0, len), &keep, &out]);
    }

    fn scale_columns(&self, a: f32, x: Span, factors: Span, b: f32, out: SpanMut) {
        let (len, width) = (out.len(), factors.len());
        self.kernel("scale_columns").each(len, &[&width, &a, &x.part(0, len), &factors, &b, &out]);
    }

    fn add_combination(&self, coefficients: &[f32], vectors: Span, out: SpanMut) {
        let (count, mut padded) = (coefficients.len(), [0.0; MOST_VECTORS]);
        padded[..count].copy_from_slice(coefficients);
        let vectors = vectors.part(0, count * out.len());
        self.kernel("add_combination").each(out.len(), &[&count, &padded, &vectors, &out]);
    }

    fn dots(&self, vectors: Span, x: Span, out: SpanMut) {
        let (len, count) = (x.len(), out.len());
        assert!(count <= MOST_VECTORS);
        let (vectors, parts) = (vectors.part(0, count * len), parts(count, len, 8 * THREADS));
        self.kernel("dot_parts").tasks(count * parts, &[&len, &count, &parts, &vectors, &x, &self.scratch]);
        self.add_parts(parts, false, out);
    }

    fn row_dots(&self, shape: Stack, a: Span, b: Span, out: SpanMut) {
        let factors = [a, b].map(|span| span.part(0, shape.len()));
        self.kernel("row_dots").rows(shape, &[&factors, &out.into_part(0, shape.rows)]);
    }

    fn column_moments(&self, shape: Stack, x: Span, means: SpanMut, variances: SpanMut) {
        let (x, cut, columns) = (x.part(0, shape.len()), ColumnCut::new(shape), shape.slices * shape.width);
        let results = [means, variances].map(|span| span.into_part(0, columns));
        let tasks = shape.slices * cut.tasks_per_slice();
        self.kernel("column_moments").tasks(tasks, &[&shape, &cut, &x, &self.scratch, &results]);
        if cut.parts > 1 {
            self.kernel("finish_moments").each(columns, &[&shape, &cut.parts, &x, &self.scratch, &results]);
        }
    }

    fn standardise(&self, shape: Stack, direction: Direction, means: Span, scales: Span, x: SpanMut) {
        let statistics = [means, scales].map(|span| span.part(0, shape.slices * shape.width));
        let (forward, x) = (direction == Direction::Forward, x.into_part(0, shape.len()));
        self.kernel("standardise").each(x.len(), &[&shape, &forward, &statistics, &x]);
    }
}
