//! Sums over pairs of points: which blocks meet, and in what order. The order depends on the sizes alone.

use super::listing::{Mode, Work};
use super::machine::{Machine, Running};
use super::pair_tile::{Block, RUN};
use super::parts::{self, PARTS, Parts};
use super::rows::{LANES, Lanes, Rows, row_tasks};
use super::simd::{Scattered, tasks, vectorised, with_scratch};
use crate::device::{Cloud, Meetings, Shared, SpanMut};
use crate::formula::{Pairing, Summand, Tape};

/// Two parts of a population with no more rows than this meet on one thread.
const SERIAL_ROWS: usize = 4 * LANES;
/// From this many features on, distances and their weighted sums go through matrix products.
const PRODUCT_FEATURES: usize = 9;

pub struct Pairs {
    pairing: Pairing,
    /// The sums of each point.
    count: usize,
    /// What each is multiplied by at the end.
    factors: Vec<f64>,
    /// One loop over whole pairs, or the tape alone, between two matrix products.
    machine: Machine,
    is_fused: bool,
    /// For distances, the loop that also serves the other point of each pair.
    mirrored: Option<Machine>,
    /// For each sum of a run's points. The other point of a pair feels the opposite slopes, and the same values.
    signs: Vec<f32>,
}

impl Pairs {
    pub fn new(tape: &Tape, pairing: Pairing, features: usize) -> Self {
        if pairing == Pairing::Dot || pairing == Pairing::Distance && features >= PRODUCT_FEATURES {
            let (count, machine) = (features + tape.outputs.len() - 1, Machine::new(tape, Mode::Points));
            return Self {
                pairing,
                count,
                factors: vec![1.0; count],
                machine,
                is_fused: false,
                mirrored: None,
                signs: Vec::new(),
            };
        }
        let Summand { tape, factors } = Summand::of(&pairing.spelled_out(tape, features));
        let mirrored = (pairing == Pairing::Distance).then(|| Machine::new(&tape, Mode::MirroredPairs));
        let (count, run) = (tape.outputs.len(), mirrored.as_ref().map_or(0, |_| RUN));
        Self {
            pairing,
            count,
            signs: (0..run * count).map(|index| if index % count < features { -1.0 } else { 1.0 }).collect(),
            factors,
            machine: Machine::new(&tape, Mode::Pairs),
            is_fused: true,
            mirrored,
        }
    }

    pub fn listed_sums(&self, u: Cloud, v: Cloud, shared: Shared, meetings: Meetings, out: SpanMut) {
        let [blocks, runs] = [meetings.blocks, meetings.runs]
            .map(|list| bytemuck::cast_slice::<_, u32>(list.host()).as_chunks::<2>().0);
        let out = Scattered::new(out.host());
        tasks(blocks.len() - 1, |block| {
            let [[first, first_run], [end, last_run]] =
                [block, block + 1].map(|at| blocks[at].map(|n| n as usize));
            let runs = runs[first_run..last_run].iter();
            let others = runs.map(|&[first, count]| Rows::of(v, 0, first as usize, count as usize));
            // SAFETY: blocks share no row.
            let out = unsafe { out.part(first * self.count, (end - first) * self.count) };
            self.with_totals(out, 1, |totals| {
                let own = Side { rows: Rows::of(u, 0, first, end - first), totals };
                Sum { pairs: self, shared: shared.of_slice(0) }.add_block(own, others, None);
            });
        });
    }

    pub fn sums(&self, u: Cloud, v: Cloud, shared: Shared, out: SpanMut) {
        let is_symmetric =
            self.pairing != Pairing::General && u.shape == v.shape && u.points.starts_with(v.points);
        let task_rows = if is_symmetric { u.shape.rows } else { LANES };
        row_tasks(u, v.shape.rows * self.count, [task_rows, self.count], out, |slice, first, out| {
            self.with_totals(out, v.shape.rows, |totals| {
                let sum = Sum { pairs: self, shared: shared.of_slice(slice) };
                let own = Side { rows: Rows::of(u, slice, first, task_rows), totals };
                match is_symmetric {
                    true => sum.within(own),
                    false => sum.add_block(own, [Rows::of(v, slice, 0, v.shape.rows)], None),
                }
            });
        });
    }

    /// Writes what `add` adds up in f64, over `divisor`.
    fn with_totals(&self, out: &mut [f32], divisor: usize, add: impl FnOnce(&mut [f64])) {
        with_scratch(2 * out.len(), |memory| {
            let totals: &mut [f64] = bytemuck::cast_slice_mut(memory);
            totals.fill(0.0);
            add(totals);
            for ((out, total), factor) in out.iter_mut().zip(totals).zip(self.factors.iter().cycle()) {
                *out = (*total * factor / divisor as f64) as f32;
            }
        });
    }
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
    pairs: &'a Pairs,
    shared: &'a [f32],
}

impl Sum<'_> {
    /// All pairs of a population on itself. Outside a block, each pair's weight is computed once for both points.
    fn within(&self, mut side: Side) {
        let rows = side.rows;
        if rows.count() <= LANES {
            return self.add_block(side, [rows], None);
        }
        let [mut front, mut back] = side.halves();
        rayon::join(|| self.within(front.lend()), || self.within(back.lend()));
        self.between(front, back);
    }

    /// All pairs between two parts, of which the first is whole blocks. Tasks that run together share no point.
    fn between(&self, mut a: Side, mut b: Side) {
        if a.rows.count().min(b.rows.count()) <= SERIAL_ROWS {
            let blocks = a.rows.values.chunks(LANES * a.rows.width);
            for (values, totals) in blocks.zip(a.totals.chunks_mut(LANES * self.pairs.count)) {
                self.add_block(Side { rows: Rows { values, ..a.rows }, totals }, [b.rows], Some(b.totals));
            }
            return;
        }
        let ([mut a0, mut a1], [mut b0, mut b1]) = (a.halves(), b.halves());
        rayon::join(|| self.between(a0.lend(), b0.lend()), || self.between(a1.lend(), b1.lend()));
        rayon::join(|| self.between(a0, b1), || self.between(a1, b0));
    }

    /// Adds the terms of `others` to one block's totals, and the block's terms to theirs if they are given.
    fn add_block<'a>(
        &self,
        own: Side,
        others: impl IntoIterator<Item = Rows<'a>>,
        other_totals: Option<&mut [f64]>,
    ) {
        let (Pairs { pairing, count, machine, is_fused, mirrored, .. }, rows) = (self.pairs, own.rows);
        if !is_fused {
            return with_scratch(Block::room(rows.width, machine.listing.outputs) * LANES, |room| {
                let mut block = Block::new(*pairing, rows, machine.listing.outputs, room.as_chunks_mut().0);
                self.in_runs(machine, own, others, other_totals, |running, others, sums, totals| {
                    block.add_run(running, others, sums, totals);
                });
            });
        }
        let machine = mirrored.as_ref().filter(|_| other_totals.is_some()).unwrap_or(machine);
        let reads = &machine.listing.reads[0];
        with_scratch(reads.len() * LANES + RUN * count * (PARTS + 1), |memory| {
            let (columns, room) = memory.split_at_mut(reads.len() * LANES);
            let (room, spare) = room.split_at_mut(RUN * count * PARTS);
            let (columns, room) = (columns.as_chunks_mut().0, room.as_chunks_mut().0);
            rows.to_columns(reads, columns);
            self.in_runs(machine, own, others, other_totals, |running, others, outputs, totals| {
                let mirror = &mut room[..if totals.is_some() { others.count() * count } else { 0 }];
                bytemuck::fill_zeroes(mirror);
                running.run(Work { columns, lanes: rows.count(), others, outputs, mirror });
                totals.into_iter().for_each(|totals| add_mirror(mirror, &self.pairs.signs, spare, totals));
            });
        });
    }

    /// `add_run` adds a run of `others` to the block's sums in f32, and the block to the run's totals if there are any.
    fn in_runs<'a>(
        &self,
        machine: &Machine,
        own: Side,
        others: impl IntoIterator<Item = Rows<'a>>,
        mut other_totals: Option<&mut [f64]>,
        mut add_run: impl FnMut(&mut Running, Rows, &mut [Lanes], Option<&mut [f64]>),
    ) {
        let (count, lanes) = (self.pairs.count, own.rows.count().next_multiple_of(64));
        with_scratch(3 * count * LANES, |memory| {
            bytemuck::fill_zeroes(memory);
            let (sums, totals) = memory.split_at_mut(count * LANES);
            let (sums, totals) =
                (sums.as_chunks_mut().0, bytemuck::cast_slice_mut::<_, [f64; LANES]>(totals));
            let mut hand_over = |sums: &mut [Lanes]| {
                vectorised!(for (totals, sums) in totals.iter_mut().zip(sums) {
                    for (total, sum) in totals.iter_mut().zip(&mut sums[..lanes]) {
                        *total += f64::from(std::mem::take(sum));
                    }
                });
            };
            machine.start(self.shared, |running| {
                // Short runs share their sums in f32.
                let mut terms = 0;
                for others in others {
                    for (run, values) in others.values.chunks(RUN * others.width).enumerate() {
                        let mirror = other_totals.as_mut().map(|totals| &mut totals[run * RUN * count..]);
                        add_run(running, Rows { values, ..others }, sums, mirror);
                        terms += values.len() / others.width;
                        if terms >= RUN {
                            hand_over(sums);
                            terms = 0;
                        }
                    }
                }
                if terms > 0 {
                    hand_over(sums);
                }
            });
            for (index, lanes) in totals.iter().enumerate() {
                own.totals.chunks_exact_mut(count).zip(lanes).for_each(|(row, total)| row[index] += total);
            }
        });
    }
}

fn add_mirror(mirror: &[Parts], signs: &[f32], spare: &mut [f32], totals: &mut [f64]) {
    parts::add_up(mirror, spare);
    vectorised!(for ((total, sum), sign) in totals.iter_mut().zip(&spare[..mirror.len()]).zip(signs) {
        *total += f64::from(sign * sum);
    });
}
