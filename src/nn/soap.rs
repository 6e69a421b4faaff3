//! SOAP (Vyas et al., 2024): Adam in the eigenbases of each weight matrix's gradients, G Gᵀ and Gᵀ G.
//!
//! Small networks that must be accurate are badly conditioned, and learn several times faster this way.
//! The bases are computed on the host, so they change only when the caller asks, between epochs.

use super::{Adam, Parameter};
use crate::base::Result;
use crate::base::linalg::{Mat, Spectrum, row_major};
use crate::device::{AdamUpdate, Archive, Buffer, Device, Persist, Product, Span, SpanMut};

/// A matrix with a longer side than this gets plain Adam, since its rotations would cost more than they save.
const LONGEST_SIDE: usize = 520;
/// The updates between two that add to the statistics.
const SAMPLE_EVERY: usize = 4;

pub struct Soap {
    device: Device,
    matrices: Vec<Matrix>,
    rotated: Buffer,
    change: Buffer,
    scratch: Buffer,
    /// The weight of all the gradients in the statistics.
    samples: f64,
}

/// A layer's weight, with its bias as one more row.
struct Matrix {
    offset: usize,
    sides: [Side; 2],
}

struct Side {
    size: usize,
    statistics: Buffer,
    basis: Buffer,
}

impl Soap {
    pub fn new(device: &Device, parameters: &[Parameter]) -> Result<Self> {
        let side = |size: usize| -> Result<Side> {
            let basis = device.buffer_from(&row_major(&Mat::identity(size, size)))?;
            Ok(Side { size, statistics: device.allocate(size * size)?, basis })
        };
        let (mut matrices, mut offset, mut largest) = (Vec::new(), 0, 0);
        for (index, parameter) in parameters.iter().enumerate() {
            if let [rows, columns] = parameter.shape[..] {
                let rows =
                    rows + usize::from(parameters.get(index + 1).is_some_and(|next| next.shape == [columns]));
                if rows.max(columns) <= LONGEST_SIDE {
                    matrices.push(Matrix { offset, sides: [side(rows)?, side(columns)?] });
                    largest = largest.max(rows * columns);
                }
            }
            offset += parameter.len();
        }
        let (rotated, change, scratch) =
            (device.allocate(offset)?, device.allocate(offset)?, device.allocate(largest)?);
        Ok(Self { device: device.clone(), matrices, rotated, change, scratch, samples: 0.0 })
    }

    /// The change of the weights.
    pub fn change(&mut self, adam: &mut Adam, settings: AdamUpdate, gradient: Span) -> Span<'_> {
        let (device, is_sampled) = (&self.device, adam.updates.is_multiple_of(SAMPLE_EVERY));
        self.samples += f64::from(is_sampled);
        device.copy(gradient, self.rotated.span_mut());
        for matrix in &mut self.matrices {
            if is_sampled {
                matrix.sample(device, gradient);
            }
            matrix.rotate(device, true, self.rotated.span_mut(), self.scratch.span_mut());
        }
        device.fill(0.0, self.change.span_mut());
        adam.apply(settings, self.rotated.span(), 0, self.change.span_mut(), None);
        for matrix in &self.matrices {
            matrix.rotate(device, false, self.change.span_mut(), self.scratch.span_mut());
        }
        self.change.span()
    }

    /// Takes new bases from the gradients so far, and restarts Adam's moments in them.
    pub fn refresh(&mut self, adam: &mut Adam) -> Result<()> {
        if self.samples == 0.0 {
            return Ok(());
        }
        for Matrix { offset, sides } in &mut self.matrices {
            let [left, right] = sides.each_mut().map(|side| side.refresh(&self.device));
            let (left, right) = (left?, right?);
            // If the gradient's covariance were the product of the two sides', these would be its variances.
            let scale = (left.iter().sum::<f64>() * self.samples).max(1e-300).recip();
            let variances: Vec<f32> =
                left.iter().flat_map(|a| right.iter().map(move |b| (a * b * scale) as f32)).collect();
            adam.restart(*offset, &variances);
        }
        self.samples /= 2.0;
        Ok(())
    }
}

impl Matrix {
    fn sample(&mut self, device: &Device, gradient: Span) {
        let ([left, right], own) = (&mut self.sides, gradient.skip(self.offset));
        let outer = Product::new(left.size, left.size, right.size).b_transposed();
        let inner = Product::new(right.size, right.size, left.size).a_transposed();
        device.matmul(outer.accumulating(), own, own, left.statistics.span_mut());
        device.matmul(inner.accumulating(), own, own, right.statistics.span_mut());
    }

    /// Turns its own part of `values` into the bases, or out of them.
    fn rotate(&self, device: &Device, is_inward: bool, values: SpanMut, mut scratch: SpanMut) {
        let [left, right] = &self.sides;
        let own = values.into_part(self.offset, left.size * right.size);
        let first = Product { transpose_a: is_inward, ..Product::new(left.size, right.size, left.size) };
        let second = Product { transpose_b: !is_inward, ..Product::new(left.size, right.size, right.size) };
        device.matmul(first, left.basis.span(), own.span(), scratch.lend());
        device.matmul(second, scratch.span(), right.basis.span(), own);
    }
}

impl Side {
    /// Returns the eigenvalues, and halves the weight of the past.
    fn refresh(&mut self, device: &Device) -> Result<Vec<f64>> {
        let statistics = device.to_vec(self.statistics.span())?;
        let entry = |i: usize, j: usize| f64::from(statistics[i * self.size + j]);
        let spectrum = Spectrum::of(&Mat::from_fn(self.size, self.size, entry))?;
        device.upload(&row_major(&spectrum.vectors), self.basis.span_mut());
        device.scale_and_shift(0.5, 0.0, self.statistics.span_mut());
        // Smaller eigenvalues than this are the rounding of f32.
        let least = 1e-7 * spectrum.values[self.size - 1];
        Ok(spectrum.values.into_iter().map(|value| value.max(least)).collect())
    }
}

impl Persist for Soap {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        for (index, side) in self.matrices.iter_mut().flat_map(|matrix| &mut matrix.sides).enumerate() {
            archive.buffer(&format!("{prefix}.statistics.{index}"), &mut side.statistics)?;
            archive.buffer(&format!("{prefix}.basis.{index}"), &mut side.basis)?;
        }
        archive.number(&format!("{prefix}.samples"), &mut self.samples)
    }
}
