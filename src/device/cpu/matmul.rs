//! Matrix products. The `gemm` crate does the large ones. It allocates at every call, so those whose
//! operands stay in the cache take the register tile below.

use super::lanes::{self, Lanes, WithLanes};
use super::simd::{pieces, tasks, with_scratch};
use crate::device::Product;

/// A product with fewer multiplications than this stays on the thread that asked for it.
const SERIAL_WORK: usize = 1 << 20;
/// The columns of one task. Tiles pack their own columns, so cutting between columns repeats no work.
const PANELS: usize = 64;
/// Above this many multiplications, a task computes a part of the result of the size below.
const LARGE_WORK: usize = 1 << 25;
const TASK: [usize; 2] = [256, 512];
/// The longest sum, and the most columns, that the register tile takes.
const TILE_DEPTH: usize = 512;
/// A result with no more rows or columns than this takes the register tile at any depth, a part at a time.
const THIN: usize = 32;

/// A matrix whose entry (i, j) is values[i · row_stride + j · column_stride].
#[derive(Clone, Copy)]
struct Strided<'a> {
    values: &'a [f32],
    row_stride: usize,
    column_stride: usize,
}

impl<'a> Strided<'a> {
    fn dense(values: &'a [f32], rows: usize, columns: usize, transposed: bool) -> Self {
        let (row_stride, column_stride) = if transposed { (1, rows) } else { (columns, 1) };
        Self { values: &values[..rows * columns], row_stride, column_stride }
    }

    fn starting_at(self, row: usize, column: usize) -> Self {
        Self { values: &self.values[row * self.row_stride + column * self.column_stride..], ..self }
    }
}

/// A block of the result, with the operands that make it. Its entries are in bounds and its own.
#[derive(Clone, Copy)]
struct Part<'a> {
    product: Product,
    a: Strided<'a>,
    b: Strided<'a>,
    c: *mut f32,
    c_stride: usize,
}

pub fn matmul(product: Product, a: &[f32], b: &[f32], c: &mut [f32]) {
    let Product { m, n, k, batch, .. } = product;
    if m * n * batch == 0 {
        return;
    }
    pieces(&mut c[..batch * m * n], m * n, |start, c| {
        let index = start / (m * n);
        let a = Strided::dense(&a[index * m * k..], m, k, product.transpose_a);
        let b = Strided::dense(&b[index * k * n..], k, n, product.transpose_b);
        let is_tiled = n <= TILE_DEPTH && (k <= TILE_DEPTH || m.min(n) <= THIN);
        let [rows, columns] = match m * n * k {
            work if work > LARGE_WORK => TASK,
            work if work > SERIAL_WORK && is_tiled => [m, PANELS],
            _ => [m, n],
        };
        let (across, c) = (n.div_ceil(columns), c.as_mut_ptr().expose_provenance());
        tasks(m.div_ceil(rows) * across, |task| {
            let (row, column) = (task / across * rows, task % across * columns);
            let part = Part {
                product: Product { m: rows.min(m - row), n: columns.min(n - column), ..product },
                a: a.starting_at(row, 0),
                b: b.starting_at(0, column),
                c: std::ptr::with_exposed_provenance_mut::<f32>(c).wrapping_add(row * n + column),
                c_stride: n,
            };
            if is_tiled {
                part.by_tiles();
            } else {
                part.by_gemm();
            }
        });
    });
}

impl Part<'_> {
    fn by_tiles(self) {
        let Product { k, beta, .. } = self.product;
        for done in (0..k.max(1)).step_by(TILE_DEPTH) {
            let (k, beta) = (TILE_DEPTH.min(k - done), if done == 0 { beta } else { 1.0 });
            let (a, b) = (self.a.starting_at(0, done), self.b.starting_at(done, 0));
            let part = Part { product: Product { k, beta, ..self.product }, a, b, ..self };
            with_scratch(32 * k, |panel| lanes::dispatch(self.product.n, Tiled { part, panel }));
        }
    }

    fn by_gemm(self) {
        let Self { product: Product { m, n, k, alpha, beta, .. }, a, b, c, c_stride } = self;
        // SAFETY: `matmul` checked the lengths of all three matrices, and gave this part its own block of c.
        unsafe {
            gemm::gemm(
                m,
                n,
                k,
                c,
                1,
                c_stride as isize,
                beta != 0.0,
                a.values.as_ptr(),
                a.column_stride as isize,
                a.row_stride as isize,
                b.values.as_ptr(),
                b.column_stride as isize,
                b.row_stride as isize,
                beta,
                alpha,
                false,
                false,
                false,
                gemm::Parallelism::None,
            );
        }
    }
}

struct Tiled<'a> {
    part: Part<'a>,
    panel: &'a mut [f32],
}

impl WithLanes for Tiled<'_> {
    #[inline(always)]
    fn with<L: Lanes>(mut self, lanes: L) {
        let mut column = 0;
        while column < self.part.product.n {
            column += match self.part.product.n - column > L::COUNT {
                true => self.columns::<L, 2>(lanes, column),
                false => self.columns::<L, 1>(lanes, column),
            };
        }
    }
}

impl Tiled<'_> {
    /// Computes up to `VECTORS` vectors of columns from `first` on, and returns how many columns that was.
    #[inline(always)]
    fn columns<L: Lanes, const VECTORS: usize>(&mut self, lanes: L, first: usize) -> usize {
        let (part, full) = (self.part, VECTORS * L::COUNT);
        let (Product { m, n, k, .. }, panel) = (part.product, &mut self.panel[..]);
        let width = full.min(n - first);
        part.b.starting_at(0, first).pack(width, full, &mut panel[..k * full]);
        let panel = bytemuck::cast_slice::<_, L::Vector>(&panel[..k * full]).as_chunks::<VECTORS>().0;
        let mut top = 0;
        while top < m {
            // Six rows fill the registers. Tiles of four make up the rest with the least waste.
            if m - top <= 4 || m - top == 8 {
                part.store(lanes, [top, first], width, part.sums::<L, 4, VECTORS>(lanes, top, panel));
                top += 4;
            } else {
                part.store(lanes, [top, first], width, part.sums::<L, 6, VECTORS>(lanes, top, panel));
                top += 6;
            }
        }
        width
    }
}

impl Strided<'_> {
    /// Copies the first `width` columns into rows of `full`. The columns after them are left with any values.
    #[inline(always)]
    fn pack(self, width: usize, full: usize, panel: &mut [f32]) {
        if self.column_stride == 1 {
            // Copies of a constant length are vector moves. Only the last rows may be too short for one.
            let mut rows = panel.chunks_exact_mut(full);
            let mut values = self.values;
            while let Some((whole, row)) = values.get(..full).and_then(|whole| Some((whole, rows.next()?))) {
                row.copy_from_slice(whole);
                values = values.get(self.row_stride..).unwrap_or_default();
            }
            for (depth, row) in rows.enumerate() {
                row[..width].copy_from_slice(&values[depth * self.row_stride..][..width]);
            }
            return;
        }
        // Rows of the transpose are contiguous. Four at a time make a quarter as many stores.
        let depth = panel.len() / full;
        for first in (0..width).step_by(full.min(4)) {
            let column =
                |offset: usize| &self.values[(first + offset).min(width - 1) * self.column_stride..][..depth];
            let columns = column(0).iter().zip(column(1)).zip(column(2)).zip(column(3));
            for (row, (((&a, &b), &c), &d)) in panel.chunks_exact_mut(full).zip(columns) {
                row[first..][..full.min(4)].copy_from_slice(&[a, b, c, d][..full.min(4)]);
            }
        }
    }
}

impl Part<'_> {
    /// The product of a's rows from `top` on with a panel of b. Rows past the end repeat the last one.
    #[inline(always)]
    fn sums<L: Lanes, const ROWS: usize, const VECTORS: usize>(
        self,
        lanes: L,
        top: usize,
        panel: &[[L::Vector; VECTORS]],
    ) -> [[L::Vector; VECTORS]; ROWS] {
        let (a, last) = (self.a, self.product.m - 1);
        let starts: [usize; ROWS] = std::array::from_fn(|row| (top + row).min(last) * a.row_stride);
        let mut sums = [[lanes.splat(0.0); VECTORS]; ROWS];
        for (depth, b) in panel.iter().enumerate() {
            for row in 0..ROWS {
                // SAFETY: the row is below m and the depth below k, and `matmul` checked a's length.
                let a = unsafe { *a.values.get_unchecked(starts[row] + depth * a.column_stride) };
                for vector in 0..VECTORS {
                    sums[row][vector] = lanes.multiply_add(lanes.splat(a), b[vector], sums[row][vector]);
                }
            }
        }
        sums
    }

    #[inline(always)]
    fn store<L: Lanes, const ROWS: usize, const VECTORS: usize>(
        self,
        lanes: L,
        [top, first]: [usize; 2],
        width: usize,
        sums: [[L::Vector; VECTORS]; ROWS],
    ) {
        let (Product { m, n, alpha, beta, .. }, full) = (self.product, VECTORS * L::COUNT);
        let corner = self.c.wrapping_add(top * self.c_stride + first);
        // A short row may be stored as whole vectors if they only spill into rows that are written after it.
        let may_spill = self.c_stride == width && beta == 0.0 && (top + ROWS - 1) * n + full <= m * n;
        if top + ROWS <= m && (width == full || may_spill) {
            for (row, sums) in sums.into_iter().enumerate() {
                // SAFETY: by the condition above, these entries are in this part's own block of c.
                let out = unsafe { std::slice::from_raw_parts_mut(corner.add(row * self.c_stride), full) };
                for (out, sum) in bytemuck::cast_slice_mut::<_, L::Vector>(out).iter_mut().zip(sums) {
                    *out = match beta == 0.0 {
                        true => lanes.multiply(lanes.splat(alpha), sum),
                        false => lanes.multiply_add(
                            lanes.splat(alpha),
                            sum,
                            lanes.multiply(lanes.splat(beta), *out),
                        ),
                    };
                }
            }
            return;
        }
        // A copy, so that only this rare path keeps the sums in memory.
        let finished = std::hint::black_box(sums);
        for (row, sums) in finished.iter().enumerate().take(m - top) {
            // SAFETY: this row of this part's own block of c is in bounds.
            let out = unsafe { std::slice::from_raw_parts_mut(corner.add(row * self.c_stride), width) };
            for (out, &sum) in out.iter_mut().zip(bytemuck::cast_slice::<_, f32>(sums)) {
                *out = alpha.mul_add(sum, if beta == 0.0 { 0.0 } else { beta * *out });
            }
        }
    }
}
