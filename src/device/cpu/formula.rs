use super::machine::Machine;
use super::rows::{LANES, Lanes, Rows, row_tasks};
use super::simd::{pieces, vectorised, with_scratch};
use super::{Cpu, pairs};
use crate::base::Result;
use crate::device::{Cloud, FormulaOps, Program, Role, Shared, SpanMut, Write};
use crate::formula::{Reduction, Tape};

/// The number of points of one slice that a task evaluates.
const TASK_ROWS: usize = 8 * LANES;

struct Compiled {
    machine: Machine,
    role: Role,
}

fn compiled(program: &Program) -> &Compiled {
    program.0.downcast_ref().expect("the program was compiled by this device")
}

impl FormulaOps for Cpu {
    fn compile(&self, tape: &Tape, role: Role) -> Result<Program> {
        let for_pairs = matches!(role, Role::Pairs { .. });
        Ok(Program(Box::new(Compiled { machine: Machine::new(tape, for_pairs), role })))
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
        let machine = &compiled(program).machine;
        let width = machine.outputs;
        // A long formula is worth sharing among threads even on one small slice.
        let rows = if machine.steps() > 200 { 2 * LANES } else { TASK_ROWS };
        row_tasks(x, width, rows, out, |slice, first, out| {
            machine.start(shared.of_slice(slice), |running| {
                for (first, out) in (first..).step_by(LANES).zip(out.chunks_mut(LANES * width)) {
                    let emit = |output: usize, values: &Lanes| {
                        for (row, &value) in out.chunks_exact_mut(width).zip(values) {
                            row[output] = if write == Write::Add { row[output] + value } else { value };
                        }
                    };
                    let y = y.map(|y| Rows::of(y, slice, first, LANES)).unwrap_or_default();
                    running.on_points(Rows::of(x, slice, first, LANES), y, emit);
                }
            });
        });
    }

    fn reduce_points(&self, program: &Program, x: Cloud, width: usize, first: usize, shared: SpanMut) {
        let Compiled { machine, role } = compiled(program);
        let is_mean = *role == Role::Reduce(Reduction::Mean);
        pieces(&mut shared.host()[..x.shape.slices * width], width, |start, shared| {
            with_scratch(2 * machine.outputs, |totals| {
                let totals: &mut [f64] = bytemuck::cast_slice_mut(totals);
                totals.fill(if is_mean { 0.0 } else { f64::NEG_INFINITY });
                machine.start(shared, |running| {
                    for row in (0..x.shape.rows).step_by(LANES) {
                        let rows = Rows::of(x, start / width, row, LANES);
                        let emit = |output: usize, values: &Lanes| {
                            let (total, values) = (&mut totals[output], &values[..rows.count()]);
                            *total = vectorised!(match is_mean {
                                true => fold(values, *total, 0.0, |a, b| a + b),
                                false => fold(values, *total, *total, |a, b| if a > b || a.is_nan() {
                                    a
                                } else {
                                    b
                                }),
                            });
                        };
                        running.on_points(rows, Rows::default(), emit);
                    }
                });
                for (out, total) in shared[first..].iter_mut().zip(totals) {
                    *out = (*total / if is_mean { x.shape.rows as f64 } else { 1.0 }) as f32;
                }
            });
        });
    }

    fn pair_sums(&self, program: &Program, u: Cloud, v: Cloud, shared: Shared, out: SpanMut) {
        match compiled(program) {
            Compiled { machine, role: Role::Pairs { pairing, .. } } => {
                pairs::sums(machine, *pairing, u, v, shared, out)
            }
            _ => unreachable!("the program was compiled for pairs"),
        }
    }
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
