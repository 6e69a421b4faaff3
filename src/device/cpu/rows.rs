//! Points as the interpreter takes them: in blocks, a coordinate at a time.

use super::simd::pieces;
use crate::device::{Cloud, Shared, SpanMut};

/// The number of points in a block.
pub const LANES: usize = 256;
pub type Lanes = [f32; LANES];

/// Up to a block of consecutive points.
#[derive(Clone, Copy, Default)]
pub struct Rows<'a> {
    pub values: &'a [f32],
    pub width: usize,
}

impl<'a> Rows<'a> {
    pub fn of(cloud: Cloud<'a>, slice: usize, first: usize, most: usize) -> Self {
        let (rows, width) = (cloud.shape.rows, cloud.shape.width);
        Self {
            values: &cloud.points.host()[(slice * rows + first) * width..][..most.min(rows - first) * width],
            width,
        }
    }

    pub fn count(self) -> usize {
        self.values.len() / self.width
    }

    /// Lanes past the last row repeat it, so that they compute nothing slow.
    pub fn column(self, index: usize, into: &mut Lanes) {
        let count = self.count();
        for (lane, row) in into.iter_mut().zip(self.values.chunks_exact(self.width)) {
            *lane = row[index];
        }
        let last = into[count - 1];
        into[count..].fill(last);
    }
}

impl<'a> Shared<'a> {
    pub(super) fn of_slice(self, slice: usize) -> &'a [f32] {
        &self.values.host()[slice * self.width..][..self.width]
    }
}

/// Calls `work` with a slice, a first row and their part of `out`, which is [slices, rows, width].
pub fn row_tasks(
    cloud: Cloud,
    width: usize,
    rows: usize,
    out: SpanMut,
    work: impl Fn(usize, usize, &mut [f32]) + Sync,
) {
    let slice_len = cloud.shape.rows * width;
    pieces(&mut out.host()[..cloud.shape.slices * slice_len], slice_len, |slice_start, out| {
        pieces(out, rows * width, |start, out| work(slice_start / slice_len, start / width, out));
    });
}
