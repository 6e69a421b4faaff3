//! Anderson's acceleration: of all points that the last few moves span, move from the one whose
//! gradient, taken as linear, is smallest in the proximal update's norm.

use crate::base::Result;
use crate::base::linalg::{Mat, Spectrum};
use crate::device::{Archive, Buffer, Cloud, Damping, Device, Persist, Span, SpanMut, Stack};
use crate::solver::costs::Costs;

/// Directions of the history that are this close to dependent are rounding noise.
const CUTOFF: f64 = 1e-6;

pub struct Anderson {
    shape: Stack,
    memory: usize,
    /// Recent changes of position and of gradient. The oldest is overwritten first.
    moves: Buffer,
    changes: Buffer,
    recorded: usize,
    /// The slot that holds the move under way. It is the next to be overwritten, so that move needs no arrays of its own.
    open: usize,
    /// [memory, memory]: changeᵢ · P · changeⱼ.
    gram: Vec<f64>,
}

impl Anderson {
    pub fn new(device: &Device, shape: Stack, memory: usize) -> Result<Self> {
        let slots = || device.allocate(memory.max(1) * shape.len());
        let gram = vec![0.0; memory * memory];
        Ok(Self { shape, memory, moves: slots()?, changes: slots()?, recorded: 0, open: 0, gram })
    }

    pub fn held(&self) -> usize {
        self.recorded.min(self.memory)
    }

    pub fn forget(&mut self) {
        self.recorded = 0;
    }

    /// Keeps the paths and their gradient, just before they move.
    pub fn begin_move(&mut self, device: &Device, [paths, gradient]: [Span; 2]) {
        let len = self.shape.len();
        self.open = self.recorded % self.memory.max(1);
        device.copy(paths, self.moves.part_mut(self.open * len, len));
        device.copy(gradient, self.changes.part_mut(self.open * len, len));
    }

    /// What `begin_move` kept. After `end_move`, the move takes the place of the paths.
    pub fn kept(&self) -> [Cloud<'_>; 2] {
        let (shape, len) = (self.shape, self.shape.len());
        [&self.moves, &self.changes].map(|slots| Cloud { shape, points: slots.part(self.open * len, len) })
    }

    pub fn end_move(&mut self, device: &Device, paths: Span) {
        let len = self.shape.len();
        device.axpby(1.0, paths, -1.0, self.moves.part_mut(self.open * len, len));
    }

    /// Remembers the move that has ended, with the gradient after it. Returns the slots that are new, for `measure`.
    pub fn record(&mut self, device: &Device, gradient: Span) -> std::ops::Range<usize> {
        let (Some(slot), len) = (self.recorded.checked_rem(self.memory), self.shape.len()) else {
            return 0..0;
        };
        device.axpby(1.0, gradient, -1.0, self.changes.part_mut(self.open * len, len));
        // The history was forgotten during the move, and begins again in its first slot.
        for slots in [&mut self.moves, &mut self.changes].into_iter().filter(|_| slot < self.open) {
            let (first, open) = slots.span_mut().split(self.open * len);
            device.copy(open.span().part(0, len), first);
        }
        self.recorded += 1;
        slot..slot + 1
    }

    /// Takes one slot's products with all, in the norm of this damping.
    pub fn measure(
        &mut self,
        costs: &Costs,
        slot: usize,
        damping: Damping,
        mut scratch: SpanMut,
    ) -> Result<()> {
        let change = Cloud { shape: self.shape, points: self.changes.span().skip(slot * self.shape.len()) };
        costs.dynamics.precondition(damping, change, scratch.lend());
        for (other, product) in
            costs.ensemble.dots(self.changes.span(), scratch.span(), self.held())?.into_iter().enumerate()
        {
            self.gram[slot * self.memory + other] = -product;
            self.gram[other * self.memory + slot] = -product;
        }
        Ok(())
    }

    /// Turns `out`, the plain move from this gradient, into the accelerated one.
    pub fn accelerate(
        &self,
        costs: &Costs,
        gradient: Span,
        damping: Damping,
        [mut scratch, mut out]: [SpanMut; 2],
    ) -> Result<()> {
        let (device, held) = (&costs.ensemble.device, self.held());
        let right = costs.ensemble.dots(self.changes.span(), out.span(), held)?;
        let scale: Vec<f64> =
            (0..held).map(|i| self.gram[i * self.memory + i].max(1e-300).sqrt().recip()).collect();
        let normalised =
            Mat::from_fn(held, held, |i, j| self.gram[i * self.memory + j] * scale[i] * scale[j]);
        let inverse = Spectrum::of(&normalised)?.map(|value| value / (value * value + CUTOFF * CUTOFF));
        let weight =
            |i: usize| scale[i] * (0..held).map(|j| inverse[(i, j)] * scale[j] * right[j]).sum::<f64>();
        let weights: Vec<f32> = (0..held).map(|i| weight(i) as f32).collect();
        device.copy(gradient, scratch.lend());
        device.add_combination(&weights, self.changes.span(), scratch.lend());
        costs.dynamics.precondition(damping, Cloud { shape: self.shape, points: scratch.span() }, out.lend());
        device.add_combination(&weights, self.moves.span(), out);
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
            self.gram.resize(self.memory * self.memory, 0.0);
        }
        Ok(())
    }
}
