use super::Cpu;
use super::activation::value_and_slope;
use super::lanes::{self, Loop};
use super::simd::{GRAIN, Scattered, pieces, tasks, vectorised, whole_rows};
use crate::device::{Activation, AdamState, AdamUpdate, Loss, Regression, Span, SpanMut, TrainerOps};

/// Narrow rows are taken many at a time, as one line of at most this many values, so that they fill vectors.
const LINE: usize = 512;

fn line_length(width: usize) -> usize {
    width * (LINE / width / 8 * 8).max(1)
}

/// Adds `bias` to each line of its length, and applies the activation.
#[inline(always)]
fn apply(activation: Activation, bias: &[f32], values: &mut [f32], slopes: Option<&mut [f32]>) {
    let lines = values.chunks_mut(bias.len());
    match slopes {
        Some(slopes) => {
            for (values, slopes) in lines.zip(slopes.chunks_mut(bias.len())) {
                for ((value, slope), bias) in values.iter_mut().zip(slopes).zip(bias) {
                    (*value, *slope) = value_and_slope(activation, *value + bias);
                }
            }
        }
        None => {
            for values in lines {
                for (value, bias) in values.iter_mut().zip(bias) {
                    *value = value_and_slope(activation, *value + bias).0;
                }
            }
        }
    }
}

#[inline(always)]
fn add_to(sums: &mut [f32], values: &[f32]) {
    for (sum, value) in sums.iter_mut().zip(values) {
        *sum += value;
    }
}

#[inline(always)]
fn add_rows(sums: &mut [f32], rows: &[f32]) {
    let (width, mut line) = (sums.len(), [0.0; LINE]);
    let mut rows = rows;
    if width < 32 {
        let line = &mut line[..line_length(width).min(32 * width)];
        for values in rows.chunks(line.len()) {
            add_to(line, values);
        }
        rows = line;
    }
    for row in rows.chunks_exact(width) {
        add_to(sums, row);
    }
}

impl TrainerOps for Cpu {
    fn activate(
        &self,
        activation: Activation,
        width: usize,
        bias: Option<Span>,
        values: SpanMut,
        slopes: Option<SpanMut>,
    ) {
        let (slopes, mut line) = (slopes.map(|slopes| Scattered::new(slopes.host())), [0.0; LINE]);
        let bias = match bias.map(|bias| &bias.host()[..width]) {
            None => &line,
            Some(bias) if line_length(width) == width => bias,
            Some(bias) => {
                line[..width].copy_from_slice(bias);
                let mut filled = width;
                while filled < line_length(width) {
                    line.copy_within(..filled.min(LINE - filled), filled);
                    filled *= 2;
                }
                &line[..line_length(width)]
            }
        };
        pieces(values.host(), 2 * whole_rows(width), |start, values| {
            // SAFETY: each piece takes the slopes at its own range.
            let slopes = slopes.as_ref().map(|slopes| unsafe { slopes.part(start, values.len()) });
            // Each arm is a loop with its activation inlined.
            lanes::dispatch(
                bias.len(),
                Loop(
                    #[inline(always)]
                    || match activation {
                        Activation::Identity => apply(Activation::Identity, bias, values, slopes),
                        Activation::Relu => apply(Activation::Relu, bias, values, slopes),
                        Activation::Silu => apply(Activation::Silu, bias, values, slopes),
                        Activation::Tanh => apply(Activation::Tanh, bias, values, slopes),
                    },
                ),
            );
        });
    }

    fn activate_backward(
        &self,
        width: usize,
        slopes: Option<Span>,
        gradient: SpanMut,
        bias_gradient: Option<SpanMut>,
    ) {
        let gradient = gradient.host();
        if let Some(slopes) = slopes {
            pieces(gradient, 2 * GRAIN, |start, gradient| {
                vectorised!(for (gradient, slope) in gradient.iter_mut().zip(&slopes.host()[start..]) {
                    *gradient *= slope;
                });
            });
        }
        if let Some(sums) = bias_gradient {
            let sums = &mut sums.host()[..width];
            vectorised!(add_rows(sums, gradient));
        }
    }

    fn loss(&self, loss: Loss, outputs: Span, gradient: SpanMut, total: SpanMut) {
        let outputs = outputs.host();
        let gradient = &mut gradient.host()[..outputs.len()];
        let half = outputs.len() / 2;
        let value = match loss {
            Loss::Squared { targets, scale } => vectorised!({
                for ((gradient, output), target) in gradient.iter_mut().zip(outputs).zip(targets.host()) {
                    *gradient = 2.0 * scale * (output - target);
                }
                super::simd::dot(gradient, gradient) / f64::from(4.0 * scale)
            }),
            Loss::Logistic => {
                let (mut sum, count) = (0.0, outputs.len() as f64);
                for (index, (gradient, &logit)) in gradient.iter_mut().zip(outputs).enumerate() {
                    let sign = if index < half { -1.0 } else { 1.0 };
                    let margin = sign * f64::from(logit);
                    sum += margin.max(0.0) + (-margin.abs()).exp().ln_1p();
                    *gradient = (sign / (1.0 + (-margin).exp()) / count) as f32;
                }
                sum / count
            }
            Loss::Dual { weight } => {
                let ((own, target), weight) = (outputs.split_at(half), f64::from(weight));
                let peak = f64::from(target.iter().copied().fold(f32::NEG_INFINITY, f32::max));
                let excess = |&value: &f32| ((f64::from(value) - peak) / weight).exp_m1();
                let mean_excess = target.iter().map(excess).sum::<f64>() / half as f64;
                gradient[..half].fill(-1.0 / half as f32);
                for (gradient, value) in gradient[half..].iter_mut().zip(target) {
                    *gradient = ((1.0 + excess(value)) / (1.0 + mean_excess) / half as f64) as f32;
                }
                peak + weight * mean_excess.ln_1p()
                    - own.iter().copied().map(f64::from).sum::<f64>() / half as f64
            }
        };
        total.host()[0] += value as f32;
    }

    fn regress_perceptron(&self, work: Regression, gradient: SpanMut, total: SpanMut) -> bool {
        super::perceptron::regress(work, gradient.host()).map(|loss| total.host()[0] += loss).is_some()
    }

    fn adam(&self, update: AdamUpdate, gradient: Span, state: AdamState) {
        const PIECE: usize = GRAIN / 2;
        let AdamUpdate { rate, betas: [beta1, beta2], epsilon, clip, averaging } = update;
        let shrink = clip.map_or(1.0, |(limit, square)| (limit / square.host()[0].sqrt()).min(1.0));
        let length = state.weights.len();
        let arrays = [state.weights, state.first_moments, state.second_moments]
            .map(|span| Scattered::new(span.host()));
        let average = state.average.map(|span| Scattered::new(span.host()));
        tasks(length.div_ceil(PIECE), |piece| {
            let (start, len) = (piece * PIECE, PIECE.min(length - piece * PIECE));
            // SAFETY: each task takes its own range of each array.
            let [weights, first, second] = arrays.each_ref().map(|array| unsafe { array.part(start, len) });
            // SAFETY: as above.
            let average = average.as_ref().map(|array| unsafe { array.part(start, len) });
            let gradient = &gradient.host()[start..][..len];
            vectorised!({
                for (((weight, first), second), &gradient) in
                    weights.iter_mut().zip(first).zip(second).zip(gradient)
                {
                    let gradient = shrink * gradient;
                    // Moments of an unused weight would decay into subnormal numbers, which are slow.
                    let flush = |value: f32| if value.abs() < 1e-36 { 0.0 } else { value };
                    *first = flush(beta1.mul_add(*first, (1.0 - beta1) * gradient));
                    *second = flush(beta2.mul_add(*second, (1.0 - beta2) * gradient * gradient));
                    *weight -= rate * *first / (second.sqrt() + epsilon);
                }
                if let Some(average) = average {
                    for (average, &weight) in average.iter_mut().zip(&*weights) {
                        *average = averaging.mul_add(weight - *average, *average);
                    }
                }
            });
        });
    }
}
