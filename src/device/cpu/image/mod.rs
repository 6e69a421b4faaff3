mod convolution;
mod norm;
mod tile;
mod winograd;

use super::Cpu;
use super::simd::{dot, pieces, vectorised, whole_rows};
use crate::device::{
    Block, GroupNorm, ImageOps, ImageShape, LOG_VARIANCE_RANGE, Pooling, Span, SpanMut, Window,
};
use crate::formula::fast;

/// Calls `work` with the index and the values of each row of `out`.
fn each_row(out: &mut [f32], width: usize, work: impl Fn(usize, &mut [f32]) + Sync) {
    pieces(out, whole_rows(width), |start, piece| {
        vectorised!(for (row, values) in (start / width..).zip(piece.chunks_exact_mut(width)) {
            work(row, values);
        });
    });
}

#[inline(always)]
fn add(to: &mut [f32], from: &[f32]) {
    to.iter_mut().zip(from).for_each(|(to, from)| *to += from);
}

/// Unlike `f32::max`, it passes NaN on.
#[inline(always)]
fn larger(a: f32, b: f32) -> f32 {
    if b > a || b.is_nan() { b } else { a }
}

impl ImageOps for Cpu {
    fn convolve(&self, window: Window, images: usize, input: Span, weights: Span, output: SpanMut) {
        let apply = if winograd::is_quicker(window) { winograd::apply } else { convolution::apply };
        apply(window, false, images, input.host(), weights.host(), output.host());
    }

    fn convolve_transposed(
        &self,
        window: Window,
        images: usize,
        output: Span,
        weights: Span,
        input: SpanMut,
    ) {
        let apply = if winograd::is_quicker(window) { winograd::apply } else { convolution::apply };
        apply(window, true, images, output.host(), weights.host(), input.host());
    }

    fn convolution_gradient(
        &self,
        window: Window,
        images: usize,
        input: Span,
        output: Span,
        weights: SpanMut,
    ) {
        let add =
            if winograd::is_quicker(window) { winograd::add_gradient } else { convolution::add_gradient };
        add(window, images, input.host(), output.host(), weights.host());
    }

    fn pool(&self, pooling: Pooling, window: Window, images: usize, input: Span, output: SpanMut) {
        let Window { input: from, output: to, size, stride, padding } = window;
        let covered = |axis: usize, at: usize, len: usize| {
            (at * stride).saturating_sub(padding[axis])..len.min(at * stride + size[axis] - padding[axis])
        };
        each_row(&mut output.host()[..images * to.len()], to.channels, |pixel, out| {
            let image = &input.host()[pixel / to.pixels() * from.len()..];
            let rows = covered(0, pixel / to.width % to.height, from.height);
            let columns = covered(1, pixel % to.width, from.width);
            let share = 1.0 / (rows.len() * columns.len()) as f32;
            out.fill(if pooling == Pooling::Mean { 0.0 } else { f32::NEG_INFINITY });
            for source in rows.flat_map(|y| columns.clone().map(move |x| y * from.width + x)) {
                let pairs = out.iter_mut().zip(&image[source * from.channels..]);
                match pooling {
                    Pooling::Mean => pairs.for_each(|(out, value)| *out += share * value),
                    Pooling::Maximum => pairs.for_each(|(out, &value)| *out = larger(*out, value)),
                }
            }
        });
    }

    fn upsample(&self, shape: ImageShape, [down, across]: [usize; 2], input: Span, output: SpanMut) {
        let (channels, line) = (shape.channels, shape.width * shape.channels);
        each_row(output.host(), across * line, |row, out| {
            let pixels = input.host()[row / down * line..].chunks_exact(channels);
            for (copies, pixel) in out.chunks_exact_mut(across * channels).zip(pixels) {
                copies.chunks_exact_mut(channels).for_each(|copy| copy.copy_from_slice(pixel));
            }
        });
    }

    fn upsample_backward(&self, shape: ImageShape, [down, across]: [usize; 2], output: Span, input: SpanMut) {
        let (channels, line) = (shape.channels, shape.width * shape.channels);
        each_row(input.host(), line, |row, into| {
            for copies in output.host()[row * down * across * line..].chunks_exact(across * line).take(down) {
                let pixels = into.chunks_exact_mut(channels);
                for (pixel, copies) in pixels.zip(copies.chunks_exact(across * channels)) {
                    copies.chunks_exact(channels).for_each(|copy| add(pixel, copy));
                }
            }
        });
    }

    fn add_block(&self, block: Block, from: Span, to: SpanMut) {
        let (from, to) = (from.host(), to.host());
        vectorised!(for row in 0..block.rows {
            let from = &from[row * block.from_stride..][..block.width];
            add(&mut to[row * block.to_stride..][..block.width], from);
        });
    }

    fn group_norm(&self, norm: GroupNorm, output: SpanMut, statistics: SpanMut) {
        norm::forward(norm, output, statistics);
    }

    fn group_norm_backward(
        &self,
        norm: GroupNorm,
        statistics: Span,
        gradient: Span,
        input_gradient: SpanMut,
        weight_gradients: SpanMut,
    ) {
        norm::backward(norm, statistics, gradient, input_gradient, weight_gradients);
    }

    fn softmax(&self, width: usize, input: Span, output: SpanMut) {
        each_row(output.host(), width, |row, out| {
            let input = &input.host()[row * width..][..width];
            let peak = input.iter().copied().fold(f32::NEG_INFINITY, f32::max);
            vectorised!(for (out, value) in out.iter_mut().zip(input) {
                *out = fast::exp(value - peak);
            });
            let share = out.iter().copied().map(f64::from).sum::<f64>().recip() as f32;
            out.iter_mut().for_each(|out| *out *= share);
        });
    }

    fn softmax_backward(&self, width: usize, output: Span, gradient: Span, input_gradient: SpanMut) {
        each_row(input_gradient.host(), width, |row, into| {
            let [output, gradient] = [output, gradient].map(|span| &span.host()[row * width..][..width]);
            let mean = vectorised!(dot(output, gradient)) as f32;
            for ((into, output), gradient) in into.iter_mut().zip(output).zip(gradient) {
                *into += output * (gradient - mean);
            }
        });
    }

    fn draw_latents(&self, width: usize, moments: Span, noise: Span, output: SpanMut) {
        let [low, high] = LOG_VARIANCE_RANGE;
        each_row(output.host(), 2 * width, |row, out| {
            let (moments, noise) = (&moments.host()[2 * width * row..], &noise.host()[width * row..]);
            for index in 0..width {
                let (mean, log_variance) = (moments[index], moments[width + index].clamp(low, high));
                let deviation = (0.5 * log_variance).exp();
                out[index] = mean + deviation * noise[index];
                out[width + index] = 0.5 * (mean * mean + deviation * deviation - 1.0 - log_variance);
            }
        });
    }

    fn draw_latents_backward(&self, width: usize, moments: Span, noise: Span, gradient: Span, into: SpanMut) {
        let [low, high] = LOG_VARIANCE_RANGE;
        each_row(into.host(), 2 * width, |row, into| {
            let [moments, gradient] = [moments, gradient].map(|span| &span.host()[2 * width * row..]);
            for (index, noise) in noise.host()[width * row..][..width].iter().enumerate() {
                let (by_draw, by_divergence) = (gradient[index], gradient[width + index]);
                into[index] += by_draw + by_divergence * moments[index];
                if (low..=high).contains(&moments[width + index]) {
                    let deviation = (0.5 * moments[width + index]).exp();
                    into[width + index] +=
                        0.5 * (by_draw * deviation * noise + by_divergence * (deviation * deviation - 1.0));
                }
            }
        });
    }
}

impl crate::device::LayerOps for Cpu {}
