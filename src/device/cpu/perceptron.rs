//! A small perceptron's whole regression, in the nearest cache.
//!
//! Its layers are too thin to fill a vector, so rows lie along the vectors here, and each unit has a line of them.

use super::activation::value_and_slope;
use super::lanes::{self, Lanes, WithLanes};
use super::pair_tile::vector_sum;
use super::simd::with_scratch;
use crate::device::{Activation, Regression};

/// With more, the partial sums of their gradient leave the nearest cache, and matrix products are as quick.
const MOST_WEIGHTS: usize = 640;
const ROWS: usize = 64;
/// One unit's values in a block of rows.
type Line = [f32; ROWS];
/// A weight's gradient is summed in this many parts, whatever the width of a vector.
const PARTS: usize = 16;
type Parts = [f32; PARTS];

/// Returns the loss, or does nothing if the perceptron is too large.
pub fn regress(work: Regression, gradient: &mut [f32]) -> Option<f32> {
    let count = Some(gradient.len()).filter(|&count| count <= MOST_WEIGHTS)?;
    let units = work.widths.iter().map(|width| width + 1).sum::<usize>();
    with_scratch(2 * units * ROWS + (count + 1) * PARTS, |memory| {
        let (lines, sums) = memory.split_at_mut(2 * units * ROWS);
        lines.fill(1.0);
        sums.fill(0.0);
        let ((values, slopes), sums) = (lines.as_chunks_mut().0.split_at_mut(units), sums.as_chunks_mut().0);
        lanes::dispatch(ROWS, Blocks { work, values, slopes, sums, gradient });
        Some(sums[count].iter().sum::<f32>() / (4.0 * work.scale))
    })
}

struct Blocks<'a> {
    work: Regression<'a>,
    /// The units of each layer, the input too, and after each layer a line of ones, for the gradient of the next one's bias.
    values: &'a mut [Line],
    /// In the same places: the activation's slopes, which become the loss's.
    slopes: &'a mut [Line],
    /// For each weight, and then for the loss.
    sums: &'a mut [Parts],
    gradient: &'a mut [f32],
}

impl WithLanes for Blocks<'_> {
    #[inline(always)]
    fn with<L: Lanes>(mut self, lanes: L) {
        let Regression { widths, rows, input, targets, .. } = self.work;
        let (inputs, outputs) = (widths[0], widths[widths.len() - 1]);
        let blocks = input.host()[..rows * inputs].chunks(ROWS * inputs);
        for (input, targets) in blocks.zip(targets.host()[..rows * outputs].chunks(ROWS * outputs)) {
            transpose(input, &mut self.values[..inputs]);
            let last = self.forward(lanes);
            self.compare(lanes, last, targets);
            self.backward(lanes, last);
        }
        for (gradient, parts) in self.gradient.iter_mut().zip(&*self.sums) {
            *gradient += vector_sum(std::array::from_fn(|lane| parts[lane] + parts[lane + 8]));
        }
    }
}

impl Blocks<'_> {
    /// Returns the place of the output's first unit.
    #[inline(always)]
    fn forward<L: Lanes>(&mut self, lanes: L) -> usize {
        let Regression { widths, activation, weights, .. } = self.work;
        let (mut first, mut weights) = (0, weights.host());
        for (layer, &[inputs, outputs]) in widths.array_windows().enumerate() {
            let (before, after) = self.values[first..].split_at_mut(inputs + 1);
            combine::<L, false>(lanes, &before[..inputs], weights, [outputs, 1], &mut after[..outputs]);
            (first, weights) = (first + inputs + 1, &weights[(inputs + 1) * outputs..]);
            let (values, slopes) =
                (after[..outputs].as_flattened_mut(), self.slopes[first..].as_flattened_mut());
            // Each arm is a loop with its activation inlined.
            match activation {
                _ if layer + 2 == widths.len() => {}
                Activation::Identity => activate(Activation::Identity, values, slopes),
                Activation::Relu => activate(Activation::Relu, values, slopes),
                Activation::Silu => activate(Activation::Silu, values, slopes),
                Activation::Tanh => activate(Activation::Tanh, values, slopes),
            }
        }
        first
    }

    /// The rows that a last block lacks get no slope.
    #[inline(always)]
    fn compare<L: Lanes>(&mut self, lanes: L, first: usize, targets: &[f32]) {
        let (outputs, loss) = (self.values.len() - 1 - first, self.sums.len() - 1);
        let (slopes, factor) = (&mut self.slopes[first..][..outputs], 2.0 * self.work.scale);
        transpose(targets, slopes);
        for (slopes, values) in slopes.iter_mut().zip(&self.values[first..]) {
            slopes.iter_mut().zip(values).for_each(|(slope, value)| *slope = factor * (value - *slope));
            slopes[targets.len() / outputs..].fill(0.0);
            let line = std::slice::from_ref(slopes);
            add_products(lanes, line, line, &mut self.sums[loss..]);
        }
    }

    #[inline(always)]
    fn backward<L: Lanes>(&mut self, lanes: L, mut first: usize) {
        let mut offset = self.sums.len() - 1;
        for &[inputs, outputs] in self.work.widths.array_windows().rev() {
            (first, offset) = (first - inputs - 1, offset - (inputs + 1) * outputs);
            let (before, after) = self.slopes[first..].split_at_mut(inputs + 1);
            add_products(
                lanes,
                &self.values[first..][..=inputs],
                &after[..outputs],
                &mut self.sums[offset..],
            );
            if first > 0 {
                let weights = &self.work.weights.host()[offset..];
                combine::<L, true>(lanes, &after[..outputs], weights, [1, outputs], &mut before[..inputs]);
            }
        }
    }
}

#[inline(always)]
fn transpose(rows: &[f32], lines: &mut [Line]) {
    #[inline(always)]
    fn of_width(width: usize, rows: &[f32], lines: &mut [Line]) {
        let lines = &mut lines[..width];
        for (place, row) in (0..ROWS).zip(rows.chunks_exact(width)) {
            (0..width).for_each(|unit| lines[unit][place] = row[unit]);
        }
    }
    match lines.len() {
        2 => of_width(2, rows, lines),
        3 => of_width(3, rows, lines),
        width => of_width(width, rows, lines),
    }
}

#[inline(always)]
fn activate(activation: Activation, values: &mut [f32], slopes: &mut [f32]) {
    for (value, slope) in values.iter_mut().zip(slopes) {
        (*value, *slope) = value_and_slope(activation, *value);
    }
}

#[inline(always)]
fn vectors<L: Lanes>(values: &[f32]) -> &[L::Vector] {
    bytemuck::cast_slice(values)
}

/// With s[j] = Σ from[i] · weights[i · strides[0] + j · strides[1]]: to[j] = s[j] + the bias that follows those weights; or,
/// going `BACKWARD`, to[j] times s[j].
#[inline(always)]
fn combine<L: Lanes, const BACKWARD: bool>(
    lanes: L,
    from: &[Line],
    weights: &[f32],
    strides: [usize; 2],
    to: &mut [Line],
) {
    let (fours, rest) = to.as_chunks_mut::<4>();
    let ((twos, ones), mut done) = (rest.as_chunks_mut::<2>(), 0);
    for to in fours {
        done += tile::<L, BACKWARD, 4>(lanes, from, &weights[done * strides[1]..], strides, to);
    }
    for to in twos {
        done += tile::<L, BACKWARD, 2>(lanes, from, &weights[done * strides[1]..], strides, to);
    }
    for to in ones {
        tile::<L, BACKWARD, 1>(lanes, from, &weights[done * strides[1]..], strides, std::array::from_mut(to));
    }
}

#[inline(always)]
fn tile<L: Lanes, const BACKWARD: bool, const UNITS: usize>(
    lanes: L,
    from: &[Line],
    weights: &[f32],
    strides: [usize; 2],
    to: &mut [Line; UNITS],
) -> usize {
    assert!((from.len() - 1) * strides[0] + (UNITS - 1) * strides[1] < weights.len());
    // AVX-512 has the registers for twice as many vectors.
    let together = if L::COUNT == 16 { 4 } else { 2 };
    for first in (0..ROWS / L::COUNT / together).map(|part| part * together) {
        let mut sums = [[lanes.splat(0.0); 4]; UNITS];
        for (unit, sums) in sums.iter_mut().enumerate().filter(|_| !BACKWARD) {
            *sums = [lanes.splat(weights[from.len() * strides[0] + unit]); 4];
        }
        for (index, line) in from.iter().enumerate() {
            let line = &vectors::<L>(line)[first..][..together];
            for (unit, sums) in sums.iter_mut().enumerate() {
                // SAFETY: the last weight is in bounds, as asserted.
                let weight =
                    lanes.splat(unsafe { *weights.get_unchecked(index * strides[0] + unit * strides[1]) });
                for at in 0..together {
                    sums[at] = lanes.multiply_add(weight, line[at], sums[at]);
                }
            }
        }
        for (line, sums) in to.iter_mut().zip(sums) {
            let line = &mut bytemuck::cast_slice_mut::<_, L::Vector>(line)[first..][..together];
            for at in 0..together {
                line[at] = if BACKWARD { lanes.multiply(line[at], sums[at]) } else { sums[at] };
            }
        }
    }
    UNITS
}

/// sums[i · right.len() + j] += left[i] · right[j], with row r in the part r mod `PARTS`.
#[inline(always)]
fn add_products<L: Lanes>(lanes: L, left: &[Line], right: &[Line], sums: &mut [Parts]) {
    // Several lines of `right` stay in registers, so that each load of `left` serves them all.
    let (fours, rest) = if L::COUNT == 16 { right.as_chunks::<4>() } else { (&[][..], right) };
    let ((twos, ones), mut done) = (rest.as_chunks::<2>(), 0);
    for lines in fours {
        done += add_columns(lanes, left, lines, right.len(), &mut sums[done..]);
    }
    for lines in twos {
        done += add_columns(lanes, left, lines, right.len(), &mut sums[done..]);
    }
    for line in ones {
        add_columns(lanes, left, std::array::from_ref(line), right.len(), &mut sums[done..]);
    }
}

#[inline(always)]
fn add_columns<L: Lanes, const COLUMNS: usize>(
    lanes: L,
    left: &[Line],
    right: &[Line; COLUMNS],
    stride: usize,
    sums: &mut [Parts],
) -> usize {
    let apart = PARTS / L::COUNT;
    for part in 0..apart {
        let mut held = [[lanes.splat(0.0); COLUMNS]; ROWS / PARTS];
        for (at, held) in held.iter_mut().enumerate() {
            for column in 0..COLUMNS {
                held[column] = vectors::<L>(&right[column])[at * apart + part];
            }
        }
        for (index, line) in left.iter().enumerate() {
            let sums = sums[index * stride..][..COLUMNS].as_flattened_mut();
            let (sums, mut totals) = (bytemuck::cast_slice_mut::<_, L::Vector>(sums), held[0]);
            for column in 0..COLUMNS {
                totals[column] = sums[column * apart + part];
            }
            for (at, held) in held.iter().enumerate() {
                let values = vectors::<L>(line)[at * apart + part];
                for column in 0..COLUMNS {
                    totals[column] = lanes.multiply_add(values, held[column], totals[column]);
                }
            }
            for column in 0..COLUMNS {
                sums[column * apart + part] = totals[column];
            }
        }
    }
    COLUMNS
}
