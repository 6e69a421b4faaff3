//! A small perceptron's whole regression, in the nearest cache.
//!
//! Its layers are too thin to fill a vector, so rows lie along the vectors here, and each unit has a line of them.

use super::activation::value_and_slope;
use super::lanes::{self, Lanes, WithLanes};
use super::parts::{self, PARTS, Parts};
use super::simd::with_scratch;
use crate::device::{Activation, Regression};

/// With more, the partial sums of their gradient leave the nearest cache, and matrix products are as quick.
const MOST_WEIGHTS: usize = 640;
const ROWS: usize = 64;
/// One unit's values in a block of rows.
type Line = [f32; ROWS];

/// Returns the loss, or does nothing if the perceptron is too large.
pub fn regress(work: Regression, gradient: &mut [f32]) -> Option<f32> {
    let count = Some(gradient.len()).filter(|&count| count <= MOST_WEIGHTS)?;
    let units = work.widths.iter().map(|width| width + 1).sum::<usize>();
    with_scratch(2 * units * ROWS + (count + 1) * (PARTS + 1), |memory| {
        let (lines, rest) = memory.split_at_mut(2 * units * ROWS);
        let (sums, totals) = rest.split_at_mut((count + 1) * PARTS);
        lines.fill(1.0);
        sums.fill(0.0);
        let ((values, slopes), sums) = (lines.as_chunks_mut().0.split_at_mut(units), sums.as_chunks_mut().0);
        lanes::dispatch(ROWS, Blocks { work, values, slopes, sums });
        parts::add_up(sums, totals);
        gradient.iter_mut().zip(&*totals).for_each(|(gradient, total)| *gradient += total);
        Some(totals[count] / (4.0 * work.scale))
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
            first += inputs + 1;
            let sums = Sums { from: &before[..inputs], weights, strides: [outputs, 1], has_bias: true };
            let (values, slopes) = (&mut after[..outputs], &mut self.slopes[first..][..outputs]);
            // Each arm is a loop with its activation inlined.
            match if layer + 2 == widths.len() { Activation::Identity } else { activation } {
                Activation::Identity => sums.activate(lanes, Activation::Identity, values, slopes),
                Activation::Relu => sums.activate(lanes, Activation::Relu, values, slopes),
                Activation::Silu => sums.activate(lanes, Activation::Silu, values, slopes),
                Activation::Tanh => sums.activate(lanes, Activation::Tanh, values, slopes),
            }
            weights = &weights[(inputs + 1) * outputs..];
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
                let sums = Sums { from: &after[..outputs], weights, strides: [1, outputs], has_bias: false };
                let (values, slopes) = (&self.values[first..][..inputs], &mut before[..inputs]);
                match self.work.activation {
                    Activation::Relu => sums.pull_back(lanes, true, values, slopes),
                    _ => sums.pull_back(lanes, false, values, slopes),
                }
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
fn vectors<L: Lanes>(values: &[f32]) -> &[L::Vector] {
    bytemuck::cast_slice(values)
}

#[inline(always)]
fn vectors_mut<L: Lanes>(values: &mut [f32]) -> &mut [L::Vector] {
    bytemuck::cast_slice_mut(values)
}

#[inline(always)]
fn floats<L: Lanes>(vector: &mut L::Vector) -> &mut [f32] {
    bytemuck::cast_slice_mut(std::slice::from_mut(vector))
}

/// For each unit j, Σ from[i] · weights[i · strides[0] + j · strides[1]], and perhaps the bias that follows those weights.
#[derive(Clone, Copy)]
struct Sums<'a> {
    from: &'a [Line],
    weights: &'a [f32],
    strides: [usize; 2],
    has_bias: bool,
}

impl Sums<'_> {
    #[inline(always)]
    fn activate<L: Lanes>(self, lanes: L, activation: Activation, values: &mut [Line], slopes: &mut [Line]) {
        self.each(
            lanes,
            values.len(),
            #[inline(always)]
            |unit, at, sum| {
                let [mut value, mut slope] = [sum; 2];
                for (value, slope) in floats::<L>(&mut value).iter_mut().zip(floats::<L>(&mut slope)) {
                    (*value, *slope) = value_and_slope(activation, *value);
                }
                vectors_mut::<L>(&mut values[unit])[at] = value;
                // Stores are what this waits for, and a ReLU's slope can be told from its value.
                if activation != Activation::Relu {
                    vectors_mut::<L>(&mut slopes[unit])[at] = slope;
                }
            },
        );
    }

    /// Turns the activation's slopes into the loss's.
    #[inline(always)]
    fn pull_back<L: Lanes>(self, lanes: L, is_relu: bool, values: &[Line], slopes: &mut [Line]) {
        self.each(
            lanes,
            values.len(),
            #[inline(always)]
            |unit, at, mut sum| {
                let slope = &mut vectors_mut::<L>(&mut slopes[unit])[at];
                if is_relu {
                    for (sum, &value) in floats::<L>(&mut sum).iter_mut().zip(&values[unit][at * L::COUNT..])
                    {
                        *sum = if value > 0.0 { *sum } else { 0.0 };
                    }
                }
                *slope = if is_relu { sum } else { lanes.multiply(*slope, sum) };
            },
        );
    }

    /// Hands `take` each vector while it is still in a register, with its unit and its place in the line.
    #[inline(always)]
    fn each<L: Lanes>(self, lanes: L, units: usize, mut take: impl FnMut(usize, usize, L::Vector)) {
        for first in (0..units / 4).map(|four| 4 * four) {
            self.tile::<L, 4>(lanes, first, &mut take);
        }
        if units % 4 >= 2 {
            self.tile::<L, 2>(lanes, units / 4 * 4, &mut take);
        }
        if units % 2 == 1 {
            self.tile::<L, 1>(lanes, units - 1, &mut take);
        }
    }

    #[inline(always)]
    fn tile<L: Lanes, const UNITS: usize>(
        self,
        lanes: L,
        first_unit: usize,
        take: &mut impl FnMut(usize, usize, L::Vector),
    ) {
        let Self { from, strides, has_bias, .. } = self;
        let weights = &self.weights[first_unit * strides[1]..];
        assert!((from.len() - 1) * strides[0] + (UNITS - 1) * strides[1] < weights.len());
        // AVX-512 has the registers for twice as many vectors.
        let together = if L::COUNT == 16 { 4 } else { 2 };
        for first in (0..ROWS / L::COUNT / together).map(|part| part * together) {
            let mut sums = [[lanes.splat(0.0); 4]; UNITS];
            for (unit, sums) in sums.iter_mut().enumerate().filter(|_| has_bias) {
                *sums = [lanes.splat(weights[from.len() * strides[0] + unit]); 4];
            }
            for (index, line) in from.iter().enumerate() {
                let line = &vectors::<L>(line)[first..][..together];
                for (unit, sums) in sums.iter_mut().enumerate() {
                    // SAFETY: the last weight is in bounds, as asserted.
                    let weight = lanes
                        .splat(unsafe { *weights.get_unchecked(index * strides[0] + unit * strides[1]) });
                    for at in 0..together {
                        sums[at] = lanes.multiply_add(weight, line[at], sums[at]);
                    }
                }
            }
            // Written out, since a loop that the compiler left rolled would take the sums through memory.
            macro_rules! hand_over {
                ($($place:literal)*) => {$(
                    if $place / 4 < UNITS && $place % 4 < together {
                        take(first_unit + $place / 4, first + $place % 4, sums[$place / 4 % UNITS][$place % 4]);
                    }
                )*};
            }
            hand_over!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
        }
    }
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
