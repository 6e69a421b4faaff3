//! Anderson's acceleration: of all points that the last few steps span, step from the one whose
//! gradient, taken as linear, is smallest in the proximal step's norm.

use crate::base::Result;
use crate::base::linalg::{Mat, Spectrum};
use crate::device::{Archive, Buffer, Damping, Device, Persist, Span, SpanMut, Stack};

/// Directions of the history that are this close to dependent are rounding noise.
const CUTOFF: f64 = 1e-6;

pub struct Anderson {
    device: Device,
    shape: Stack,
    memory: usize,
    /// The changes of position and of gradient in recent steps. The oldest is overwritten first.
    moves: Buffer,
    changes: Buffer,
    recorded: usize,
    /// [memory, memory]: changeᵢ · P · changeⱼ.
    gram: Vec<f64>,
    sums: Buffer,
}

impl Anderson {
    pub fn new(device: &Device, shape: Stack, memory: usize) -> Result<Self> {
        Ok(Self {
            device: device.clone(),
            shape,
            memory,
            moves: device.allocate(memory * shape.len())?,
            changes: device.allocate(memory * shape.len())?,
            recorded: 0,
            gram: vec![0.0; memory * memory],
            sums: device.allocate(memory)?,
        })
    }

    pub fn held(&self) -> usize {
        self.recorded.min(self.memory)
    }

    pub fn forget(&mut self) {
        self.recorded = 0;
    }

    pub fn record(&mut self, moved: Span, change: Span, damping: Damping, scratch: SpanMut) -> Result<()> {
        if self.memory == 0 {
            return Ok(());
        }
        let (slot, len) = (self.recorded % self.memory, self.shape.len());
        self.device.copy(moved, self.moves.part_mut(slot * len, len));
        self.device.copy(change, self.changes.part_mut(slot * len, len));
        self.recorded += 1;
        self.measure(slot, damping, scratch)
    }

    /// The norm has changed with the damping.
    pub fn remeasure(&mut self, damping: Damping, mut scratch: SpanMut) -> Result<()> {
        (0..self.held()).try_for_each(|slot| self.measure(slot, damping, scratch.lend()))
    }

    fn measure(&mut self, slot: usize, damping: Damping, mut scratch: SpanMut) -> Result<()> {
        let len = self.shape.len();
        self.device.kinetic_direction(
            self.shape,
            damping,
            self.changes.part(slot * len, len),
            scratch.lend(),
        );
        for (other, product) in self.against_changes(scratch.span())?.into_iter().enumerate() {
            self.gram[slot * self.memory + other] = product;
            self.gram[other * self.memory + slot] = product;
        }
        Ok(())
    }

    /// −changeᵢ · direction for each step held.
    fn against_changes(&mut self, direction: Span) -> Result<Vec<f64>> {
        let held = self.held();
        self.device.dots(self.changes.span(), direction, self.sums.part_mut(0, held));
        Ok(self.device.to_vec(self.sums.part(0, held))?.into_iter().map(|sum| -f64::from(sum)).collect())
    }

    /// Writes the accelerated step, given the gradient and the plain step from it.
    pub fn step(
        &mut self,
        gradient: Span,
        plain: Span,
        damping: Damping,
        mut scratch: SpanMut,
        mut out: SpanMut,
    ) -> Result<()> {
        let (held, right) = (self.held(), self.against_changes(plain)?);
        let scale: Vec<f64> =
            (0..held).map(|i| self.gram[i * self.memory + i].max(1e-300).sqrt().recip()).collect();
        let normalised =
            Mat::from_fn(held, held, |i, j| self.gram[i * self.memory + j] * scale[i] * scale[j]);
        let inverse = Spectrum::of(&normalised)?.map(|value| value / (value * value + CUTOFF * CUTOFF));
        let weight =
            |i: usize| -scale[i] * (0..held).map(|j| inverse[(i, j)] * scale[j] * right[j]).sum::<f64>();
        let weights: Vec<f32> = (0..held).map(|i| weight(i) as f32).collect();
        self.device.copy(gradient, scratch.lend());
        self.device.add_combination(&weights, self.changes.span(), scratch.lend());
        self.device.kinetic_direction(self.shape, damping, scratch.span(), out.lend());
        self.device.add_combination(&weights, self.moves.span(), out);
        Ok(())
    }
}

impl Persist for Anderson {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.count(&format!("{prefix}.recorded"), &mut self.recorded)?;
        // Between epochs the history is empty, and it is most of a checkpoint's size.
        if self.recorded > 0 {
            archive.buffer(&format!("{prefix}.moves"), &mut self.moves)?;
            archive.buffer(&format!("{prefix}.changes"), &mut self.changes)?;
            archive.numbers(&format!("{prefix}.gram"), &mut self.gram)?;
        }
        Ok(())
    }
}
