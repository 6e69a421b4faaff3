//! Convolutions as matrix products. `kernels/convolution.cu` and `kernels/winograd.cu` stage their operands.
//!
//! A convolution joins three matrices: its input's side [rows, depth], its weights [depth, width], and its output's side
//! [rows, width]. Each of the three operations stages two of them and multiplies. A 3 × 3 window takes Winograd's
//! F(2 × 2, 3 × 3), with a row for each tile of 2 × 2 pixels and sixteen such products. Other windows are unfolded.
//! Staging pads the channels, so every product is aligned whatever the network's widths.

use crate::device::cuda::blas::Factors;
use crate::device::cuda::launch::{Argument, Packed, address};
use crate::device::cuda::{Cuda, Precision};
use crate::device::{Activation, Product, Span, SpanMut, TrainerOps, Window};

/// 16 bytes in bf16.
const CHANNEL_MULTIPLE: usize = 8;
/// A product gives a multiprocessor a tile of about this side.
const PRODUCT_TILE: usize = 128;

/// What becomes of a convolution's sums. Without a bias they are added to `values`.
pub struct Finish<'a> {
    pub activation: Activation,
    pub bias: Option<Span<'a>>,
    pub slopes: Option<SpanMut<'a>>,
    pub values: SpanMut<'a>,
}

impl<'a> Finish<'a> {
    pub fn adding_to(values: SpanMut<'a>) -> Self {
        Self { activation: Activation::Identity, bias: None, slopes: None, values }
    }

    fn part(&mut self, start: usize, len: usize) -> Finish<'_> {
        let (slopes, values) =
            (self.slopes.as_mut().map(|all| all.part(start, len)), self.values.part(start, len));
        Finish { activation: self.activation, bias: self.bias, slopes, values }
    }
}

impl Argument for Finish<'_> {
    fn pack(&self, into: &mut Packed) {
        let fields: [&dyn Argument; 4] = [&self.activation, &self.bias, &self.slopes, &self.values];
        fields.iter().for_each(|field| field.pack(into));
    }
}

/// Where a kernel puts an operand, two channels at a time.
struct Staged<'a> {
    pairs: usize,
    is_half: bool,
    values: Span<'a>,
}

impl Argument for Staged<'_> {
    fn pack(&self, into: &mut Packed) {
        [self.pairs, self.is_half.into()].pack(into);
        self.values.pack(into);
    }
}

#[derive(Clone, Copy)]
struct Plan {
    window: Window,
    is_winograd: bool,
    /// The channels of the input and of the output, padded.
    padded: [usize; 2],
    /// The number of products, and their sizes for one image.
    planes: usize,
    rows: usize,
    depth: usize,
}

impl Plan {
    fn of(window: Window) -> Self {
        let Window { input, output, .. } = window;
        let padded = [input, output].map(|side| side.channels.next_multiple_of(CHANNEL_MULTIPLE));
        let is_winograd = keeps_size(window) && (window.size, window.padding) == ([3; 2], [1; 2]);
        let (planes, rows, depth) = match is_winograd {
            true => (16, input.height.div_ceil(2) * input.width.div_ceil(2), padded[0]),
            false => (1, output.pixels(), window.taps() * padded[0]),
        };
        Self { window, is_winograd, padded, planes, rows, depth }
    }

    fn weights(self) -> usize {
        self.planes * self.depth * self.padded[1]
    }

    /// The values of the input's side and of the output's.
    fn sides(self, images: usize) -> [usize; 2] {
        [self.depth, self.padded[1]].map(|columns| self.planes * images * self.rows * columns)
    }

    /// The most images of one part, when they are shared out evenly.
    fn images_at_once(self, images: usize, budget: usize) -> usize {
        let most = (budget / self.sides(1).iter().sum::<usize>()).max(1);
        images.div_ceil(images.div_ceil(most).max(1)).max(1)
    }
}

fn keeps_size(window: Window) -> bool {
    window.stride == 1 && window.input.with_channels(0) == window.output.with_channels(0)
}

/// The arrays are then the product's operands as they stand.
fn is_pointwise(window: Window) -> bool {
    keeps_size(window) && (window.size, window.padding) == ([1; 2], [0; 2])
}

impl Cuda {
    fn staged<'a>(&self, channels: usize, values: &'a SpanMut) -> Staged<'a> {
        Staged {
            pairs: channels / 2,
            is_half: self.image_precision == Precision::Bf16,
            values: values.span(),
        }
    }

    fn multiply_staged(&self, product: Product, matrices: [&SpanMut; 3]) {
        let factors = match self.image_precision {
            Precision::Bf16 => Factors::StoredAsBf16,
            precision => Factors::Single(precision),
        };
        self.defer(self.blas.multiply(product, factors, matrices.map(|matrix| address(matrix.span()))));
    }

    /// A dense layer is a convolution of one pixel, and keeps the precision of other dense layers.
    fn multiply_pointwise(&self, window: Window, product: Product, [a, b, c]: [Span; 3]) {
        let precision = if window.input.pixels() > 1 { self.image_precision } else { self.precision };
        let Product { m, n, k, .. } = product;
        let matrices = [a.part(0, m * k), b.part(0, k * n), c.part(0, m * n)];
        self.defer(self.blas.multiply(product, Factors::Single(precision), matrices.map(address)));
    }

    fn stage_weights(&self, plan: Plan, is_flipped: bool, weights: Span, into: &SpanMut) {
        let (Window { input, output, .. }, to) = (plan.window, self.staged(plan.padded[1], into));
        let (len, weights) = (plan.depth * to.pairs, weights.part(0, plan.window.weight_count()));
        match plan.is_winograd {
            true => self
                .kernel("winograd_weights")
                .each(len, &[&[input.channels, output.channels, is_flipped.into()], &to, &weights]),
            false => self
                .kernel("stage")
                .each(len, &[&[input.channels, plan.padded[0], output.channels], &to, &weights]),
        }
    }

    fn stage_input(&self, plan: Plan, images: usize, input: Span, into: &SpanMut) {
        let to = self.staged(plan.padded[0], into);
        match (plan.is_winograd, images * plan.rows * to.pairs) {
            (true, len) => self.kernel("winograd_input").each(len, &[&plan.window.input, &to, &input]),
            (false, len) => self.kernel("unfold").each(len, &[&plan.window, &to, &input]),
        }
    }

    /// `transform` is the kernel that Winograd's method needs.
    fn stage_output(&self, plan: Plan, transform: &str, images: usize, output: Span, into: &SpanMut) {
        let (shape, to) = (plan.window.output, self.staged(plan.padded[1], into));
        match (plan.is_winograd, images * plan.rows * to.pairs) {
            (true, len) => self.kernel(transform).each(len, &[&shape, &to, &output]),
            (false, len) => self.kernel("stage").each(len, &[&[1, 1, shape.channels], &to, &output]),
        }
    }

    /// From the window's input to its output, or `transposed` the other way.
    pub(super) fn convolve_into(
        &self,
        window: Window,
        transposed: bool,
        images: usize,
        [from, weights]: [Span; 2],
        mut finish: Finish,
    ) {
        let [source, result] =
            if transposed { [window.output, window.input] } else { [window.input, window.output] };
        if is_pointwise(window) {
            let product = Product::new(images * source.pixels(), result.channels, source.channels);
            let product = Product { transpose_b: transposed, beta: finish.bias.is_none().into(), ..product };
            self.multiply_pointwise(window, product, [from, weights, finish.values.span()]);
            if finish.bias.is_some() {
                self.activate(finish.activation, result.channels, finish.bias, finish.values, finish.slopes);
            }
            return;
        }
        let plan = Plan::of(window);
        let at_once = plan.images_at_once(images, self.room.budget);
        let ([inputs, outputs], padded) = (plan.sides(at_once), plan.padded[usize::from(!transposed)]);
        self.with_room([inputs, plan.weights(), outputs], |[inputs, staged, outputs]| {
            // Winograd's transposed convolution is a plain one with the window turned round.
            self.stage_weights(plan, transposed, weights, &staged);
            for first in (0..images).step_by(at_once) {
                let count = at_once.min(images - first);
                let (from, rows) = (from.part(first * source.len(), count * source.len()), count * plan.rows);
                let product = |n, k| Product { batch: plan.planes, ..Product::new(rows, n, k) };
                let sums = if transposed {
                    self.stage_output(plan, "winograd_input", count, from, &outputs);
                    self.multiply_staged(
                        product(plan.depth, plan.padded[1]).b_transposed(),
                        [&outputs, &staged, &inputs],
                    );
                    &inputs
                } else {
                    self.stage_input(plan, count, from, &inputs);
                    self.multiply_staged(product(plan.padded[1], plan.depth), [&inputs, &staged, &outputs]);
                    &outputs
                };
                let (finish, len) =
                    (finish.part(first * result.len(), count * result.len()), count * result.len());
                match (plan.is_winograd, transposed) {
                    (true, _) => self
                        .kernel("winograd_output")
                        .each(rows * result.channels, &[&result, &padded, sums, &finish]),
                    (false, true) => self.kernel("fold").each(len, &[&window, &padded, sums, &finish]),
                    (false, false) => {
                        self.kernel("unstage").each(len, &[&[1, 1, result.channels, padded], sums, &finish])
                    }
                }
            }
        });
    }

    pub(super) fn add_weight_gradient(
        &self,
        window: Window,
        images: usize,
        [input, output]: [Span; 2],
        weights: SpanMut,
    ) {
        let (channels, len) = ([window.input.channels, window.output.channels], window.weight_count());
        if is_pointwise(window) {
            let product = Product::new(channels[0], channels[1], images * window.input.pixels());
            return self.multiply_pointwise(
                window,
                product.a_transposed().accumulating(),
                [input, output, weights.span()],
            );
        }
        let (plan, weights) = (Plan::of(window), Finish::adding_to(weights.into_part(0, len)));
        let at_once = plan.images_at_once(images, self.room.budget);
        // Few channels make few tiles of a very long sum. So that is cut, to give every multiprocessor work.
        let tiles = plan.planes * plan.depth.div_ceil(PRODUCT_TILE) * plan.padded[1].div_ceil(PRODUCT_TILE);
        let most_cuts = if plan.is_winograd { (256 / tiles).max(1) } else { 1 };
        let [inputs, outputs] = plan.sides(at_once);
        self.with_room([inputs, most_cuts * plan.weights(), outputs], |[inputs, sums, outputs]| {
            for first in (0..images).step_by(at_once) {
                let (count, rows) = (at_once.min(images - first), at_once.min(images - first) * plan.rows);
                let cuts =
                    (1..=most_cuts.min(rows / 32)).rfind(|cuts| rows.is_multiple_of(*cuts)).unwrap_or(1);
                let [input, output] = [(input, window.input.len()), (output, window.output.len())]
                    .map(|(all, each)| all.part(first * each, count * each));
                self.stage_input(plan, count, input, &inputs);
                self.stage_output(plan, "winograd_gradient", count, output, &outputs);
                let product = Product::new(plan.depth, plan.padded[1], rows / cuts).a_transposed();
                self.multiply_staged(
                    Product { batch: plan.planes * cuts, ..product },
                    [&inputs, &outputs, &sums],
                );
                let sizes = [channels[0], plan.padded[0], channels[1], plan.padded[1]];
                match plan.is_winograd {
                    true => self
                        .kernel("winograd_weight_gradient")
                        .each(len / 9, &[&sizes, &cuts, &sums, &weights.values]),
                    false => self.kernel("unstage").each(len, &[&sizes, &sums, &weights]),
                }
            }
        });
    }
}
