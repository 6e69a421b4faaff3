//! A batch of images as tiles of 4 × 4 pixels, and their values at Winograd's points.

use super::lines::{BLOCK, Line, add_to, channels, load, vectors, vectors_mut};
use super::transforms::{Collect, POINTS, Transform};
use crate::device::ImageShape;
use crate::device::cpu::lanes::{self, Lanes, WithLanes};
use crate::device::cpu::simd::{Scattered, pieces};
use std::marker::PhantomData;
use std::ops::Range;

pub const SIDE: usize = 4;
pub const PLANES: usize = POINTS * POINTS;

/// [PLANES, rows] lines. Each plane has one line to spare, so that the planes do not collide in the cache.
#[derive(Clone, Copy)]
pub struct Planes {
    pub rows: usize,
}

impl Planes {
    pub fn lines(self) -> usize {
        PLANES * (self.rows + 1)
    }

    #[inline(always)]
    pub fn plane(self, plane: usize) -> Range<usize> {
        plane * (self.rows + 1)..plane * (self.rows + 1) + self.rows
    }

    /// Transforms a square of lines into one row of all planes.
    #[inline(always)]
    pub fn put<L: Lanes, const FROM: usize, T: Transform<FROM, POINTS>>(
        self,
        lanes: L,
        square: [[&Line; FROM]; FROM],
        row: usize,
        planes: &mut [Line],
    ) {
        for at in 0..BLOCK / L::COUNT {
            T::of_square(
                lanes,
                #[inline(always)]
                |y, x| vectors::<L>(square[y][x])[at],
                #[inline(always)]
                |y, x, value| {
                    vectors_mut::<L>(&mut planes[self.plane(y * POINTS + x).start + row])[at] = value
                },
            );
        }
    }

    #[inline(always)]
    pub fn collect<L: Lanes, const TO: usize>(
        self,
        lanes: L,
        planes: &[Line],
        row: usize,
        square: &mut [[Line; TO]; TO],
    ) {
        for at in 0..BLOCK / L::COUNT {
            Collect::<TO>::of_square(
                lanes,
                #[inline(always)]
                |y, x| vectors::<L>(&planes[self.plane(y * POINTS + x).start + row])[at],
                #[inline(always)]
                |y, x, value| vectors_mut::<L>(&mut square[y][x])[at] = value,
            );
        }
    }
}

/// A run of the tiles that cover a convolution's results, as they lie in images of `shape`.
#[derive(Clone, Copy)]
pub struct Tiles {
    pub first: usize,
    pub planes: Planes,
    /// Of one image, down and across.
    pub counts: [usize; 2],
    pub shape: ImageShape,
    /// How far above and to the left of its results a tile begins.
    pub margin: [usize; 2],
}

impl Tiles {
    pub fn blocks(self) -> usize {
        self.shape.channels.div_ceil(BLOCK)
    }

    /// The values that `transform` writes.
    pub fn len(self) -> usize {
        self.blocks() * self.planes.lines() * BLOCK
    }

    /// Writes the planes of each block of channels.
    pub fn transform<const FROM: usize, T: Transform<FROM, POINTS>>(self, images: &[f32], out: &mut [f32]) {
        let each = self.planes.lines() * BLOCK;
        pieces(out, each, |start, out| {
            let (block, out) = (start / each, out.as_chunks_mut().0);
            lanes::dispatch(
                BLOCK,
                Block::<FROM, T> { tiles: self, images, block, out, transform: PhantomData },
            );
        });
    }

    /// Adds the results that `planes` hold to a block of channels.
    ///
    /// # Safety
    /// No other thread may use those channels of these tiles.
    #[inline(always)]
    pub unsafe fn add_results<L: Lanes>(self, lanes: L, planes: &[Line], block: usize, images: &Scattered) {
        let (own, mut square) = (channels(block, self.shape.channels), [[[0.0; BLOCK]; SIDE]; SIDE]);
        for row in 0..self.planes.rows {
            self.planes.collect(lanes, planes, row, &mut square);
            let starts = self.starts::<SIDE>(row);
            for (line, start) in square.as_flattened().iter().zip(starts.as_flattened()) {
                if let Some(start) = start {
                    // SAFETY: the caller vouches for it.
                    add_to(unsafe { images.part(start + own.start, own.len()) }, line);
                }
            }
        }
    }

    /// Where each pixel of a tile begins, if it lies in its image.
    #[inline(always)]
    fn starts<const SIZE: usize>(self, row: usize) -> [[Option<usize>; SIZE]; SIZE] {
        let ([down, across], tile, ImageShape { height, width, channels }) =
            (self.counts, self.first + row, self.shape);
        let (image, corner) = (tile / (down * across), [tile / across % down * SIDE, tile % across * SIDE]);
        let along = |axis: usize, at: usize, end: usize| {
            (corner[axis] + at).checked_sub(self.margin[axis]).filter(|&at| at < end)
        };
        std::array::from_fn(|y| {
            std::array::from_fn(|x| {
                Some(((image * height + along(0, y, height)?) * width + along(1, x, width)?) * channels)
            })
        })
    }
}

struct Block<'a, const FROM: usize, T> {
    tiles: Tiles,
    images: &'a [f32],
    block: usize,
    out: &'a mut [Line],
    transform: PhantomData<T>,
}

impl<const FROM: usize, T: Transform<FROM, POINTS>> WithLanes for Block<'_, FROM, T> {
    #[inline(always)]
    fn with<L: Lanes>(self, lanes: L) {
        let Self { tiles, images, block, out, .. } = self;
        let (own, mut square) = (channels(block, tiles.shape.channels), [[[0.0; BLOCK]; FROM]; FROM]);
        for row in 0..tiles.planes.rows {
            for (line, start) in
                square.as_flattened_mut().iter_mut().zip(tiles.starts::<FROM>(row).as_flattened())
            {
                match start {
                    Some(start) => load(line, &images[start + own.start..start + own.end]),
                    None => *line = [0.0; BLOCK],
                }
            }
            tiles.planes.put::<L, FROM, T>(lanes, square.each_ref().map(<[Line; FROM]>::each_ref), row, out);
        }
    }
}
