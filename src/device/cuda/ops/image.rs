//! A convolution is a matrix product with its unfolded input, taken in parts that fit a bounded buffer.

use crate::base::lock;
use crate::device::cuda::Cuda;
use crate::device::cuda::launch::{Argument, Packed, WARP};
use crate::device::{
    AlgebraOps, Block, GroupNorm, ImageOps, ImageShape, LOG_VARIANCE_RANGE, MemoryOps, Pooling, Product,
    Span, SpanMut, Window,
};

impl Argument for Window {
    fn pack(&self, into: &mut Packed) {
        [self.input, self.output].pack(into);
        [self.size[0], self.size[1], self.stride, self.padding[0], self.padding[1]].pack(into);
    }
}

/// Unfolding would only copy the input.
fn is_pointwise(window: Window) -> bool {
    (window.size, window.stride, window.padding) == ([1; 2], 1, [0; 2])
        && window.input.with_channels(0) == window.output.with_channels(0)
}

/// The length of one unfolded pixel.
fn depth(window: Window) -> usize {
    window.taps() * window.input.channels
}

impl Cuda {
    /// Calls `work` with the first of some of the output's pixels, their number, and room to unfold them.
    fn in_parts(&self, window: Window, images: usize, mut work: impl FnMut(usize, usize, SpanMut)) {
        let mut held = lock(&self.unfolded.buffer);
        let buffer = match held.take().map_or_else(|| self.allocate(self.unfolded.len), Ok) {
            Ok(buffer) => held.insert(buffer),
            Err(error) => return self.defer(Err(error)),
        };
        let (pixels, most) = (images * window.output.pixels(), self.unfolded.len / depth(window));
        let each = pixels.div_ceil(pixels.div_ceil(most).max(1)).max(1);
        for first in (0..pixels).step_by(each) {
            let count = each.min(pixels - first);
            work(first, count, buffer.part_mut(0, count * depth(window)));
        }
    }

    /// As `in_parts`, with the input unfolded.
    fn unfolding(
        &self,
        window: Window,
        images: usize,
        input: Span,
        mut work: impl FnMut(usize, usize, Span),
    ) {
        let input = input.part(0, images * window.input.len());
        if is_pointwise(window) {
            return work(0, images * window.output.pixels(), input);
        }
        self.in_parts(window, images, |first, count, unfolded| {
            self.kernel("unfold").each(unfolded.len(), &[&window, &first, &input, &unfolded]);
            work(first, count, unfolded.span());
        });
    }
}

impl ImageOps for Cuda {
    fn convolve(&self, window: Window, images: usize, input: Span, weights: Span, mut output: SpanMut) {
        let channels = window.output.channels;
        self.unfolding(window, images, input, |first, count, unfolded| {
            let product = Product::of_network(count, channels, depth(window)).accumulating();
            self.matmul(product, unfolded, weights, output.part(first * channels, count * channels));
        });
    }

    fn convolve_transposed(
        &self,
        window: Window,
        images: usize,
        output: Span,
        weights: Span,
        mut input: SpanMut,
    ) {
        let (channels, pixels, len) = (window.output.channels, window.output.pixels(), window.input.len());
        let product = |count| Product::of_network(count, depth(window), channels).b_transposed();
        if is_pointwise(window) {
            return self.matmul(product(images * pixels).accumulating(), output, weights, input);
        }
        self.in_parts(window, images, |first, count, mut unfolded| {
            self.matmul(product(count), output.skip(first * channels), weights, unfolded.lend());
            let touched = first / pixels..(first + count).div_ceil(pixels);
            let input = input.part(touched.start * len, touched.len() * len);
            self.kernel("fold").each(input.len(), &[&window, &first, &count, &unfolded, &input]);
        });
    }

    fn convolution_gradient(
        &self,
        window: Window,
        images: usize,
        input: Span,
        output: Span,
        mut weights: SpanMut,
    ) {
        let channels = window.output.channels;
        self.unfolding(window, images, input, |first, count, unfolded| {
            let product = Product::of_network(depth(window), channels, count).a_transposed().accumulating();
            self.matmul(product, unfolded, output.skip(first * channels), weights.lend());
        });
    }

    fn pool(&self, pooling: Pooling, window: Window, images: usize, input: Span, output: SpanMut) {
        let input = input.part(0, images * window.input.len());
        let output = output.into_part(0, images * window.output.len());
        self.kernel("pool").each(output.len(), &[&window, &(pooling == Pooling::Maximum), &input, &output]);
    }

    fn upsample(&self, shape: ImageShape, factors: [usize; 2], input: Span, output: SpanMut) {
        let input = input.part(0, output.len().div_ceil(factors[0] * factors[1]));
        self.kernel("upsample").each(output.len(), &[&shape, &factors, &input, &output]);
    }

    fn upsample_backward(&self, shape: ImageShape, factors: [usize; 2], output: Span, input: SpanMut) {
        let output = output.part(0, input.len() * factors[0] * factors[1]);
        self.kernel("upsample_backward").each(input.len(), &[&shape, &factors, &output, &input]);
    }

    fn add_block(&self, block: Block, from: Span, to: SpanMut) {
        self.on_block("add_block", block, from, to);
    }

    fn group_norm(&self, norm: GroupNorm, output: SpanMut, statistics: SpanMut) {
        let GroupNorm { shape, groups, epsilon, weights, input } = norm;
        let (weights, input) = (weights.part(0, 2 * shape.width), input.part(0, shape.len()));
        let tasks = shape.slices * groups;
        let (output, statistics) = (output.into_part(0, shape.len()), statistics.into_part(0, 2 * tasks));
        self.kernel("group_norm")
            .tasks(tasks, &[&shape, &groups, &epsilon, &weights, &input, &output, &statistics]);
    }

    fn group_norm_backward(
        &self,
        norm: GroupNorm,
        statistics: Span,
        gradient: Span,
        input_gradient: SpanMut,
        weight_gradients: SpanMut,
    ) {
        let GroupNorm { shape, groups, weights, input, .. } = norm;
        let statistics = statistics.part(0, 2 * shape.slices * groups);
        let read = [statistics, input.part(0, shape.len()), gradient.part(0, shape.len())];
        let sums = weight_gradients.into_part(0, 2 * shape.slices * shape.width);
        let tiles = shape.slices * shape.width.div_ceil(WARP);
        self.kernel("group_norm_by_weights").tasks(tiles, &[&shape, &groups, &read, &sums]);
        let (scales, into) = (weights.part(0, shape.width), input_gradient.into_part(0, shape.len()));
        self.kernel("group_norm_by_input")
            .tasks(shape.slices * groups, &[&shape, &groups, &read, &sums, &scales, &into]);
    }

    fn softmax(&self, width: usize, input: Span, output: SpanMut) {
        let rows = output.len() / width;
        self.kernel("softmax").tasks(rows, &[&rows, &width, &input.part(0, output.len()), &output]);
    }

    fn softmax_backward(&self, width: usize, output: Span, gradient: Span, into: SpanMut) {
        let (rows, read) = (into.len() / width, [output, gradient].map(|span| span.part(0, into.len())));
        self.kernel("softmax_backward").tasks(rows, &[&rows, &width, &read, &into]);
    }

    fn draw_latents(&self, width: usize, moments: Span, noise: Span, output: SpanMut) {
        let len = output.len() / (2 * width) * width;
        let read = [moments.part(0, 2 * len), noise.part(0, len)];
        self.kernel("draw_latents").each(len, &[&width, &LOG_VARIANCE_RANGE, &read, &output]);
    }

    fn draw_latents_backward(&self, width: usize, moments: Span, noise: Span, gradient: Span, into: SpanMut) {
        let len = into.len() / (2 * width) * width;
        let read = [moments.part(0, 2 * len), noise.part(0, len), gradient.part(0, 2 * len)];
        self.kernel("draw_latents_backward").each(len, &[&width, &LOG_VARIANCE_RANGE, &read, &into]);
    }
}
