use super::convolution::Finish;
use crate::device::cuda::Cuda;
use crate::device::cuda::launch::{Argument, Packed};
use crate::device::{
    Activation, Block, GroupNorm, ImageOps, ImageShape, LOG_VARIANCE_RANGE, LayerOps, Pooling, Span, SpanMut,
    Window,
};

impl Argument for Window {
    fn pack(&self, into: &mut Packed) {
        [self.input, self.output].pack(into);
        [self.size[0], self.size[1], self.stride, self.padding[0], self.padding[1]].pack(into);
    }
}

impl ImageOps for Cuda {
    fn convolve(&self, window: Window, images: usize, input: Span, weights: Span, output: SpanMut) {
        self.convolve_into(window, false, images, [input, weights], Finish::adding_to(output));
    }

    fn convolve_transposed(
        &self,
        window: Window,
        images: usize,
        output: Span,
        weights: Span,
        input: SpanMut,
    ) {
        self.convolve_into(window, true, images, [output, weights], Finish::adding_to(input));
    }

    fn convolution_gradient(
        &self,
        window: Window,
        images: usize,
        input: Span,
        output: Span,
        weights: SpanMut,
    ) {
        self.add_weight_gradient(window, images, [input, output], weights);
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
        self.norm_layer(norm, Activation::Identity, output, statistics, None);
    }

    fn group_norm_backward(
        &self,
        norm: GroupNorm,
        statistics: Span,
        gradient: Span,
        into: SpanMut,
        by_weights: SpanMut,
    ) {
        self.normalise_backward(norm, Activation::Identity, [statistics, gradient], [into, by_weights]);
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
