use super::simd::{GRAIN, dot, pieces, tree_sum, vectorised, whole_rows};
use super::{Cpu, matmul};
use crate::device::{AlgebraOps, Direction, Product, Span, SpanMut, Stack};
use rayon::prelude::*;

impl AlgebraOps for Cpu {
    fn matmul(&self, product: Product, a: Span, b: Span, c: SpanMut) {
        matmul::matmul(product, a.host(), b.host(), c.host());
    }

    fn axpby(&self, a: f32, x: Span, b: f32, y: SpanMut) {
        pieces(y.host(), GRAIN, |start, y| {
            let x = &x.host()[start..][..y.len()];
            vectorised!(for (y, &x) in y.iter_mut().zip(x) {
                *y = a.mul_add(x, if b == 0.0 { 0.0 } else { b * *y });
            });
        });
    }

    fn scale_and_shift(&self, a: f32, b: f32, y: SpanMut) {
        pieces(y.host(), GRAIN, |_, y| {
            vectorised!(for y in y {
                *y = a.mul_add(*y, b);
            });
        });
    }

    fn multiply(&self, x: Span, y: Span, keep: f32, out: SpanMut) {
        pieces(out.host(), GRAIN, |start, out| {
            let (x, y) = (&x.host()[start..][..out.len()], &y.host()[start..][..out.len()]);
            vectorised!(for ((out, &x), &y) in out.iter_mut().zip(x).zip(y) {
                *out = x.mul_add(y, if keep == 0.0 { 0.0 } else { keep * *out });
            });
        });
    }

    fn scale_columns(&self, a: f32, x: Span, factors: Span, b: f32, out: SpanMut) {
        let (factors, width) = (factors.host(), factors.len());
        pieces(out.host(), whole_rows(width), |start, out| {
            let rows = out.chunks_exact_mut(width).zip(x.host()[start..].chunks_exact(width));
            vectorised!(for (out, x) in rows {
                for ((out, &x), &factor) in out.iter_mut().zip(x).zip(factors) {
                    *out = x.mul_add(a * factor, if b == 0.0 { 0.0 } else { b * *out });
                }
            });
        });
    }

    fn add_combination(&self, coefficients: &[f32], vectors: Span, out: SpanMut) {
        let length = out.len();
        pieces(out.host(), GRAIN / 8, |start, out| {
            for (index, &coefficient) in coefficients.iter().enumerate() {
                let vector = &vectors.host()[index * length + start..][..out.len()];
                vectorised!(for (out, &value) in out.iter_mut().zip(vector) {
                    *out = coefficient.mul_add(value, *out);
                });
            }
        });
    }

    fn dots(&self, vectors: Span, x: Span, out: SpanMut) {
        let (vectors, x, out) = (vectors.host(), x.host(), out.host());
        let part = |piece: usize| {
            let mut sums = [0.0; 32];
            let range = piece * GRAIN..x.len().min((piece + 1) * GRAIN);
            for (index, sum) in sums[..out.len()].iter_mut().enumerate() {
                *sum = vectorised!(dot(&x[range.clone()], &vectors[index * x.len()..][range.clone()]));
            }
            sums
        };
        let sums = tree_sum(0..x.len().div_ceil(GRAIN), &part, &|a, b| std::array::from_fn(|i| a[i] + b[i]));
        out.iter_mut().zip(sums).for_each(|(out, sum)| *out = sum as f32);
    }

    fn row_dots(&self, shape: Stack, a: Span, b: Span, out: SpanMut) {
        let rows_per_piece = (GRAIN / (shape.slices * shape.width)).max(1);
        pieces(&mut out.host()[..shape.rows], rows_per_piece, |first, out| {
            vectorised!(for (row, out) in (first..).zip(out) {
                *out = row_dot(shape, row, a.host(), b.host());
            });
        });
    }

    fn column_moments(&self, shape: Stack, x: Span, means: SpanMut, variances: SpanMut) {
        const COLUMNS: usize = 256;
        let outputs =
            means.host().par_chunks_mut(shape.width).zip(variances.host().par_chunks_mut(shape.width));
        outputs.zip(x.host()[..shape.len()].par_chunks(shape.slice_len())).for_each(
            |((means, variances), slice)| {
                let blocks = means.par_chunks_mut(COLUMNS).zip(variances.par_chunks_mut(COLUMNS));
                blocks.enumerate().for_each(|(block, (means, variances))| {
                    let columns = block * COLUMNS..block * COLUMNS + means.len();
                    // Measured from the first row, the squares do not cancel far from the origin.
                    let (origin, [mut sums, mut squares]) = (&slice[columns.clone()], [[0.0f64; COLUMNS]; 2]);
                    vectorised!(for row in slice.chunks_exact(shape.width) {
                        let offsets = row[columns.clone()].iter().zip(origin);
                        for ((sum, square), (&value, &origin)) in
                            sums.iter_mut().zip(&mut squares).zip(offsets)
                        {
                            let offset = f64::from(value) - f64::from(origin);
                            (*sum, *square) = (*sum + offset, *square + offset * offset);
                        }
                    });
                    for (column, &origin) in origin.iter().enumerate() {
                        let [mean, square] =
                            [sums[column], squares[column]].map(|sum| sum / shape.rows as f64);
                        means[column] = (f64::from(origin) + mean) as f32;
                        variances[column] = (square - mean * mean).abs() as f32;
                    }
                });
            },
        );
    }

    fn standardise(&self, shape: Stack, direction: Direction, means: Span, scales: Span, x: SpanMut) {
        let width = shape.width;
        pieces(&mut x.host()[..shape.len()], whole_rows(width), |start, piece| {
            let (mut slice, mut row_in_slice) = (start / shape.slice_len(), start / width % shape.rows);
            vectorised!(for row in piece.chunks_exact_mut(width) {
                let (means, scales) =
                    (&means.host()[slice * width..][..width], &scales.host()[slice * width..][..width]);
                for ((x, &mean), &scale) in row.iter_mut().zip(means).zip(scales) {
                    *x = if direction == Direction::Forward {
                        (*x - mean) / scale
                    } else {
                        x.mul_add(scale, mean)
                    };
                }
                row_in_slice += 1;
                if row_in_slice == shape.rows {
                    (slice, row_in_slice) = (slice + 1, 0);
                }
            });
        });
    }
}

/// a · b over all slices and columns of one row.
#[inline(always)]
fn row_dot(shape: Stack, row: usize, a: &[f32], b: &[f32]) -> f32 {
    let mut sum = 0.0;
    for slice in 0..shape.slices {
        let start = slice * shape.slice_len() + row * shape.width;
        sum += dot(&a[start..][..shape.width], &b[start..][..shape.width]);
    }
    sum as f32
}
