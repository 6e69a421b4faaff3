//! Sums over pairs, with numbers of features on both sides of each back end's changes of method.

use super::formula::{cloud, row};
use super::probe::{Probe, ROUNDING};
use crate::base::Result;
use crate::device::{Meetings, Role, Shared, Stack};
use crate::formula::{Binary, Graph, Pairing, Source, Tape, Unary};

cases!(pair_sums_general, pair_sums_distance, pair_sums_near, pair_sums_dot, pair_sums_listed);

/// The slices, the rows of u, and the rows of v unless it is u itself.
type Sizes = (usize, usize, Option<usize>);

const MANY: [Sizes; 3] = [(1, 1, Some(1)), (2, 261, None), (3, 5, Some(515))];
const FEW: [Sizes; 3] = [(1, 1, Some(1)), (1, 67, None), (2, 9, Some(101))];

/// The gradient in x and the value of exp(−s₁ · mean of |xᵢ − yⱼ|), where y has a further feature that scales it.
fn general_tape(features: usize) -> Tape {
    let mut graph = Graph::default();
    let (x, y) = (graph.inputs(Source::X, features), graph.inputs(Source::Y, features + 1));
    let mut gaps = Vec::new();
    for (&x, &y) in x.iter().zip(&y) {
        let difference = graph.subtract(x, y);
        gaps.push(graph.unary(Unary::Abs, difference));
    }
    let (distance, rate) = (graph.sum(&gaps), graph.input(Source::Shared, 1));
    let exponent = graph.multiply(rate, distance);
    let exponent = graph.scale(-1.0 / features as f64, exponent);
    let decay = graph.unary(Unary::Exp, exponent);
    let (value, size) = (graph.multiply(y[features], decay), graph.constant(features as f64));
    let outputs = [graph.gradient(&[(size, value)], &x), vec![value]].concat();
    Tape::new(&graph, &outputs)
}

/// The weight s₁ / √r, zero at r = 0, which magnifies any error in a small distance; or for dot products tanh(s₁ r).
fn radial_tape(pairing: Pairing, with_value: bool) -> Tape {
    let mut graph = Graph::default();
    let (number, scale) = (graph.input(Source::X, 0), graph.input(Source::Shared, 1));
    let (weight, value) = if pairing == Pairing::Distance {
        let length = graph.unary(Unary::Sqrt, number);
        (graph.binary(Binary::DivideOrZero, scale, length), graph.scale(0.1, length))
    } else {
        let scaled = graph.multiply(scale, number);
        (graph.unary(Unary::Tanh, scaled), graph.unary(Unary::Sigmoid, scaled))
    };
    Tape::new(&graph, &[weight, value][..1 + usize::from(with_value)])
}

fn terms(tape: &Tape, pairing: Pairing, u: &[f64], v: &[f64], shared: &[f64]) -> Vec<f64> {
    let features = u.iter().zip(v);
    let (number, directions): (f64, Vec<f64>) = match pairing {
        Pairing::General => return tape.evaluate(u, v, shared),
        Pairing::Distance => {
            (features.clone().map(|(u, v)| (u - v).powi(2)).sum(), features.map(|(u, v)| u - v).collect())
        }
        Pairing::Dot => (features.map(|(u, v)| u * v).sum(), v.to_vec()),
    };
    let outputs = tape.evaluate(&[number], &[], shared);
    directions.iter().map(|direction| outputs[0] * direction).chain(outputs[1..].iter().copied()).collect()
}

fn check(probe: &Probe, tape: &Tape, pairing: Pairing, features: usize, sizes: &[Sizes]) -> Result<()> {
    let program = probe.device.compile(tape, Role::Pairs { pairing, features })?;
    let other_width = features + usize::from(pairing == Pairing::General);
    for &(slices, rows, other_rows) in sizes {
        let own = Stack { slices, rows, width: features };
        let other = Stack { slices, rows: other_rows.unwrap_or(rows), width: other_width };
        // The first two rows nearly coincide.
        let near = |i: usize, draw: f32| (i % features) as f32 % 2.0 + 0.01 * draw;
        let u = probe.shaped(own.len(), |i, draw| if i < 2 * features { near(i, draw) } else { draw })?;
        let (v, shared) =
            (probe.normal(other.len())?, probe.shaped(2 * slices, |_, draw| 0.3 + 0.1 * draw.abs())?);
        let v = if other_rows.is_none() && other == own { &u } else { &v };
        let mut truth = Vec::new();
        for at in 0..slices * rows {
            let (slice, mut sums) = (at / rows, Vec::new());
            for partner in slice * other.rows..(slice + 1) * other.rows {
                let (u, v) = (row(&u, features, at), row(v, other_width, partner));
                let terms = terms(tape, pairing, u, v, row(&shared, 2, slice));
                sums.resize(terms.len(), 0.0);
                sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term / other.rows as f64);
            }
            truth.extend(sums);
        }
        let (mut out, common) = (probe.blank(truth.len())?, Shared { width: 2, values: shared.span() });
        probe.device.pair_sums(&program, cloud(own, &u), cloud(other, v), common, out.span_mut());
        probe.expect(&out, 10.0 * ROUNDING, &format!("{own:?} against {} rows", other.rows), truth)?;
    }
    Ok(())
}

fn pair_sums_general(probe: &Probe) -> Result<()> {
    for (features, sizes) in [(2, &MANY[..]), (15, &FEW), (100, &FEW), (360, &[(1, 3, Some(35))])] {
        check(probe, &general_tape(features), Pairing::General, features, sizes)?;
    }
    Ok(())
}

fn pair_sums_distance(probe: &Probe) -> Result<()> {
    for (features, with_value, sizes) in
        [(2, false, MANY), (24, true, FEW), (25, false, FEW), (100, true, FEW)]
    {
        check(probe, &radial_tape(Pairing::Distance, with_value), Pairing::Distance, features, &sizes)?;
    }
    Ok(())
}

/// The weight 1 / (ε + r), which is huge for a row on itself and on its twins, far from the origin.
fn pair_sums_near(probe: &Probe) -> Result<()> {
    let mut graph = Graph::default();
    let (number, softening, one) = (graph.input(Source::X, 0), graph.constant(1e-12), graph.constant(1.0));
    let softened = graph.add(number, softening);
    let weight = graph.divide(one, softened);
    let tape = Tape::new(&graph, &[weight]);
    // Rows that are a period apart nearly coincide: many of them, and then few.
    for (features, rows, period) in [(3, 40, 2), (9, 300, 2), (9, 300, 140), (30, 70, 30)] {
        let (shape, pairing) = (Stack::flat(rows, features), Pairing::Distance);
        let place = |i: usize| 50.0 + 20.0 * ((i % (period * features)) as f32).powi(2).sin();
        let u = probe.shaped(shape.len(), |i, draw| place(i) + 1e-4 * draw)?;
        let truth = (0..rows * features).map(|i| {
            let term = |v: &[f64]| {
                let own = row(&u, features, i / features);
                let distance: f64 = own.iter().zip(v).map(|(u, v)| (u - v).powi(2)).sum();
                (u[i] - v[i % features]) / (1e-12 + distance)
            };
            u.chunks(features).map(term).sum::<f64>() / rows as f64
        });
        let program = probe.device.compile(&tape, Role::Pairs { pairing, features })?;
        let (unused, mut out) = (probe.blank(1)?, probe.blank(shape.len())?);
        let shared = Shared { width: 1, values: unused.span() };
        probe.device.pair_sums(&program, cloud(shape, &u), cloud(shape, &u), shared, out.span_mut());
        probe.expect(&out, 10.0 * ROUNDING, &format!("{shape:?} with twins every {period} rows"), truth)?;
    }
    Ok(())
}

fn pair_sums_dot(probe: &Probe) -> Result<()> {
    for (features, with_value, sizes) in [(3, true, MANY), (65, true, FEW)] {
        check(probe, &radial_tape(Pairing::Dot, with_value), Pairing::Dot, features, &sizes)?;
    }
    Ok(())
}

/// Blocks that are full and not, with no run, with one, and with runs that are long or overlap.
fn pair_sums_listed(probe: &Probe) -> Result<()> {
    const BLOCKS: [[u32; 2]; 6] = [[0, 0], [64, 2], [65, 2], [100, 3], [164, 6], [171, 7]];
    const RUNS: [[u32; 2]; 7] = [[0, 1], [5, 300], [304, 1], [10, 20], [15, 97], [0, 3], [200, 64]];
    let (tape, own, other) = (general_tape(3), Stack::flat(171, 3), Stack::flat(305, 4));
    let program = probe.device.compile(&tape, Role::Listed { features: 3 })?;
    let (u, v, shared) = (probe.normal(own.len())?, probe.normal(other.len())?, probe.exactly([0.0, 0.4])?);
    let mut truth = vec![0.0; own.rows * tape.outputs.len()];
    for (at, sums) in (0..).zip(truth.chunks_mut(tape.outputs.len())) {
        let block = BLOCKS.partition_point(|block| block[0] <= at) - 1;
        for &[first, count] in &RUNS[BLOCKS[block][1] as usize..BLOCKS[block + 1][1] as usize] {
            for partner in first..first + count {
                let terms = tape.evaluate(row(&u, 3, at as usize), row(&v, 4, partner as usize), &shared);
                sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
            }
        }
    }
    let [blocks, runs] =
        [&BLOCKS[..], &RUNS].map(|list| probe.device.buffer_from(bytemuck::cast_slice(list)));
    let (blocks, runs, mut out) = (blocks?, runs?, probe.blank(truth.len())?);
    let (meetings, common) =
        (Meetings { blocks: blocks.span(), runs: runs.span() }, Shared { width: 2, values: shared.span() });
    probe.device.listed_sums(&program, cloud(own, &u), cloud(other, &v), common, meetings, out.span_mut());
    probe.expect(&out, 10.0 * ROUNDING, "listed sums", truth)
}
