//! The matrix product inside a convolution: a register tile whose rows may lie anywhere in memory.

use crate::device::cpu::lanes::Lanes;
use crate::device::cpu::simd::Scattered;

pub const ROWS: usize = 6;
/// No instruction set has wider panels than this.
pub const WIDEST_PANEL: usize = 32;

/// The right-hand matrix, as panels of two vectors' width that each lie together.
pub struct Panels<'a> {
    values: &'a mut [f32],
    depth: usize,
    columns: usize,
}

/// A left-hand matrix whose entry (i, j) is values[starts[i] + offsets[j]].
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub values: &'a [f32],
    pub starts: &'a [usize],
    pub offsets: &'a [usize],
    /// Where each row of the product goes.
    pub targets: &'a [usize],
}

impl<'a> Panels<'a> {
    /// Packs the matrix whose row i is the values from `start(i)` on.
    #[inline(always)]
    pub fn of_rows<L: Lanes>(
        memory: &'a mut [f32],
        [depth, columns]: [usize; 2],
        values: &[f32],
        start: impl Fn(usize) -> usize,
    ) -> Self {
        let width = 2 * L::COUNT;
        for row in 0..depth {
            let from = &values[start(row)..];
            for first in (0..columns.div_ceil(width)).map(|panel| panel * width) {
                // Columns past the end take whatever follows, and are not stored.
                let to = &mut memory[first * depth + row * width..][..width];
                match from.get(first..first + width) {
                    Some(run) => to.copy_from_slice(run),
                    None => to[..columns - first].copy_from_slice(&from[first..columns]),
                }
            }
        }
        Self { values: memory, depth, columns }
    }

    /// Packs the matrix whose column j is the values from j · `stride` on.
    #[inline(always)]
    pub fn of_columns<L: Lanes>(
        memory: &'a mut [f32],
        [depth, columns]: [usize; 2],
        values: &[f32],
        stride: usize,
    ) -> Self {
        let width = 2 * L::COUNT;
        for column in 0..columns.next_multiple_of(width) {
            // Columns past the end repeat the last one, and are not stored.
            let from = &values[column.min(columns - 1) * stride..][..depth];
            let panel = &mut memory[column / width * depth * width..][..depth * width];
            for (row, &value) in panel.chunks_exact_mut(width).zip(from) {
                row[column % width] = value;
            }
        }
        Self { values: memory, depth, columns }
    }

    /// Adds the product of `rows` and this matrix to `result`, from `column` past each row's target.
    ///
    /// # Safety
    /// No other thread may use those parts of the result.
    #[inline(always)]
    pub unsafe fn add_product<L: Lanes>(&self, lanes: L, rows: Rows, result: &Scattered, column: usize) {
        let last = |places: &[usize]| places.iter().copied().fold(0, usize::max);
        assert!(
            last(rows.starts) + last(rows.offsets) < rows.values.len() && rows.offsets.len() == self.depth
        );
        let width = 2 * L::COUNT;
        for first in (0..self.columns).step_by(width) {
            let panel = bytemuck::cast_slice::<_, L::Vector>(
                &self.values[first * self.depth..][..width * self.depth],
            );
            let columns = [column + first, width.min(self.columns - first)];
            // SAFETY: the rows are in bounds, as asserted, and the caller vouches for the targets.
            unsafe {
                if columns[1] > L::COUNT {
                    add_panel::<L, 2>(lanes, rows, panel.as_chunks().0, columns, result);
                } else {
                    add_panel::<L, 1>(lanes, rows, panel.as_chunks().0, columns, result);
                }
            }
        }
    }
}

/// # Safety
/// Every entry of `rows` must be in bounds, and their targets must not be shared.
#[inline(always)]
unsafe fn add_panel<L: Lanes, const VECTORS: usize>(
    lanes: L,
    rows: Rows,
    panel: &[[L::Vector; 2]],
    [first, columns]: [usize; 2],
    result: &Scattered,
) {
    let mut done = 0;
    if columns == VECTORS * L::COUNT {
        for (starts, targets) in rows.starts.as_chunks().0.iter().zip(rows.targets.as_chunks::<ROWS>().0) {
            // SAFETY: the caller checked the bounds.
            let sums = unsafe { tile::<L, VECTORS>(lanes, rows, starts, panel) };
            for (sums, target) in sums.iter().zip(targets) {
                // SAFETY: the caller promises that the targets are not shared.
                let out = unsafe { result.part(target + first, VECTORS * L::COUNT) };
                for (out, &sum) in bytemuck::cast_slice_mut::<_, L::Vector>(out).iter_mut().zip(sums) {
                    *out = lanes.add(*out, sum);
                }
            }
            done += ROWS;
        }
    }
    for (starts, targets) in rows.starts[done..].chunks(ROWS).zip(rows.targets[done..].chunks(ROWS)) {
        // Rows past the end repeat the last one, and are not stored.
        let starts = std::array::from_fn(|row| starts[row.min(starts.len() - 1)]);
        // SAFETY: as above.
        let sums = unsafe { tile::<L, VECTORS>(lanes, rows, &starts, panel) };
        for (sums, target) in sums.iter().zip(targets) {
            // SAFETY: as above.
            let out = unsafe { result.part(target + first, columns) };
            out.iter_mut().zip(bytemuck::cast_slice::<_, f32>(sums)).for_each(|(out, sum)| *out += sum);
        }
    }
}

/// # Safety
/// Each start plus each offset must be in bounds.
#[inline(always)]
unsafe fn tile<L: Lanes, const VECTORS: usize>(
    lanes: L,
    rows: Rows,
    starts: &[usize; ROWS],
    panel: &[[L::Vector; 2]],
) -> [[L::Vector; VECTORS]; ROWS] {
    let starts: [*const f32; ROWS] =
        std::array::from_fn(|row| rows.values.as_ptr().wrapping_add(starts[row]));
    let mut sums = [[lanes.splat(0.0); VECTORS]; ROWS];
    for (right, &offset) in panel.iter().zip(rows.offsets) {
        for (sums, start) in sums.iter_mut().zip(&starts) {
            // SAFETY: the caller checked the bounds.
            let left = lanes.splat(unsafe { *start.add(offset) });
            for (sum, &right) in sums.iter_mut().zip(right) {
                *sum = lanes.multiply_add(left, right, *sum);
            }
        }
    }
    // Made anew, the result does not force the sums above out of their registers.
    std::array::from_fn(|row| sums[row])
}
