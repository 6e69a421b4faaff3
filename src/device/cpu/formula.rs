use super::Cpu;
use super::listing::{Mode, Work};
use super::machine::{Machine, Running};
use super::pairs::Pairs;
use super::rows::{LANES, Lanes, Rows, from_columns, row_tasks, slice_tasks};
use super::simd::{vectorised, with_scratch};
use crate::base::Result;
use crate::device::{Cloud, FormulaOps, Meetings, Program, Role, Shared, SpanMut, Write};
use crate::formula::{Node, Pairing, Reduction, Tape};

/// The number of points of one slice that a task evaluates.
const TASK_ROWS: usize = 8 * LANES;

struct Map {
    machine: Machine,
    width: usize,
    /// The outputs that the machine computes. The others are zero, as most slopes are of a cost that reads few coordinates.
    computed: Vec<usize>,
}

struct Reduce(Machine, Reduction);

fn compiled<T: 'static>(program: &Program) -> &T {
    program.0.downcast_ref().expect("the program was compiled by this device, for this operation")
}

impl FormulaOps for Cpu {
    fn compile(&self, tape: &Tape, role: Role) -> Result<Program> {
        Ok(Program(match role {
            Role::Map => {
                let is_computed =
                    |&output: &usize| tape.nodes[tape.outputs[output].index()] != Node::Constant(0);
                let computed = Vec::from_iter((0..tape.outputs.len()).filter(is_computed));
                let outputs = computed.iter().map(|&output| tape.outputs[output]).collect();
                let machine = Machine::new(&Tape { nodes: tape.nodes.clone(), outputs }, Mode::Points);
                Box::new(Map { machine, width: tape.outputs.len(), computed })
            }
            Role::Reduce(reduction) => Box::new(Reduce(Machine::new(tape, Mode::Points), reduction)),
            Role::Pairs { pairing, features } => Box::new(Pairs::new(tape, pairing, features)),
            Role::Listed { features } => Box::new(Pairs::new(tape, Pairing::General, features)),
        }))
    }

    fn map_points(
        &self,
        program: &Program,
        x: Cloud,
        y: Option<Cloud>,
        shared: Shared,
        write: Write,
        out: SpanMut,
    ) {
        let Map { machine, width, computed } = compiled(program);
        // A long formula is worth sharing among threads even on one small slice.
        let steps = machine.listing.steps.len();
        let rows = if steps > 200 { 2 * LANES } else { TASK_ROWS };
        row_tasks(x, steps, [rows, *width], out, |slice, first, out| {
            machine.start(shared.of_slice(slice), |running| {
                for (first, out) in (first..).step_by(LANES).zip(out.chunks_mut(LANES * width)) {
                    let [x, y] =
                        [Some(x), y].map(|cloud| cloud.map(|cloud| Rows::of(cloud, slice, first, LANES)));
                    on_block(running, [x, y], |outputs| from_columns(outputs, computed, write, *width, out));
                }
            });
        });
    }

    fn reduce_points(&self, program: &Program, x: Cloud, width: usize, first: usize, shared: SpanMut) {
        let Reduce(machine, reduction) = compiled(program);
        let is_mean = *reduction == Reduction::Mean;
        slice_tasks(x, machine.listing.steps.len(), width, shared, |slice, shared| {
            with_scratch(2 * machine.listing.outputs, |totals| {
                let totals: &mut [f64] = bytemuck::cast_slice_mut(totals);
                totals.fill(if is_mean { 0.0 } else { f64::NEG_INFINITY });
                machine.start(shared, |running| {
                    for row in (0..x.shape.rows).step_by(LANES) {
                        let rows = Rows::of(x, slice, row, LANES);
                        on_block(running, [Some(rows), None], |outputs| {
                            vectorised!(for (total, values) in totals.iter_mut().zip(outputs) {
                                let values = &values[..rows.count()];
                                *total =
                                    match is_mean {
                                        true => fold(values, *total, 0.0, |a, b| a + b),
                                        false => fold(values, *total, *total, |a, b| {
                                            if a > b || a.is_nan() { a } else { b }
                                        }),
                                    };
                            });
                        });
                    }
                });
                for (out, total) in shared[first..].iter_mut().zip(totals) {
                    *out = (*total / if is_mean { x.shape.rows as f64 } else { 1.0 }) as f32;
                }
            });
        });
    }

    fn pair_sums(&self, program: &Program, u: Cloud, v: Cloud, shared: Shared, out: SpanMut) {
        compiled::<Pairs>(program).sums(u, v, shared, out);
    }

    fn listed_sums(
        &self,
        program: &Program,
        u: Cloud,
        v: Cloud,
        shared: Shared,
        meetings: Meetings,
        out: SpanMut,
    ) {
        compiled::<Pairs>(program).listed_sums(u, v, shared, meetings, out);
    }
}

/// Hands `take` the outputs at one block of X and Y.
fn on_block(running: &mut Running, sides: [Option<Rows>; 2], take: impl FnOnce(&[Lanes])) {
    let listing = running.listing;
    with_scratch((listing.columns() + listing.outputs) * LANES, |memory| {
        let (columns, outputs) = memory.as_chunks_mut().0.split_at_mut(listing.columns());
        let (mut filled, mut lanes) = (0, 0);
        for (rows, reads) in sides.into_iter().flatten().zip(&listing.reads) {
            rows.to_columns(reads, &mut columns[filled..]);
            (filled, lanes) = (filled + reads.len(), rows.count());
        }
        running.run(Work { columns: &columns[..filled], lanes, outputs, ..Work::default() });
        take(outputs);
    });
}

#[inline(always)]
fn fold(values: &[f32], total: f64, neutral: f64, combine: impl Fn(f64, f64) -> f64) -> f64 {
    let (chunks, rest) = values.as_chunks::<16>();
    let mut partial = [neutral; 16];
    for chunk in chunks {
        for lane in 0..16 {
            partial[lane] = combine(partial[lane], f64::from(chunk[lane]));
        }
    }
    partial.into_iter().chain(rest.iter().copied().map(f64::from)).fold(total, combine)
}
