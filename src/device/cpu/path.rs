use super::Cpu;
use super::simd::{GRAIN, Scattered, pieces, tasks, unrolled, vectorised, whole_rows, with_scratch};
use crate::device::random::{below, unit};
use crate::device::{
    Damping, Descent, FlowBatch, Interpolant, KineticOps, PathOps, Span, SpanMut, Stack, Stage, Stencil,
    Trial, stencil,
};
use std::ops::Range;

/// Calls `work` on separate ranges of a slice's values, each of which it follows through time.
fn strips(shape: Stack, work: impl Fn(Range<usize>) + Sync + Send) {
    const STRIP: usize = 1024;
    let len = shape.slice_len();
    let strip = |index: usize| work(index * STRIP..len.min((index + 1) * STRIP));
    if shape.len() <= 2 * GRAIN {
        (0..len.div_ceil(STRIP)).for_each(strip)
    } else {
        tasks(len.div_ceil(STRIP), strip)
    }
}

/// The kinetic cost's gradient at one node. At the last node, `after` is the node itself.
#[inline(always)]
fn kinetic_gradient(steps: f32, before: f32, here: f32, after: f32) -> f32 {
    steps * ((here - before) - (after - here))
}

fn rows_per_task(shape: Stack) -> usize {
    (GRAIN / 4 / (shape.slices * shape.width)).max(1)
}

/// The most rows that `smooth_rows` takes at once.
const SMOOTH_ROWS: usize = 128;

/// Fills a batch's inputs and targets from row `first_row` on, each at a random time of a random trajectory.
#[inline(always)]
fn smooth_rows<'a>(
    shape: Stack,
    batch: FlowBatch,
    positions: &[f32],
    first_row: usize,
    rows: impl ExactSizeIterator<Item = (&'a mut [f32], &'a mut [f32])>,
) {
    let (width, mut places) = (shape.width, [(0, 0.0); SMOOTH_ROWS]);
    let places = &mut places[..rows.len()];
    for (row, place) in (first_row..).zip(&mut *places) {
        let [word, time, ..] = batch.key.words(row as u64);
        let time = if batch.favours_start { unit(time) * unit(time) } else { unit(time) };
        *place = (below(word, shape.rows) * width, time);
    }
    // The nodes lie all over memory. In a loop of loads alone, the processor waits for many of them at once.
    for &(offset, time) in &*places {
        let Stencil { first, nodes, .. } = stencil(shape.slices - 1, time);
        for node in first..first + nodes {
            std::hint::black_box(positions[node * shape.slice_len() + offset]);
        }
    }
    for (&(offset, time), (input, target)) in places.iter().zip(rows) {
        let Stencil { first, nodes, weights, slopes } = stencil(shape.slices - 1, time);
        let at = |node: usize| &positions[(first + node) * shape.slice_len() + offset..][..width];
        input[..width].copy_from_slice(at(0));
        input[width] = batch.clock[0].mul_add(time, batch.clock[1]);
        target.fill(0.0);
        // Differences from the first node keep the velocity accurate far from the origin.
        for node in 1..nodes {
            let (weight, slope) = (weights[node], slopes[node] * batch.velocity_scale);
            for (((input, target), &here), &base) in
                input.iter_mut().zip(&mut *target).zip(at(node)).zip(at(0))
            {
                *input = weight.mul_add(here - base, *input);
                *target = slope.mul_add(here - base, *target);
            }
        }
    }
}

/// Like `smooth_rows`, with a row for every step of each random trajectory.
#[inline(always)]
fn difference_rows<'a>(
    shape: Stack,
    batch: FlowBatch,
    positions: &[f32],
    first_row: usize,
    mut rows: impl ExactSizeIterator<Item = (&'a mut [f32], &'a mut [f32])>,
) {
    let (steps, width) = (shape.slices - 1, shape.width);
    let (slope, tick) = (steps as f32 * batch.velocity_scale, batch.clock[0] / steps as f32);
    for path in first_row / steps..(first_row + rows.len()).div_ceil(steps) {
        let offset = below(batch.key.words(path as u64)[0], shape.rows) * width;
        let first = first_row.saturating_sub(path * steps);
        let mut rest = &positions[first * shape.slice_len() + offset..];
        for (step, (input, target)) in (first as i32..steps as i32).zip(&mut rows) {
            let here = &rest[..width];
            rest = &rest[shape.slice_len()..];
            let (next, target) = (&rest[..width], &mut target[..width]);
            input[width] = tick.mul_add(step as f32, batch.clock[1]);
            for at in 0..width {
                let (here, next) = (here[at], next[at]);
                (input[at], target[at]) = (here, slope * (next - here));
            }
        }
    }
}

impl KineticOps for Cpu {
    fn add_kinetic_gradient(&self, shape: Stack, positions: Span, gradient: SpanMut) {
        let (steps, len, gradient) = (shape.slices - 1, shape.slice_len(), Scattered::new(gradient.host()));
        strips(shape, |strip| {
            let at = |slice: usize| &positions.host()[slice.min(steps) * len..][strip.clone()];
            // SAFETY: strips are separate, and each slice of one is taken once.
            let out = |slice: usize| unsafe { gradient.part(slice * len + strip.start, strip.len()) };
            out(0).fill(0.0);
            vectorised!(for slice in 1..=steps {
                for (((out, &before), &here), &after) in
                    out(slice).iter_mut().zip(at(slice - 1)).zip(at(slice)).zip(at(slice + 1))
                {
                    *out += kinetic_gradient(steps as f32, before, here, after);
                }
            });
        });
    }

    fn kinetic_costs(&self, shape: Stack, positions: Span, costs: SpanMut) {
        let (steps, len, positions) = (shape.slices - 1, shape.slice_len(), positions.host());
        pieces(&mut costs.host()[..shape.rows], rows_per_task(shape), |first, costs| {
            unrolled!(
                shape,
                for (row, cost) in (first..).zip(costs) {
                    let at = |slice: usize| &positions[slice * len + row * shape.width..][..shape.width];
                    let mut squares = 0.0;
                    for slice in 0..steps {
                        for (a, b) in at(slice).iter().zip(at(slice + 1)) {
                            squares += f64::from(b - a).powi(2);
                        }
                    }
                    *cost = (squares * steps as f64 / 2.0) as f32;
                }
            );
        });
    }

    fn kinetic_update(&self, shape: Stack, rate: f32, forces: Span, positions: SpanMut) {
        let (steps, len, positions) = (shape.slices - 1, shape.slice_len(), Scattered::new(positions.host()));
        strips(shape, |strip| {
            // SAFETY: strips are separate, and the slices of one that are alive together differ.
            let at = |slice: usize| unsafe { positions.part(slice * len + strip.start, strip.len()) };
            with_scratch(strip.len(), |before| {
                before.copy_from_slice(at(0));
                vectorised!(for slice in 1..=steps {
                    let nodes = at(slice)
                        .iter_mut()
                        .zip(&mut *before)
                        .zip(&forces.host()[slice * len..][strip.clone()]);
                    let update = |here: &mut f32, before: &mut f32, after: f32, force: f32| {
                        let gradient = force + kinetic_gradient(steps as f32, *before, *here, after);
                        *before = *here;
                        *here -= rate * gradient;
                    };
                    if slice < steps {
                        for (((here, before), &force), &after) in nodes.zip(&*at(slice + 1)) {
                            update(here, before, after, force);
                        }
                    } else {
                        for ((here, before), &force) in nodes {
                            let after = *here;
                            update(here, before, after, force);
                        }
                    }
                });
            });
        });
    }

    fn kinetic_direction(&self, shape: Stack, damping: Damping, gradient: Span, direction: SpanMut) {
        let (steps, len, direction) = (shape.slices - 1, shape.slice_len(), Scattered::new(direction.host()));
        let dt = 1.0 / steps as f64;
        strips(shape, |strip| {
            // SAFETY: strips are separate, and the slices of one that are alive together differ.
            let at = |slice: usize| unsafe { direction.part(slice * len + strip.start, strip.len()) };
            with_scratch(shape.slices, |inverse_pivots| {
                at(0).fill(0.0);
                let mut inverse_pivot = 0.0;
                vectorised!({
                    for (slice, kept) in inverse_pivots.iter_mut().enumerate().skip(1) {
                        let (base, extra) =
                            if slice < steps { (2.0, damping.interior) } else { (1.0, damping.end) };
                        inverse_pivot = 1.0 / (base + dt * f64::from(extra) - inverse_pivot);
                        *kept = inverse_pivot as f32;
                        let gradient = &gradient.host()[slice * len..][strip.clone()];
                        for ((out, &before), &gradient) in
                            at(slice).iter_mut().zip(&*at(slice - 1)).zip(gradient)
                        {
                            *out = gradient.mul_add(-dt as f32, before) * inverse_pivot as f32;
                        }
                    }
                    for slice in (1..steps).rev() {
                        let inverse_pivot = inverse_pivots[slice];
                        for (out, &after) in at(slice).iter_mut().zip(&*at(slice + 1)) {
                            *out = inverse_pivot.mul_add(after, *out);
                        }
                    }
                });
            });
        });
    }
}

impl PathOps for Cpu {
    fn descend(&self, shape: Stack, trial: Trial, descent: Descent) {
        super::descent::descend(shape, rows_per_task(shape), trial, descent);
    }

    fn flow_batch(&self, shape: Stack, batch: FlowBatch, positions: Span, inputs: SpanMut, targets: SpanMut) {
        let (width, targets) = (shape.width, Scattered::new(targets.host()));
        let piece_rows =
            if batch.interpolant == Interpolant::Smooth { SMOOTH_ROWS } else { GRAIN.div_ceil(4 * width) };
        pieces(&mut inputs.host()[..batch.rows * (width + 1)], piece_rows * (width + 1), |start, inputs| {
            let first = start / (width + 1);
            // SAFETY: each row belongs to one piece.
            let targets = unsafe { targets.part(first * width, inputs.len() / (width + 1) * width) };
            vectorised!(unrolled!(shape, {
                let rows =
                    inputs.chunks_exact_mut(shape.width + 1).zip(targets.chunks_exact_mut(shape.width));
                match batch.interpolant {
                    Interpolant::Smooth => smooth_rows(shape, batch, positions.host(), first, rows),
                    Interpolant::Differences => difference_rows(shape, batch, positions.host(), first, rows),
                }
            }));
        });
    }

    fn integrator_stage(
        &self,
        shape: Stack,
        stage: Stage,
        state: Span,
        slope: Option<Span>,
        next: SpanMut,
        inputs: SpanMut,
    ) {
        let (width, inputs) = (shape.width, Scattered::new(inputs.host()));
        pieces(&mut next.host()[..shape.len()], whole_rows(width), |start, next| {
            let state = &state.host()[start..][..next.len()];
            // SAFETY: each piece takes the inputs of its own rows.
            let inputs =
                unsafe { inputs.part(start / width * (width + 1), next.len() / width * (width + 1)) };
            let rows = inputs.chunks_exact_mut(width + 1).zip(state.chunks_exact(width));
            let Some(slope) = slope.map(|slope| &slope.host()[start..][..state.len()]) else {
                next.copy_from_slice(state);
                for (input, state) in rows {
                    input[..width].copy_from_slice(state);
                    input[width] = stage.time;
                }
                return;
            };
            vectorised!({
                for (next, &slope) in next.iter_mut().zip(slope) {
                    *next = stage.weight.mul_add(slope, *next);
                }
                for ((input, state), slope) in rows.zip(slope.chunks_exact(width)) {
                    for ((input, &state), &slope) in input.iter_mut().zip(state).zip(slope) {
                        *input = stage.advance.mul_add(slope, state);
                    }
                    input[width] = stage.time;
                }
            });
        });
    }
}
