use super::probe::{Probe, ROUNDING, Sample, places_of_row, stacks};
use crate::base::Result;
use crate::device::random::{below, unit};
use crate::device::{Damping, Descent, FlowBatch, Interpolant, Stack, Stage, Trial};

cases!(
    add_kinetic_gradient,
    kinetic_costs,
    kinetic_update,
    kinetic_direction,
    descend,
    flow_batch,
    integrator_stage
);

/// The kinetic cost's gradient at place i, from the one or two intervals that end there.
fn kinetic_gradient(shape: Stack, x: &[f64], i: usize) -> f64 {
    let neighbours = [i - shape.slice_len(), i + shape.slice_len()].into_iter().filter_map(|at| x.get(at));
    (shape.slices - 1) as f64 * neighbours.map(|neighbour| x[i] - neighbour).sum::<f64>()
}

fn add_kinetic_gradient(probe: &Probe) -> Result<()> {
    for shape in stacks() {
        let (x, mut gradient) = (probe.normal(shape.len())?, probe.normal(shape.len())?);
        probe.device.add_kinetic_gradient(shape, x.span(), gradient.span_mut());
        let moving = (shape.slice_len()..x.len()).map(|i| gradient[i] + kinetic_gradient(shape, &x, i));
        let truth = std::iter::repeat_n(0.0, shape.slice_len()).chain(moving);
        probe.expect(&gradient, ROUNDING, &format!("{shape:?}"), truth)?;
    }
    Ok(())
}

fn kinetic_costs(probe: &Probe) -> Result<()> {
    for shape in stacks() {
        let (x, mut costs) = (probe.normal(shape.len())?, probe.blank(shape.rows)?);
        probe.device.kinetic_costs(shape, x.span(), costs.span_mut());
        let cost = |i: usize| (x[i] - x[i - shape.slice_len()]).powi(2) * (shape.slices - 1) as f64 / 2.0;
        let truth = (0..shape.rows).map(|row| places_of_row(shape, row).skip(shape.width).map(cost).sum());
        probe.expect(&costs, ROUNDING, &format!("{shape:?}"), truth)?;
    }
    Ok(())
}

fn kinetic_update(probe: &Probe) -> Result<()> {
    for shape in stacks() {
        let (mut x, forces) = (probe.normal(shape.len())?, probe.normal(shape.len())?);
        probe.device.kinetic_update(shape, 0.125, forces.span(), x.span_mut());
        let moved =
            (shape.slice_len()..x.len()).map(|i| x[i] - 0.125 * (forces[i] + kinetic_gradient(shape, &x, i)));
        let truth = x[..shape.slice_len()].iter().copied().chain(moved);
        probe.expect(&x, ROUNDING, &format!("{shape:?}"), truth)?;
    }
    Ok(())
}

/// The answer is drawn first, and the matrix applied to it, so the reference solves nothing.
fn kinetic_direction(probe: &Probe) -> Result<()> {
    for shape in stacks() {
        for damping in [Damping::default(), Damping { interior: 0.75, end: 6.0 }] {
            let len = shape.slice_len();
            let answer = probe.shaped(shape.len(), |i, draw| if i < len { 0.0 } else { draw })?;
            let gradient = probe.shaped(shape.len(), |i, draw| {
                let extra = f64::from(if i + len < shape.len() { damping.interior } else { damping.end });
                if i < len { draw } else { -(kinetic_gradient(shape, &answer, i) + extra * answer[i]) as f32 }
            })?;
            let mut direction = probe.blank(shape.len())?;
            probe.device.kinetic_direction(shape, damping, gradient.span(), direction.span_mut());
            let tolerance = ROUNDING * shape.slices as f64;
            probe.expect(&direction, tolerance, &format!("{shape:?} {damping:?}"), answer.iter().copied())?;
        }
    }
    Ok(())
}

/// One particle's L-BFGS, by the definition of its inverse Hessian and not by the two loops.
#[derive(Clone, Default)]
struct PlainDescent {
    best: Vec<f64>,
    gradient: Vec<f64>,
    steps: Vec<[Vec<f64>; 2]>,
    scale: f64,
    length: f64,
}

/// The preconditioner P of the descents below.
const PRECONDITIONER: f64 = 0.5;

fn inner(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn plus(a: &[f64], factor: f64, b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a + factor * b).collect()
}

impl PlainDescent {
    /// H = (I − s yᵀ / s·y) H_before (I − y sᵀ / s·y) + s sᵀ / s·y, applied to a vector.
    fn inverse_hessian(&self, steps: &[[Vec<f64>; 2]], vector: &[f64]) -> Vec<f64> {
        let [earlier @ .., [s, y]] = steps else {
            return vector.iter().map(|v| self.scale * PRECONDITIONER * v).collect();
        };
        let weight = inner(s, vector) / inner(s, y);
        let before = self.inverse_hessian(earlier, &plus(vector, -weight, y));
        plus(&before, weight - inner(y, &before) / inner(s, y), s)
    }

    fn accept(&mut self, at: Vec<f64>, gradient: Vec<f64>) {
        let (s, y) = (plus(&at, -1.0, &self.best), plus(&gradient, -1.0, &self.gradient));
        if self.best.is_empty() {
            self.scale = 1.0;
        } else if inner(&s, &y) > 0.0 {
            self.scale = inner(&s, &y) / (PRECONDITIONER * inner(&y, &y));
            self.steps.push([s, y]);
        } else {
            self.scale *= 2.0;
        }
        (self.best, self.gradient, self.length) = (at, gradient, 1.0);
    }

    fn trial(&self, memory: usize) -> Vec<f64> {
        let held = &self.steps[self.steps.len().saturating_sub(memory)..];
        plus(&self.best, -self.length, &self.inverse_hessian(held, &self.gradient))
    }
}

/// Descends quadratics, some of them concave, with some trials refused and the memory wrapping round.
fn descend(probe: &Probe) -> Result<()> {
    for (shape, memory) in stacks().into_iter().zip([1, 2, 8, 3, 2, 3]) {
        let (mut best, mut state) = (probe.blank(shape.len())?, probe.blank(Descent::STATE * shape.rows)?);
        let mut history = probe.blank(Descent::history_len(shape, memory))?;
        let mut positions = probe.normal(shape.len())?.to_vec();
        let mut plain = vec![PlainDescent::default(); shape.rows];
        let curvature = |i: usize| match i / shape.width % shape.rows % 5 {
            _ if i < shape.slice_len() => 0.0,
            4 => -0.1,
            _ => 0.3 + (i % 7) as f64 / 2.0,
        };
        for round in 0..5 {
            let is_refused = |row: usize| round > 0 && (row + round) % 4 == 3;
            let cost =
                |row: usize| if is_refused(row) { [f32::NAN, 1.0][row % 2] } else { -((round / 2) as f32) };
            let slopes: Vec<f64> = positions.iter().enumerate().map(|(i, x)| curvature(i) * x).collect();
            let narrow = |values: &[f64], factor: f64| {
                probe.exactly(values.iter().map(|value| (factor * value) as f32))
            };
            let (gradient, direction) = (narrow(&slopes, 1.0)?, narrow(&slopes, -PRECONDITIONER)?);
            let (costs, mut trial) = (probe.exactly((0..shape.rows).map(cost))?, narrow(&positions, 1.0)?);
            let [costs, gradient, direction] = [&costs, &gradient, &direction].map(Sample::span);
            let descent = Descent {
                memory,
                state: state.span_mut(),
                history: history.span_mut(),
                best: best.span_mut(),
                trial: trial.span_mut(),
            };
            probe.device.descend(shape, Trial { first: round == 0, costs, gradient, direction }, descent);

            let mut true_best = positions.clone();
            for (row, descent) in plain.iter_mut().enumerate() {
                let own = |all: &[f64]| places_of_row(shape, row).map(|i| all[i]).collect();
                if is_refused(row) {
                    descent.length /= 4.0
                } else {
                    descent.accept(own(&positions), own(&slopes))
                }
                let places = places_of_row(shape, row);
                for ((i, next), kept) in places.zip(descent.trial(memory)).zip(&descent.best) {
                    (positions[i], true_best[i]) = (next, *kept);
                }
            }
            let what = |array: &str| format!("{array} of {shape:?} in round {round}");
            probe.expect(&best, ROUNDING, &what("best"), true_best)?;
            probe.expect(&trial, 100.0 * ROUNDING, &what("trial"), positions.clone())?;
        }
    }
    Ok(())
}

/// The value and the derivative at `at` of the polynomial through `values` at 0, 1, …, by Neville's scheme.
fn interpolate(values: &[f64], at: f64) -> (f64, f64) {
    let [_, .., _] = values else { return (values[0], 0.0) };
    let degree = values.len() - 1;
    let (low, high) = (interpolate(&values[..degree], at), interpolate(&values[1..], at - 1.0));
    let share = at / degree as f64;
    (low.0 + share * (high.0 - low.0), low.1 + share * (high.1 - low.1) + (high.0 - low.0) / degree as f64)
}

fn flow_batch(probe: &Probe) -> Result<()> {
    for shape in stacks() {
        for (interpolant, favours_start) in
            [(Interpolant::Smooth, false), (Interpolant::Smooth, true), (Interpolant::Differences, false)]
        {
            let (key, rows, steps, x) =
                (probe.key().at(9), 131, shape.slices - 1, probe.normal(shape.len())?);
            let batch =
                FlowBatch { key, rows, interpolant, favours_start, clock: [2.0, -0.5], velocity_scale: 0.25 };
            let (mut inputs, mut targets) =
                (probe.blank(rows * (shape.width + 1))?, probe.blank(rows * shape.width)?);
            probe.device.flow_batch(shape, batch, x.span(), inputs.span_mut(), targets.span_mut());

            let (mut true_inputs, mut true_targets) = (Vec::new(), Vec::new());
            for row in 0..rows {
                let (word, position, nodes) = match interpolant {
                    Interpolant::Smooth => {
                        let [word, time, ..] = key.words(row as u64);
                        let (position, count) = (
                            f64::from(unit(time)).powi(1 + i32::from(favours_start)) * steps as f64,
                            shape.slices.min(4),
                        );
                        let first = (position as usize).saturating_sub(1).min(shape.slices - count);
                        (word, position, first..first + count)
                    }
                    Interpolant::Differences => {
                        let step = row % steps;
                        (key.words((row / steps) as u64)[0], step as f64, step..step + 2)
                    }
                };
                for place in places_of_row(shape, below(word, shape.rows)).take(shape.width) {
                    let values: Vec<f64> =
                        nodes.clone().map(|slice| x[slice * shape.slice_len() + place]).collect();
                    let (value, slope) = interpolate(&values, position - nodes.start as f64);
                    true_inputs.push(value);
                    true_targets.push(0.25 * slope * steps as f64);
                }
                true_inputs.push(2.0 * position / steps as f64 - 0.5);
            }
            let what = format!("{shape:?} {interpolant:?}");
            probe.expect(&inputs, 10.0 * ROUNDING, &format!("inputs of {what}"), true_inputs)?;
            probe.expect(&targets, 10.0 * ROUNDING, &format!("targets of {what}"), true_targets)?;
        }
    }
    Ok(())
}

fn integrator_stage(probe: &Probe) -> Result<()> {
    for shape in stacks().map(|shape| Stack::flat(shape.rows, shape.width)) {
        for has_slope in [false, true] {
            let (len, stage) = (shape.len(), Stage { advance: 0.5, weight: -0.25, time: 0.75 });
            let (state, slope, mut inputs) =
                (probe.normal(len)?, probe.normal(len)?, probe.blank(len + shape.rows)?);
            let mut next = if has_slope { probe.normal(len)? } else { probe.blank(len)? };
            let (device, given) = (probe.device, has_slope.then(|| slope.span()));
            device.integrator_stage(shape, stage, state.span(), given, next.span_mut(), inputs.span_mut());
            let moved = |i: usize| state[i] + if has_slope { 0.5 * slope[i] } else { 0.0 };
            let rows = (0..shape.rows).flat_map(|row| places_of_row(shape, row).map(moved).chain([0.75]));
            let sums = (0..len).map(|i| if has_slope { next[i] - 0.25 * slope[i] } else { state[i] });
            probe.expect(&inputs, ROUNDING, &format!("inputs of {shape:?}, slope: {has_slope}"), rows)?;
            probe.expect(&next, ROUNDING, &format!("next of {shape:?}, slope: {has_slope}"), sums)?;
        }
    }
    Ok(())
}
