//! Adam (Kingma and Ba, 2015), for weights and for particles, and schedules for its rate.

use crate::base::Result;
use crate::device::{AdamState, AdamUpdate, Archive, Buffer, Device, Persist, Span, SpanMut};

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Schedule {
    Constant,
    /// A short linear rise, then half a cosine down to nothing.
    Cosine,
}

impl Schedule {
    /// The share of the full rate when `progress` of the training, from 0 to 1, is done.
    pub fn factor(self, progress: f64) -> f64 {
        const RISE: f64 = 0.02;
        match self {
            Self::Constant => 1.0,
            Self::Cosine => {
                (0.05 + progress / RISE).min(0.5 + 0.5 * (std::f64::consts::PI * progress.min(1.0)).cos())
            }
        }
    }
}

pub struct Adam {
    device: Device,
    betas: [f64; 2],
    first_moments: Buffer,
    second_moments: Buffer,
    pub updates: usize,
}

impl Adam {
    pub fn new(device: &Device, len: usize, betas: [f64; 2]) -> Result<Self> {
        let (first_moments, second_moments) = (device.allocate(len)?, device.allocate(len)?);
        Ok(Self { device: device.clone(), betas, first_moments, second_moments, updates: 0 })
    }

    pub fn reset(&mut self) {
        self.device.fill(0.0, self.first_moments.span_mut());
        self.device.fill(0.0, self.second_moments.span_mut());
        self.updates = 0;
    }

    /// Starts the moments from `offset` on afresh, with these expected squares of the gradient.
    pub fn restart(&mut self, offset: usize, squares: &[f32]) {
        self.device.fill(0.0, self.first_moments.part_mut(offset, squares.len()));
        let mut second_moments = self.second_moments.part_mut(offset, squares.len());
        self.device.upload(squares, second_moments.lend());
        let bias = 1.0 - self.betas[1].powf(self.updates as f64) as f32;
        self.device.scale_and_shift(bias, 0.0, second_moments);
    }

    /// The settings of update number `count`, from 1, without clipping or averaging.
    pub fn update(&self, rate: f64, count: usize) -> AdamUpdate<'static> {
        let [first, second] = self.betas.map(|beta| 1.0 - beta.powf(count as f64));
        AdamUpdate {
            rate: (rate * second.sqrt() / first) as f32,
            betas: self.betas.map(|beta| beta as f32),
            epsilon: (1e-8 * second.sqrt()) as f32,
            clip: None,
            averaging: 0.0,
        }
    }

    /// Updates `weights`, whose moments lie from `offset` on.
    pub fn apply(
        &mut self,
        update: AdamUpdate,
        gradient: Span,
        offset: usize,
        weights: SpanMut,
        average: Option<SpanMut>,
    ) {
        let first_moments = self.first_moments.part_mut(offset, weights.len());
        let second_moments = self.second_moments.part_mut(offset, weights.len());
        self.device.adam(update, gradient, AdamState { weights, first_moments, second_moments, average });
        self.updates += 1;
    }
}

impl Persist for Adam {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.buffer(&format!("{prefix}.first_moments"), &mut self.first_moments)?;
        archive.buffer(&format!("{prefix}.second_moments"), &mut self.second_moments)?;
        archive.count(&format!("{prefix}.updates"), &mut self.updates)
    }
}
