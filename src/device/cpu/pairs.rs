//! Sums over pairs of points: which blocks meet, and in what order. The order depends on the sizes alone.

use super::machine::Machine;
use super::pair_tile::{Block, RUN};
use super::rows::{LANES, Rows, row_tasks};
use super::simd::{vectorised, with_scratch};
use crate::device::{Cloud, Shared, SpanMut};
use crate::formula::Pairing;

/// Two parts of a population with no more rows than this meet on one thread.
const SERIAL_ROWS: usize = 2 * LANES;

pub fn sums(machine: &Machine, pairing: Pairing, u: Cloud, v: Cloud, shared: Shared, out: SpanMut) {
    let is_radial = pairing != Pairing::General;
    let count = if is_radial { u.shape.width + machine.outputs - 1 } else { machine.outputs };
    let is_symmetric = is_radial && u.shape == v.shape && u.points.starts_with(v.points);
    let task_rows = if is_symmetric { u.shape.rows } else { LANES };
    row_tasks(u, count, task_rows, out, |slice, first, out| {
        with_scratch(2 * out.len(), |memory| {
            let totals: &mut [f64] = bytemuck::cast_slice_mut(memory);
            totals.fill(0.0);
            let sum = Sum { machine, pairing, shared: shared.of_slice(slice), count };
            let own = Side { rows: Rows::of(u, slice, first, task_rows), totals };
            match is_symmetric {
                true => sum.within(own),
                false => sum.add_block(own, Rows::of(v, slice, 0, v.shape.rows), None),
            }
            for (out, total) in out.iter_mut().zip(totals) {
                *out = (*total / v.shape.rows as f64) as f32;
            }
        });
    });
}

/// Some points, with a row of totals for each.
struct Side<'a> {
    rows: Rows<'a>,
    totals: &'a mut [f64],
}

impl Side<'_> {
    /// Only the second half can end in a part of a block.
    fn halves(&mut self) -> [Side<'_>; 2] {
        let (Rows { values, width }, count) = (self.rows, self.rows.count());
        let middle = count.div_ceil(LANES) / 2 * LANES;
        let (front, back) = self.totals.split_at_mut(self.totals.len() / count * middle);
        [(&values[..middle * width], front), (&values[middle * width..], back)]
            .map(|(values, totals)| Side { rows: Rows { values, width }, totals })
    }

    fn lend(&mut self) -> Side<'_> {
        Side { rows: self.rows, totals: self.totals }
    }
}

/// The sum of one slice.
struct Sum<'a> {
    machine: &'a Machine,
    pairing: Pairing,
    shared: &'a [f32],
    /// The totals of each point.
    count: usize,
}

impl Sum<'_> {
    /// All pairs of a population on itself. Outside a block, each pair's weight is computed once for both points.
    fn within(&self, mut side: Side) {
        let rows = side.rows;
        if rows.count() <= LANES {
            return self.add_block(side, rows, None);
        }
        let [mut front, mut back] = side.halves();
        rayon::join(|| self.within(front.lend()), || self.within(back.lend()));
        self.between(front, back);
    }

    /// All pairs between two parts, of which the first is whole blocks. Tasks that run together share no point.
    fn between(&self, mut a: Side, mut b: Side) {
        if a.rows.count().min(b.rows.count()) <= SERIAL_ROWS {
            let blocks = a.rows.values.chunks(LANES * a.rows.width);
            for (values, totals) in blocks.zip(a.totals.chunks_mut(LANES * self.count)) {
                self.add_block(Side { rows: Rows { values, ..a.rows }, totals }, b.rows, Some(b.totals));
            }
            return;
        }
        let ([mut a0, mut a1], [mut b0, mut b1]) = (a.halves(), b.halves());
        rayon::join(|| self.between(a0.lend(), b0.lend()), || self.between(a1.lend(), b1.lend()));
        rayon::join(|| self.between(a0, b1), || self.between(a1, b0));
    }

    /// Adds the terms of `others` to one block's totals, and the block's terms to theirs if they are given.
    fn add_block(&self, own: Side, others: Rows, mut other_totals: Option<&mut [f64]>) {
        let count = self.count;
        with_scratch((3 * count + Block::room(own.rows.width)) * LANES, |memory| {
            let (partial, rest) = memory.as_chunks_mut::<LANES>().0.split_at_mut(count);
            let (totals, room) = rest.split_at_mut(2 * count);
            let totals: &mut [f64] = bytemuck::cast_slice_mut(totals.as_flattened_mut());
            totals.fill(0.0);
            let mut block = Block::new(self.pairing, own.rows, room);
            self.machine.start(self.shared, |running| {
                for (run, values) in others.values.chunks(RUN * others.width).enumerate() {
                    let mirror = other_totals.as_mut().map(|totals| &mut totals[run * RUN * count..]);
                    partial.as_flattened_mut().fill(0.0);
                    block.add_run(running, Rows { values, ..others }, partial, mirror);
                    vectorised!(for (total, &part) in totals.iter_mut().zip(partial.as_flattened()) {
                        *total += f64::from(part);
                    });
                }
            });
            for (index, lanes) in totals.chunks_exact(LANES).enumerate() {
                own.totals.chunks_exact_mut(count).zip(lanes).for_each(|(row, total)| row[index] += total);
            }
        });
    }
}
