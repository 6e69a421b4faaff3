//! Group normalisation, an image at a time.
//!
//! The loops run over several pixels at once, with each channel's coefficients repeated, so that they
//! vectorise however few the channels are.

use crate::device::cpu::simd::{vectorised, with_scratch};
use crate::device::{GroupNorm, Span, SpanMut};
use rayon::prelude::*;

/// The length of a run of whole pixels.
fn run_length(channels: usize) -> usize {
    256usize.next_multiple_of(channels)
}

/// Lends Σ a and Σ a · b over the pixels, for each channel.
fn with_sums(channels: usize, a: &[f32], b: &[f32], work: impl FnOnce(&[f64], &[f64])) {
    let run = run_length(channels);
    with_scratch(4 * run, |memory| {
        let (sums, products) = bytemuck::cast_slice_mut::<f32, f64>(memory).split_at_mut(run);
        sums.fill(0.0);
        products.fill(0.0);
        vectorised!(for (a, b) in a.chunks(run).zip(b.chunks(run)) {
            for (((sum, product), &a), &b) in sums.iter_mut().zip(products.iter_mut()).zip(a).zip(b) {
                *sum += f64::from(a);
                *product = f64::from(a).mul_add(f64::from(b), *product);
            }
        });
        for index in (channels..run).rev() {
            sums[index - channels] += sums[index];
            products[index - channels] += products[index];
        }
        work(&sums[..channels], &products[..channels]);
    });
}

/// Cuts `memory` into runs, and fills each with one of the coefficients of every channel.
fn repeated<const N: usize>(
    memory: &mut [f32],
    channels: usize,
    coefficients: impl Fn(usize) -> [f32; N],
) -> [&[f32]; N] {
    let run = run_length(channels);
    for channel in 0..channels {
        for (index, value) in coefficients(channel).into_iter().enumerate() {
            memory[index * run + channel] = value;
        }
    }
    for values in memory.chunks_exact_mut(run).take(N) {
        (channels..run).step_by(channels).for_each(|start| values.copy_within(..channels, start));
    }
    std::array::from_fn(|index| &memory[index * run..][..run])
}

pub fn forward(norm: GroupNorm, output: SpanMut, statistics: SpanMut) {
    let GroupNorm { shape, groups, epsilon, weights, input } = norm;
    let (channels, len, weights) = (shape.width, shape.slice_len(), weights.host());
    let (members, count, run) = (channels / groups, (len / groups) as f64, run_length(channels));
    let images = input.host()[..shape.len()].par_chunks(len).zip(output.host().par_chunks_mut(len));
    images.zip(statistics.host().par_chunks_mut(2 * groups)).for_each(|((input, output), statistics)| {
        let statistics = statistics.as_chunks_mut::<2>().0;
        with_sums(channels, input, input, |sums, squares| {
            for (group, statistics) in statistics.iter_mut().enumerate() {
                let [mean, square] = [sums, squares]
                    .map(|sums| sums[group * members..][..members].iter().sum::<f64>() / count);
                let deviation = ((square - mean * mean).abs() + f64::from(epsilon)).sqrt();
                *statistics = [mean as f32, deviation.recip() as f32];
            }
        });
        with_scratch(3 * run, |memory| {
            let [means, scales, shifts] = repeated(memory, channels, |channel| {
                let [mean, inverse] = statistics[channel / members];
                [mean, inverse * weights[channel], weights[channels + channel]]
            });
            vectorised!(for (output, input) in output.chunks_mut(run).zip(input.chunks(run)) {
                let coefficients = means.iter().zip(scales).zip(shifts);
                for ((output, input), ((mean, &scale), &shift)) in
                    output.iter_mut().zip(input).zip(coefficients)
                {
                    *output = (input - mean).mul_add(scale, shift);
                }
            });
        });
    });
}

pub fn backward(norm: GroupNorm, statistics: Span, gradient: Span, into: SpanMut, by_weights: SpanMut) {
    let GroupNorm { shape, groups, weights, input, .. } = norm;
    let (channels, len, weights) = (shape.width, shape.slice_len(), weights.host());
    let (members, count, run) = (channels / groups, (len / groups) as f32, run_length(channels));
    let images = into.host()[..shape.len()].par_chunks_mut(len).enumerate();
    images.zip(by_weights.host().par_chunks_mut(2 * channels)).for_each(|((image, into), by_weights)| {
        let [input, gradient] = [input, gradient].map(|span| &span.host()[image * len..][..len]);
        let statistics = statistics.host()[2 * groups * image..].as_chunks::<2>().0;
        let (by_scale, by_shift) = by_weights.split_at_mut(channels);
        with_sums(channels, gradient, input, |sums, products| {
            for channel in 0..channels {
                let [mean, inverse] = statistics[channel / members].map(f64::from);
                by_scale[channel] = (inverse * (products[channel] - mean * sums[channel])) as f32;
                by_shift[channel] = sums[channel] as f32;
            }
        });
        with_scratch(2 * groups + 4 * run, |memory| {
            // The gradient loses its parts along the normalised input and along the constant.
            let (parts, memory) = memory.split_at_mut(2 * groups);
            let parts = parts.as_chunks_mut::<2>().0;
            for (group, parts) in parts.iter_mut().enumerate() {
                let range = group * members..(group + 1) * members;
                *parts = [&*by_scale, &*by_shift].map(|sums| {
                    range.clone().map(|channel| weights[channel] * sums[channel]).sum::<f32>() / count
                });
            }
            let [means, scales, slopes, shifts] = repeated(memory, channels, |channel| {
                let ([mean, inverse], [along, constant]) =
                    (statistics[channel / members], parts[channel / members]);
                [mean, inverse * weights[channel], -inverse * inverse * along, -inverse * constant]
            });
            vectorised!(for (index, into) in into.chunks_mut(run).enumerate() {
                let [input, gradient] =
                    [&input[index * run..][..into.len()], &gradient[index * run..][..into.len()]];
                let coefficients = means.iter().zip(scales).zip(slopes.iter().zip(shifts));
                for ((into, (input, gradient)), ((mean, &scale), (&slope, &shift))) in
                    into.iter_mut().zip(input.iter().zip(gradient)).zip(coefficients)
                {
                    *into += gradient.mul_add(scale, (input - mean).mul_add(slope, shift));
                }
            });
        });
    });
}
