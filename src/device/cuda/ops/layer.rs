//! Layers with their activations fused in. A normalisation works out its slopes again, and so keeps no notes.

use super::convolution::Finish;
use crate::device::cuda::Cuda;
use crate::device::cuda::launch::{Argument, ColumnCut, Packed};
use crate::device::{Activation, ConvolutionLayer, GroupNorm, LayerOps, Span, SpanMut};

/// As in `kernels/norm.cu`.
struct Norm<'a> {
    of: GroupNorm<'a>,
    cut: ColumnCut,
    activation: Activation,
    statistics: Span<'a>,
}

impl<'a> Norm<'a> {
    fn new(of: GroupNorm<'a>, activation: Activation, statistics: Span<'a>) -> Self {
        let statistics = statistics.part(0, 2 * of.shape.slices * of.groups);
        Self { of, cut: ColumnCut::new(of.shape), activation, statistics }
    }

    fn tasks(&self) -> usize {
        self.of.shape.slices * self.cut.tasks_per_slice()
    }

    /// The room for two sums in f64 of each column of each part.
    fn partials(&self) -> usize {
        4 * self.of.shape.slices * self.cut.parts * self.of.shape.width
    }
}

impl Argument for Norm<'_> {
    fn pack(&self, into: &mut Packed) {
        let GroupNorm { shape, groups, weights, input, .. } = self.of;
        let arrays = [weights.part(0, 2 * shape.width), input.part(0, shape.len()), self.statistics];
        let fields: [&dyn Argument; 5] = [&shape, &groups, &self.cut, &self.activation, &arrays];
        fields.iter().for_each(|field| field.pack(into));
    }
}

impl Cuda {
    /// `gradients` are the input's and the weights'.
    pub(super) fn normalise_backward(
        &self,
        of: GroupNorm,
        activation: Activation,
        [statistics, gradient]: [Span; 2],
        gradients: [SpanMut; 2],
    ) {
        let (norm, shape, [into, by_weights]) = (Norm::new(of, activation, statistics), of.shape, gradients);
        let (gradient, into) = (gradient.part(0, shape.len()), into.into_part(0, shape.len()));
        let (groups, by_weights) =
            (shape.slices * of.groups, by_weights.into_part(0, 2 * shape.slices * shape.width));
        self.with_room([norm.partials(), 2 * groups], |[partials, means]| {
            self.kernel("norm_sums").tasks(norm.tasks(), &[&norm, &gradient, &partials]);
            self.kernel("norm_by_weights").each(groups, &[&norm, &partials, &by_weights, &means]);
            self.kernel("norm_by_input").tasks(norm.tasks(), &[&norm, &gradient, &means, &into]);
        });
    }
}

impl LayerOps for Cuda {
    fn convolution_layer(
        &self,
        layer: ConvolutionLayer,
        from: Span,
        values: SpanMut,
        slopes: Option<SpanMut>,
    ) {
        let ConvolutionLayer { window, transposed, images, weights, bias, activation } = layer;
        let finish = Finish { activation, bias: Some(bias), slopes, values };
        self.convolve_into(window, transposed, images, [from, weights], finish);
    }

    fn norm_layer(
        &self,
        of: GroupNorm,
        activation: Activation,
        output: SpanMut,
        statistics: SpanMut,
        _: Option<SpanMut>,
    ) {
        let (norm, output) =
            (Norm::new(of, activation, statistics.span()), output.into_part(0, of.shape.len()));
        self.with_room([norm.partials()], |[partials]| {
            self.kernel("norm_sums").tasks(norm.tasks(), &[&norm, &None::<Span>, &partials]);
            self.kernel("norm_statistics")
                .each(of.shape.slices * of.groups, &[&norm, &partials, &of.epsilon]);
            self.kernel("norm_apply").tasks(norm.tasks(), &[&norm, &output]);
        });
    }

    fn norm_layer_backward(
        &self,
        of: GroupNorm,
        activation: Activation,
        [statistics, _]: [Span; 2],
        gradient: SpanMut,
        into: SpanMut,
        by_weights: SpanMut,
    ) {
        self.normalise_backward(of, activation, [statistics, gradient.span()], [into, by_weights]);
    }
}
