//! Points as formulas take them: in blocks, a coordinate at a time.

use super::simd::{pieces, vectorised};
use crate::device::{Cloud, Shared, SpanMut, Stack, Write};

/// The number of points in a block.
pub const LANES: usize = 256;
pub type Lanes = [f32; LANES];
/// So little work is done sooner than its points reach another core's cache.
const SERIAL_STEPS: usize = 1 << 18;
/// Wide rows are turned into columns in squares of this side.
const TILE: usize = 8;
type Tile = [[f32; TILE]; TILE];

/// Consecutive points.
#[derive(Clone, Copy, Default)]
pub struct Rows<'a> {
    pub values: &'a [f32],
    pub width: usize,
}

impl<'a> Rows<'a> {
    pub fn of(cloud: Cloud<'a>, slice: usize, first: usize, most: usize) -> Self {
        let (rows, width) = (cloud.shape.rows, cloud.shape.width);
        Self {
            values: &cloud.points.host()[(slice * rows + first) * width..][..most.min(rows - first) * width],
            width,
        }
    }

    pub fn count(self) -> usize {
        self.values.len() / self.width
    }

    /// Writes the `wanted` coordinates, in rising order, of up to a block. Lanes past the last row repeat it, so that
    /// they compute nothing slow.
    pub fn to_columns(self, wanted: &[usize], columns: &mut [Lanes]) {
        let (Self { values, width }, columns) = (self, &mut columns[..wanted.len()]);
        vectorised!(match width {
            1 => split::<1>(values, wanted, columns),
            2 => split::<2>(values, wanted, columns),
            3 => split::<3>(values, wanted, columns),
            4 => split::<4>(values, wanted, columns),
            _ => {
                for (place, count) in runs(wanted) {
                    let (index, columns) = (wanted[place], &mut columns[place..][..count]);
                    let tiled = if count == TILE { self.count() / TILE * TILE } else { 0 };
                    for (tile, rows) in values[..tiled * width].chunks_exact(TILE * width).enumerate() {
                        let rows = std::array::from_fn(|row| *part(&rows[row * width + index..]));
                        for (column, lanes) in columns.iter_mut().zip(transposed(rows)) {
                            column.as_chunks_mut().0[tile] = lanes;
                        }
                    }
                    for (column, index) in columns.iter_mut().zip(index..) {
                        let rest = values[tiled * width..].chunks_exact(width);
                        column[tiled..].iter_mut().zip(rest).for_each(|(lane, row)| *lane = row[index]);
                    }
                }
            }
        });
        let count = self.count();
        for column in columns {
            let last = column[count - 1];
            column[count..].fill(last);
        }
    }
}

/// The reverse of `to_columns`, into rows of `width`. The coordinates that are not `wanted` count as zero.
pub fn from_columns(columns: &[Lanes], wanted: &[usize], write: Write, width: usize, rows: &mut [f32]) {
    if write == Write::Replace && wanted.len() < width {
        rows.fill(0.0);
    }
    vectorised!(match write {
        Write::Add => merge(&columns[..wanted.len()], wanted, width, rows, |old, new| old + new),
        Write::Replace => merge(&columns[..wanted.len()], wanted, width, rows, |_, new| new),
    });
}

#[inline(always)]
fn merge(
    columns: &[Lanes],
    wanted: &[usize],
    width: usize,
    values: &mut [f32],
    put: impl Fn(f32, f32) -> f32,
) {
    match width {
        1 => join::<1>(columns, wanted, values, put),
        2 => join::<2>(columns, wanted, values, put),
        3 => join::<3>(columns, wanted, values, put),
        4 => join::<4>(columns, wanted, values, put),
        _ => {
            for (place, count) in runs(wanted) {
                let (index, columns) = (wanted[place], &columns[place..][..count]);
                let tiled = if count == TILE { values.len() / width / TILE * TILE } else { 0 };
                let (tiles, rest) = values.split_at_mut(tiled * width);
                for (tile, rows) in tiles.chunks_exact_mut(TILE * width).enumerate() {
                    let lanes = std::array::from_fn(|column| columns[column].as_chunks().0[tile]);
                    for (row, new) in transposed(lanes).into_iter().enumerate() {
                        let row = &mut rows[row * width + index..][..TILE];
                        row.iter_mut().zip(new).for_each(|(old, new)| *old = put(*old, new));
                    }
                }
                for (column, index) in columns.iter().zip(index..) {
                    for (row, &new) in rest.chunks_exact_mut(width).zip(&column[tiled..]) {
                        row[index] = put(row[index], new);
                    }
                }
            }
        }
    }
}

/// Cuts rising indices into runs of up to a tile's side with no gap. Gives the place and the length of each.
#[inline(always)]
fn runs(wanted: &[usize]) -> impl Iterator<Item = (usize, usize)> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let (place, &first) = (next, wanted.get(next)?);
        let count = wanted[place..].iter().zip(first..first + TILE).take_while(|(a, b)| *a == b).count();
        next += count;
        Some((place, count))
    })
}

#[inline(always)]
fn part(values: &[f32]) -> &[f32; TILE] {
    values.first_chunk().expect("a run lies within its row")
}

/// Narrow rows are taken whole, since a loop that skips coordinates does not vectorise.
#[inline(always)]
fn split<const WIDTH: usize>(values: &[f32], wanted: &[usize], columns: &mut [Lanes]) {
    let (mut columns, mut idle) = (columns.iter_mut(), [None; WIDTH]);
    let mut idle = idle.iter_mut();
    let columns: [&mut Lanes; WIDTH] = std::array::from_fn(|index| {
        let column = if wanted.contains(&index) {
            columns.next()
        } else {
            idle.next().map(|idle| idle.insert([0.0; LANES]))
        };
        column.expect("there is one for each coordinate")
    });
    let rows = values.as_chunks::<WIDTH>().0;
    for (lane, row) in rows[..rows.len().min(LANES)].iter().enumerate() {
        for index in 0..WIDTH {
            columns[index][lane] = row[index];
        }
    }
}

#[inline(always)]
fn join<const WIDTH: usize>(
    columns: &[Lanes],
    wanted: &[usize],
    values: &mut [f32],
    put: impl Fn(f32, f32) -> f32,
) {
    let columns: [&Lanes; WIDTH] = std::array::from_fn(|index| {
        wanted.binary_search(&index).map_or(&[0.0; LANES], |place| &columns[place])
    });
    let rows = values.as_chunks_mut::<WIDTH>().0;
    let count = rows.len().min(LANES);
    for (lane, row) in rows[..count].iter_mut().enumerate() {
        for index in 0..WIDTH {
            row[index] = put(row[index], columns[index][lane]);
        }
    }
}

#[inline(always)]
fn transposed(tile: Tile) -> Tile {
    #[cfg(target_arch = "x86_64")]
    if let Some(simd) = pulp::x86::V3::try_new() {
        // The intrinsics are then inlined whichever instructions the caller was compiled for.
        return simd.vectorize(
            #[inline(always)]
            || shuffled(simd.avx, tile),
        );
    }
    std::array::from_fn(|column| std::array::from_fn(|row| tile[row][column]))
}

/// Transposes in three rounds, which swap single floats, pairs and halves.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn shuffled(avx: pulp::core_arch::x86::Avx, tile: Tile) -> Tile {
    let rows: [std::arch::x86_64::__m256; TILE] = pulp::cast(tile);
    // Plain loops, since a closure that is not inlined would call each intrinsic.
    let (mut halves, mut turned) = (rows, rows);
    for top in [0, 4] {
        let a = avx._mm256_unpacklo_ps(rows[top], rows[top + 1]);
        let b = avx._mm256_unpackhi_ps(rows[top], rows[top + 1]);
        let c = avx._mm256_unpacklo_ps(rows[top + 2], rows[top + 3]);
        let d = avx._mm256_unpackhi_ps(rows[top + 2], rows[top + 3]);
        halves[top] = avx._mm256_shuffle_ps::<0x44>(a, c);
        halves[top + 1] = avx._mm256_shuffle_ps::<0xee>(a, c);
        halves[top + 2] = avx._mm256_shuffle_ps::<0x44>(b, d);
        halves[top + 3] = avx._mm256_shuffle_ps::<0xee>(b, d);
    }
    for index in 0..4 {
        turned[index] = avx._mm256_permute2f128_ps::<0x20>(halves[index], halves[index + 4]);
        turned[index + 4] = avx._mm256_permute2f128_ps::<0x31>(halves[index], halves[index + 4]);
    }
    pulp::cast(turned)
}

impl<'a> Shared<'a> {
    pub(super) fn of_slice(self, slice: usize) -> &'a [f32] {
        self.slices(slice, 1).values.host()
    }
}

/// Calls `work` with each slice and its `length` values of `out`. `steps` is the work on one point.
pub fn slice_tasks(
    cloud: Cloud,
    steps: usize,
    length: usize,
    out: SpanMut,
    work: impl Fn(usize, &mut [f32]) + Sync,
) {
    let Stack { slices, rows, width } = cloud.shape;
    let out = &mut out.host()[..slices * length];
    if slices * rows * (steps + width) <= SERIAL_STEPS {
        return (0..slices).for_each(|slice| work(slice, &mut out[slice * length..][..length]));
    }
    pieces(out, length, |start, out| work(start / length, out));
}

/// The same with a first row too, and their part of `out`, which is [slices, rows, width].
pub fn row_tasks(
    cloud: Cloud,
    steps: usize,
    [rows, width]: [usize; 2],
    out: SpanMut,
    work: impl Fn(usize, usize, &mut [f32]) + Sync,
) {
    slice_tasks(cloud, steps, cloud.shape.rows * width, out, |slice, out| {
        pieces(out, rows * width, |start, out| work(slice, start / width, out));
    });
}
