//! Convolutions as one matrix product for each tap, over just the pairs of pixels that the tap joins.
//!
//! The pixels are read where they lie. Nothing is unfolded, and nothing is multiplied by padding or by the
//! zeros that a transposed convolution would insert.

use super::tile::{Panels, ROWS, Rows, WIDEST_PANEL};
use crate::device::Window;
use crate::device::cpu::lanes::{self, Lanes, WithLanes};
use crate::device::cpu::simd::{Scattered, tasks, with_scratch};
use std::ops::Range;

/// The most rows and columns of a packed matrix, which stays in the second-level cache.
const DEPTH: usize = 288;
const COLUMNS: usize = 192;
const PACKED: usize = DEPTH * (COLUMNS + WIDEST_PANEL);
/// The pixels that one task takes, to repay its packing of the weights.
const TASK_PIXELS: usize = 2048;
/// The input channels whose weights' gradient one task takes.
const TASK_CHANNELS: usize = 88 * ROWS;

/// The rows of one product, which stay in the second-level cache while the panels pass.
const PRODUCT_ROWS: usize = 16 * ROWS;
/// With more channels than this, neighbouring pixels are far enough apart to collide in the cache.
const NEARBY_CHANNELS: usize = 80;

/// Equal parts of 0..len.
#[derive(Clone, Copy)]
struct Parts {
    len: usize,
    each: usize,
}

impl Parts {
    /// Parts of at most `most`, which begin at multiples of `unit`.
    fn new(len: usize, most: usize, unit: usize) -> Self {
        Self { len, each: len.div_ceil(len.div_ceil(most).max(1)).next_multiple_of(unit).max(1) }
    }

    fn count(self) -> usize {
        self.len.div_ceil(self.each)
    }

    fn get(self, index: usize) -> Range<usize> {
        index * self.each..self.len.min((index + 1) * self.each)
    }
}

/// The starts, in the input and in the output, of each pair of pixels that one tap joins.
struct Pairs {
    /// For images, rows and columns: the position, the count, and the steps in the input and the output.
    at: [usize; 3],
    counts: [usize; 3],
    steps: [[usize; 2]; 3],
    origin: [usize; 2],
}

impl Pairs {
    #[inline(always)]
    fn new(window: Window, tap: usize, images: Range<usize>) -> Self {
        let Window { input, output, size, stride, padding } = window;
        // Along an axis: the first output that the tap joins to an input, that input, and their number.
        let along = |tap: usize, padding: usize, inputs: usize, outputs: usize| {
            let first = padding.saturating_sub(tap).div_ceil(stride);
            let end = (inputs + padding).saturating_sub(tap).div_ceil(stride).min(outputs);
            (first, first * stride + tap - padding, end.saturating_sub(first))
        };
        let (y, input_y, rows) = along(tap / size[1], padding[0], input.height, output.height);
        let (x, input_x, columns) = along(tap % size[1], padding[1], input.width, output.width);
        Self {
            at: [0; 3],
            counts: [if rows * columns == 0 { 0 } else { images.len() }, rows, columns],
            steps: [
                [input.len(), output.len()],
                [stride * input.width * input.channels, output.width * output.channels],
                [stride * input.channels, output.channels],
            ],
            origin: [
                images.start * input.len() + (input_y * input.width + input_x) * input.channels,
                images.start * output.len() + (y * output.width + x) * output.channels,
            ],
        }
    }

    /// Writes the next pairs, and returns how many there were.
    #[inline(always)]
    fn fill(&mut self, inputs: &mut [usize], outputs: &mut [usize]) -> usize {
        let (mut filled, [by_image, by_row, by_column]) = (0, self.steps);
        while filled < inputs.len() && self.at[0] < self.counts[0] {
            let [image, row, column] = self.at;
            let start = |side: usize| self.origin[side] + image * by_image[side] + row * by_row[side];
            let (input, output) = (start(0), start(1));
            let end = self.counts[2].min(column + inputs.len() - filled);
            for column in column..end {
                inputs[filled] = input + column * by_column[0];
                outputs[filled] = output + column * by_column[1];
                filled += 1;
            }
            self.at = match (end == self.counts[2], row + 1 == self.counts[1]) {
                (false, _) => [image, row, end],
                (true, false) => [image, row + 1, 0],
                (true, true) => [image + 1, 0, 0],
            };
        }
        filled
    }
}

/// Adds the convolution of `from`, or its transpose, to `to`.
pub fn apply(window: Window, transposed: bool, images: usize, from: &[f32], weights: &[f32], to: &mut [f32]) {
    let channels = if transposed { window.input.channels } else { window.output.channels };
    let columns = Parts::new(channels, COLUMNS, WIDEST_PANEL);
    let images = Parts::new(images, TASK_PIXELS.div_ceil(window.output.pixels()), 1);
    let to = &Scattered::new(to);
    tasks(images.count() * columns.count(), |task| {
        let (images, columns) = (images.get(task / columns.count()), columns.get(task % columns.count()));
        with_scratch(PACKED, |memory| {
            let task = Application { window, transposed, images, columns, from, weights, to, memory };
            lanes::dispatch(task.columns.len(), task);
        });
    });
}

/// One task of `apply`: some channels of some images of the result.
struct Application<'a> {
    window: Window,
    transposed: bool,
    images: Range<usize>,
    columns: Range<usize>,
    from: &'a [f32],
    weights: &'a [f32],
    to: &'a Scattered<'a>,
    memory: &'a mut [f32],
}

impl WithLanes for Application<'_> {
    #[inline(always)]
    fn with<L: Lanes>(self, lanes: L) {
        let Self { window, transposed, images, columns, from, weights, to, memory } = self;
        let (inputs, outputs) = (window.input.channels, window.output.channels);
        let depths = Parts::new(if transposed { outputs } else { inputs }, DEPTH, 1);
        let offsets: [usize; DEPTH] = std::array::from_fn(|index| index);
        let [mut in_input, mut in_output] = [[0; PRODUCT_ROWS]; 2];
        for (tap, weights) in weights[..window.weight_count()].chunks_exact(inputs * outputs).enumerate() {
            for depth in (0..depths.count()).map(|index| depths.get(index)) {
                let size = [depth.len(), columns.len()];
                let panels = if transposed {
                    let corner = columns.start * outputs + depth.start;
                    Panels::of_columns::<L>(memory, size, &weights[corner..], outputs)
                } else {
                    let corner = depth.start * outputs + columns.start;
                    Panels::of_rows::<L>(memory, size, weights, |row| corner + row * outputs)
                };
                let (values, offsets) = (&from[depth.start..], &offsets[..depth.len()]);
                let mut pairs = Pairs::new(window, tap, images.clone());
                while let count @ 1.. = pairs.fill(&mut in_input, &mut in_output) {
                    let sides = (&in_input[..count], &in_output[..count]);
                    let (starts, targets) = if transposed { (sides.1, sides.0) } else { sides };
                    let rows = Rows { values, starts, offsets, targets };
                    // SAFETY: these columns of these images belong to this task alone.
                    unsafe { panels.add_product(lanes, rows, to, columns.start) };
                }
            }
        }
    }
}

pub fn add_gradient(window: Window, images: usize, input: &[f32], output: &[f32], weights: &mut [f32]) {
    let rows = Parts::new(window.input.channels, TASK_CHANNELS, ROWS);
    let columns = Parts::new(window.output.channels, COLUMNS, WIDEST_PANEL);
    let (per_tap, weights) = (rows.count() * columns.count(), &Scattered::new(weights));
    tasks(window.taps() * per_tap, |task| {
        let (tap, block) = (task / per_tap, task % per_tap);
        let (rows, columns) = (rows.get(block / columns.count()), columns.get(block % columns.count()));
        with_scratch(PACKED + DEPTH * TASK_CHANNELS, |memory| {
            let task = Gradient { window, tap, images, rows, columns, input, output, weights, memory };
            lanes::dispatch(task.columns.len(), task);
        });
    });
}

/// One task of `add_gradient`: a block of one tap's weights.
struct Gradient<'a> {
    window: Window,
    tap: usize,
    images: usize,
    rows: Range<usize>,
    columns: Range<usize>,
    input: &'a [f32],
    output: &'a [f32],
    weights: &'a Scattered<'a>,
    memory: &'a mut [f32],
}

impl WithLanes for Gradient<'_> {
    #[inline(always)]
    fn with<L: Lanes>(self, lanes: L) {
        let Self { window, tap, images, rows, columns, input, output, weights, memory } = self;
        let (right, left) = memory.split_at_mut(PACKED);
        let (channels, top) = (window.input.channels, tap * window.input.channels + rows.start);
        let is_gathered = channels > NEARBY_CHANNELS;
        let starts: [usize; TASK_CHANNELS] =
            std::array::from_fn(|row| if is_gathered { row / ROWS * ROWS * DEPTH + row % ROWS } else { row });
        let targets: [usize; TASK_CHANNELS] = std::array::from_fn(|row| (top + row) * window.output.channels);
        let (input, mut pairs) = (&input[rows.start..], Pairs::new(window, tap, 0..images));
        let [mut in_input, mut in_output] = [[0; DEPTH]; 2];
        while let depth @ 1.. = pairs.fill(&mut in_input, &mut in_output) {
            let size = [depth, columns.len()];
            let panels = Panels::of_rows::<L>(right, size, output, |row| in_output[row] + columns.start);
            if is_gathered {
                gather(input, rows.len(), &mut in_input[..depth], left);
            }
            let (values, offsets) = (if is_gathered { &*left } else { input }, &in_input[..depth]);
            let (starts, targets) = (&starts[..rows.len()], &targets[..rows.len()]);
            for (starts, targets) in starts.chunks(PRODUCT_ROWS).zip(targets.chunks(PRODUCT_ROWS)) {
                let rows = Rows { values, starts, offsets, targets };
                // SAFETY: this block of this tap's weights belongs to this task alone.
                unsafe { panels.add_product(lanes, rows, weights, columns.start) };
            }
        }
    }
}

/// Copies the channels of `pixels` to [tiles, DEPTH, ROWS], and moves the pixels' starts to the first tile.
#[inline(always)]
fn gather(input: &[f32], channels: usize, pixels: &mut [usize], to: &mut [f32]) {
    let to = to.as_chunks_mut::<ROWS>().0;
    for (pixel, start) in pixels.iter_mut().enumerate() {
        let (whole, rest) = input[*start..][..channels].as_chunks::<ROWS>();
        for (tile, channels) in whole.iter().enumerate() {
            to[tile * DEPTH + pixel] = *channels;
        }
        if !rest.is_empty() {
            to[whole.len() * DEPTH + pixel][..rest.len()].copy_from_slice(rest);
        }
        *start = pixel * ROWS;
    }
}
