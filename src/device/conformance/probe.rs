//! Arrays for a case to work on, and the comparison of what it finds with the truth.

use crate::base::{Result, failed};
use crate::device::random::Key;
use crate::device::{Backend, Buffer, Span, SpanMut, Stack};
use std::cell::Cell;
use std::ops::Deref;

/// The values kept on each side of an array. The odd count also takes the array off every alignment.
const MARGIN: usize = 3;
/// Aligned arrays get other kernels from cuBLAS.
const ALIGNED_MARGIN: usize = 64;
/// What the margins hold: a NaN, so that reading one shows too.
const GUARD: u32 = 0x7fc0_beef;

/// The tolerance of a few roundings in f32.
pub const ROUNDING: f64 = 1e-6;

/// Lengths around a warp and a block, and one that takes several tasks on every device.
pub const LENGTHS: [usize; 5] = [0, 1, 31, 257, 70_001];

/// Shapes with one row, rows around a warp and a block, and widths around a warp.
pub fn stacks() -> [Stack; 6] {
    [(2, 1, 1), (3, 300, 1), (4, 257, 3), (6, 33, 31), (21, 9, 100), (2, 4501, 2)]
        .map(|(slices, rows, width)| Stack { slices, rows, width })
}

pub struct Probe<'a> {
    pub device: &'a dyn Backend,
    pub network_epsilon: f64,
    margin: Cell<usize>,
    key: Cell<Key>,
    worst: Cell<f64>,
}

/// An array on the device. It dereferences to the values that it was made with.
pub struct Sample {
    buffer: Buffer,
    margin: usize,
    original: Vec<f64>,
}

impl Sample {
    pub fn span(&self) -> Span<'_> {
        self.buffer.part(self.margin, self.original.len())
    }

    pub fn span_mut(&mut self) -> SpanMut<'_> {
        self.buffer.part_mut(self.margin, self.original.len())
    }
}

impl Deref for Sample {
    type Target = [f64];

    fn deref(&self) -> &[f64] {
        &self.original
    }
}

impl<'a> Probe<'a> {
    pub fn new(device: &'a dyn Backend, case: &str, network_epsilon: f64) -> Self {
        Self {
            device,
            network_epsilon,
            margin: Cell::new(MARGIN),
            key: Cell::new(Key::new(0).purpose(case)),
            worst: Cell::new(0.0),
        }
    }

    pub fn worst(&self) -> f64 {
        self.worst.get()
    }

    /// Later arrays start on a boundary of 256 bytes.
    pub fn align(&self) {
        self.margin.set(ALIGNED_MARGIN);
    }

    /// A key that no earlier call gave.
    pub fn key(&self) -> Key {
        self.key.replace(self.key.get().child(1)).child(2)
    }

    pub fn exactly(&self, values: impl IntoIterator<Item = f32>) -> Result<Sample> {
        let (values, margin) =
            (values.into_iter().collect::<Vec<_>>(), vec![f32::from_bits(GUARD); self.margin.get()]);
        let buffer = self.device.buffer_from(&[&margin[..], &values[..], &margin[..]].concat())?;
        Ok(Sample { buffer, margin: margin.len(), original: values.into_iter().map(f64::from).collect() })
    }

    /// A function of each index and of a normal draw.
    pub fn shaped(&self, len: usize, shape: impl Fn(usize, f32) -> f32) -> Result<Sample> {
        let key = self.key();
        let draws = (0..).flat_map(|block| key.normals(block)).take(len);
        self.exactly(draws.enumerate().map(|(index, draw)| shape(index, draw)))
    }

    pub fn normal(&self, len: usize) -> Result<Sample> {
        self.shaped(len, |_, draw| draw)
    }

    /// NaN throughout: an output that has to be written without being read.
    pub fn blank(&self, len: usize) -> Result<Sample> {
        self.exactly(vec![f32::NAN; len])
    }

    /// The array's present values, provided that its margins are untouched.
    pub fn read(&self, sample: &Sample, what: &str) -> Result<Vec<f64>> {
        let all = self.device.to_vec(sample.buffer.span())?;
        let (before, rest) = all.split_at(sample.margin);
        let (values, after) = rest.split_at(sample.len());
        if before.iter().chain(after).any(|value| value.to_bits() != GUARD) {
            return Err(failed!("{what}: a value beyond the array's end was written"));
        }
        Ok(values.iter().copied().map(f64::from).collect())
    }

    /// Each value must be within `tolerance` of its truth, relative to the largest truth. Where the
    /// truth is not finite it must be the same, and NaN anywhere else fails.
    pub fn expect(
        &self,
        sample: &Sample,
        tolerance: f64,
        what: &str,
        truth: impl IntoIterator<Item = f64>,
    ) -> Result<()> {
        self.compare(&self.read(sample, what)?, tolerance, what, truth)
    }

    /// The same for values that have been read.
    pub fn compare(
        &self,
        found: &[f64],
        tolerance: f64,
        what: &str,
        truth: impl IntoIterator<Item = f64>,
    ) -> Result<()> {
        let truth: Vec<f64> = truth.into_iter().collect();
        assert_eq!(found.len(), truth.len(), "{what}: the reference has another length");
        let finite = truth.iter().filter(|value| value.is_finite());
        let allowed = tolerance * finite.fold(0.0, |largest: f64, value| largest.max(value.abs()));
        for (index, (&found, &truth)) in found.iter().zip(&truth).enumerate() {
            if found == truth || (found.is_nan() && truth.is_nan()) {
                continue;
            }
            let share = (found - truth).abs() / allowed;
            if share.is_nan() || share > 1.0 {
                return Err(failed!("{what}: value {index} is {found}, not {truth} to within {allowed:.1e}"));
            }
            self.worst.set(self.worst.get().max(share));
        }
        Ok(())
    }
}

/// The places of one row's values, over all slices.
pub fn places_of_row(shape: Stack, row: usize) -> impl Iterator<Item = usize> + Clone {
    let starts = (0..shape.slices).map(move |slice| slice * shape.slice_len() + row * shape.width);
    starts.flat_map(move |start| start..start + shape.width)
}
