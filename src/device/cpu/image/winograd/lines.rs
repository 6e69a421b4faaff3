//! Channels in blocks of a fixed size, and products of matrices whose rows are such blocks.

use crate::device::cpu::lanes::Lanes;
use std::ops::Range;

pub const BLOCK: usize = 32;
pub type Line = [f32; BLOCK];

/// The channels of a block, of `all`.
pub fn channels(block: usize, all: usize) -> Range<usize> {
    block * BLOCK..all.min((block + 1) * BLOCK)
}

#[inline(always)]
pub fn vectors<L: Lanes>(line: &Line) -> &[L::Vector] {
    bytemuck::cast_slice(line)
}

#[inline(always)]
pub fn vectors_mut<L: Lanes>(line: &mut Line) -> &mut [L::Vector] {
    bytemuck::cast_slice_mut(line)
}

/// Fills a line with up to a block of values, and then zeros.
#[inline(always)]
pub fn load(line: &mut Line, values: &[f32]) {
    match values.as_array() {
        Some(whole) => *line = *whole,
        None => {
            *line = [0.0; BLOCK];
            line[..values.len()].copy_from_slice(values);
        }
    }
}

/// Adds the start of a line to up to a block of values.
#[inline(always)]
pub fn add_to(values: &mut [f32], line: &Line) {
    match values.as_mut_array::<BLOCK>() {
        Some(whole) => (0..BLOCK).for_each(|at| whole[at] += line[at]),
        None => values.iter_mut().zip(line).for_each(|(value, more)| *value += more),
    }
}

/// out (+)= left · right, in at least the first `columns` columns. The left matrix is read down its lines if `TRANSPOSED`.
#[inline(always)]
pub fn multiply<L: Lanes, const TRANSPOSED: bool>(
    lanes: L,
    [left, right]: [&[Line]; 2],
    columns: usize,
    adds: bool,
    out: &mut [Line],
) {
    let product = Product::<L, TRANSPOSED> { lanes, left, right, adds };
    let mut first = 0;
    while first * L::COUNT < columns {
        first += match columns > (first + 1) * L::COUNT {
            true => product.columns::<2>(first, out),
            false => product.columns::<1>(first, out),
        };
    }
}

#[derive(Clone, Copy)]
struct Product<'a, L, const TRANSPOSED: bool> {
    lanes: L,
    left: &'a [Line],
    right: &'a [Line],
    adds: bool,
}

impl<L: Lanes, const TRANSPOSED: bool> Product<'_, L, TRANSPOSED> {
    #[inline(always)]
    fn columns<const VECTORS: usize>(self, first: usize, out: &mut [Line]) -> usize {
        let mut top = 0;
        while top < out.len() {
            top += match out.len() - top {
                // Only AVX-512 has the registers for eight rows.
                8.. if L::COUNT == 16 => self.tile::<8, VECTORS>([top, first], out),
                6 | 7 | 9.. => self.tile::<6, VECTORS>([top, first], out),
                4.. => self.tile::<4, VECTORS>([top, first], out),
                _ => self.tile::<1, VECTORS>([top, first], out),
            };
        }
        VECTORS
    }

    #[inline(always)]
    fn tile<const ROWS: usize, const VECTORS: usize>(
        self,
        [top, first]: [usize; 2],
        out: &mut [Line],
    ) -> usize {
        let Self { lanes, left, right, adds } = self;
        let (out, mut sums) = (&mut out[top..top + ROWS], [[lanes.splat(0.0); VECTORS]; ROWS]);
        let left = if TRANSPOSED { &left[..right.len()] } else { &left[top..top + ROWS] };
        assert!(
            if TRANSPOSED { top + ROWS } else { right.len() } <= BLOCK && first + VECTORS <= BLOCK / L::COUNT
        );
        for (depth, line) in right.iter().enumerate() {
            for row in 0..ROWS {
                let factor = lanes.splat(if TRANSPOSED { left[depth][top + row] } else { left[row][depth] });
                for (at, sum) in sums[row].iter_mut().enumerate() {
                    *sum = lanes.multiply_add(factor, vectors::<L>(line)[first + at], *sum);
                }
            }
        }
        for (line, sums) in out.iter_mut().zip(sums) {
            for (out, sum) in vectors_mut::<L>(line)[first..].iter_mut().zip(sums) {
                *out = if adds { lanes.add(*out, sum) } else { sum };
            }
        }
        ROWS
    }
}
