//! 3 × 3 convolutions by Winograd's method (Lavin and Gray, 2016): 36 products for 4 × 4 pixels, in place of 144.
//!
//! The weights are transformed a block at a time, just before their use, so that their larger form stays in the cache.

mod lines;
mod tiles;
mod transforms;

use crate::device::cpu::lanes::{self, Lanes, WithLanes};
use crate::device::cpu::simd::{Scattered, tasks, with_scratch};
use crate::device::{ImageShape, Window};
use lines::{BLOCK, Line, add_to, channels, load, multiply};
use tiles::{PLANES, Planes, SIDE, Tiles};
use transforms::{Evaluate, POINTS, Weigh};

/// The tiles whose planes are computed together.
const RUN: usize = 64;
/// Of a block of the weights.
const WEIGHTS: Planes = Planes { rows: BLOCK };

/// It does not depend on the number of images, so that neither do an image's bits.
pub fn is_quicker(window: Window) -> bool {
    let Window { input, output, size, stride, padding } = window;
    let is_full = |shape: ImageShape| {
        shape.channels >= BLOCK
            && 3 * shape.pixels() >= 2 * SIDE * SIDE * counts(shape).iter().product::<usize>()
    };
    size == [3, 3]
        && stride == 1
        && padding.iter().all(|&each| each <= 2)
        && is_full(input)
        && is_full(output)
}

fn counts(shape: ImageShape) -> [usize; 2] {
    [shape.height, shape.width].map(|side| side.div_ceil(SIDE))
}

/// The number of runs, and each run's tiles of the source and of the results.
fn runs(
    images: usize,
    [source, result]: [ImageShape; 2],
    margin: [usize; 2],
) -> (usize, impl Fn(usize) -> [Tiles; 2]) {
    let counts = counts(result);
    let all = images * counts[0] * counts[1];
    let run = move |index: usize| {
        let (first, planes) = (index * RUN, Planes { rows: RUN.min(all - index * RUN) });
        [(source, margin), (result, [0; 2])].map(|(shape, margin)| Tiles {
            first,
            planes,
            counts,
            shape,
            margin,
        })
    };
    (all.div_ceil(RUN), run)
}

/// Adds the convolution of `from`, or its transpose, to `to`.
pub fn apply(window: Window, transposed: bool, images: usize, from: &[f32], weights: &[f32], to: &mut [f32]) {
    let (shapes, margin) = match transposed {
        true => ([window.output, window.input], window.padding.map(|padding| 2 - padding)),
        false => ([window.input, window.output], window.padding),
    };
    let ((count, run), to) = (runs(images, shapes, margin), &Scattered::new(to));
    tasks(count, |index| {
        let tiles @ [source, result] = run(index);
        with_scratch(source.len(), |planes| {
            source.transform::<POINTS, Weigh>(from, planes);
            let planes = planes.as_chunks().0;
            tasks(result.blocks(), |block| {
                with_scratch((result.planes.lines() + WEIGHTS.lines() + 9 * BLOCK) * BLOCK, |memory| {
                    let memory = memory.as_chunks_mut().0;
                    lanes::dispatch(
                        BLOCK,
                        Application { tiles, transposed, block, planes, weights, to, memory },
                    );
                });
            });
        });
    });
}

/// One block of channels of a run's results.
struct Application<'a> {
    tiles: [Tiles; 2],
    transposed: bool,
    block: usize,
    planes: &'a [Line],
    weights: &'a [f32],
    to: &'a Scattered<'a>,
    memory: &'a mut [Line],
}

impl WithLanes for Application<'_> {
    #[inline(always)]
    fn with<L: Lanes>(self, lanes: L) {
        let Self { tiles: [source, result], transposed, block, planes, weights, to, memory } = self;
        let (sums, rest) = memory.split_at_mut(result.planes.lines());
        let (factors, taps) = rest.split_at_mut(WEIGHTS.lines());
        let ([depth, width], taps) =
            ([source, result].map(|tiles| tiles.shape.channels), taps.as_chunks_mut::<BLOCK>().0);
        let columns = channels(block, width);
        for (index, planes) in planes.chunks_exact(source.planes.lines()).enumerate() {
            let rows = channels(index, depth);
            for (tap, weights) in weights.chunks_exact(depth * width).take(9).enumerate() {
                if transposed {
                    let corner = &weights[columns.start * depth + rows.start..];
                    turn(corner, depth, columns.len(), &mut taps[8 - tap][..rows.len()]);
                    continue;
                }
                for (line, row) in taps[tap].iter_mut().zip(rows.clone()) {
                    load(line, &weights[row * width..][columns.clone()]);
                }
            }
            for (row, _) in rows.clone().enumerate() {
                let square = std::array::from_fn(|y| std::array::from_fn(|x| &taps[3 * y + x][row]));
                WEIGHTS.put::<L, 3, Evaluate<3>>(lanes, square, row, factors);
            }
            for plane in 0..PLANES {
                let sides =
                    [&planes[source.planes.plane(plane)], &factors[WEIGHTS.plane(plane)][..rows.len()]];
                multiply::<L, false>(
                    lanes,
                    sides,
                    columns.len(),
                    index > 0,
                    &mut sums[result.planes.plane(plane)],
                );
            }
        }
        // SAFETY: this block of these tiles belongs to this task alone.
        unsafe { result.add_results(lanes, sums, block, to) };
    }
}

/// Fills `lines` with the columns of `count` rows that lie `stride` apart. Four at a time make a quarter as many stores.
#[inline(always)]
fn turn(values: &[f32], stride: usize, count: usize, lines: &mut [Line]) {
    let len = lines.len();
    for first in (0..BLOCK / 4).map(|quarter| 4 * quarter) {
        let [a, b, c, d] =
            [0, 1, 2, 3].map(|offset| &values[(first + offset).min(count - 1) * stride..][..len]);
        for (at, line) in lines.iter_mut().enumerate() {
            line[first..first + 4].copy_from_slice(&[a[at], b[at], c[at], d[at]]);
        }
    }
}

pub fn add_gradient(window: Window, images: usize, input: &[f32], output: &[f32], weights: &mut [f32]) {
    let ((count, run), weights) =
        (runs(images, [window.input, window.output], window.padding), &Scattered::new(weights));
    for tiles @ [source, result] in (0..count).map(run) {
        with_scratch(source.len() + result.len(), |memory| {
            let (inputs, outputs) = memory.split_at_mut(source.len());
            rayon::join(
                || source.transform::<POINTS, Weigh>(input, inputs),
                || result.transform::<SIDE, Evaluate<SIDE>>(output, outputs),
            );
            tasks(source.blocks() * result.blocks(), |task| {
                let (blocks, each) =
                    ([task / result.blocks(), task % result.blocks()], source.planes.lines());
                let planes = [(&*inputs, blocks[0]), (&*outputs, blocks[1])]
                    .map(|(all, block)| &all.as_chunks().0[block * each..][..each]);
                with_scratch(WEIGHTS.lines() * BLOCK, |sums| {
                    lanes::dispatch(
                        BLOCK,
                        Gradient { tiles, blocks, planes, weights, sums: sums.as_chunks_mut().0 },
                    );
                });
            });
        });
    }
}

/// One run's part in the gradient of one block of the weights.
struct Gradient<'a> {
    tiles: [Tiles; 2],
    blocks: [usize; 2],
    planes: [&'a [Line]; 2],
    weights: &'a Scattered<'a>,
    sums: &'a mut [Line],
}

impl WithLanes for Gradient<'_> {
    #[inline(always)]
    fn with<L: Lanes>(self, lanes: L) {
        let Self { tiles, blocks, planes, weights, sums } = self;
        let [depth, width] = tiles.map(|tiles| tiles.shape.channels);
        let (rows, columns, mut taps) =
            (channels(blocks[0], depth), channels(blocks[1], width), [[[0.0; BLOCK]; 3]; 3]);
        for plane in 0..PLANES {
            let sides = planes.map(|planes| &planes[tiles[0].planes.plane(plane)]);
            multiply::<L, true>(
                lanes,
                sides,
                columns.len(),
                false,
                &mut sums[WEIGHTS.plane(plane)][..rows.len()],
            );
        }
        for (index, row) in rows.enumerate() {
            WEIGHTS.collect(lanes, sums, index, &mut taps);
            for (tap, line) in taps.as_flattened().iter().enumerate() {
                // SAFETY: this block of the weights belongs to this task alone.
                add_to(
                    unsafe { weights.part((tap * depth + row) * width + columns.start, columns.len()) },
                    line,
                );
            }
        }
    }
}
