//! A network h(z, t) that corrects a density of whitened points z. It is a classifier between the particles and draws
//! of that density, which are the same particles with their coordinates shuffled.

use super::columns::shuffled;
use crate::base::linalg::log_mean_exp;
use crate::base::{Result, lock};
use crate::device::random::Key;
use crate::device::{Activation, Block, Buffer, Cloud, Device, Loss, SpanMut, Stack};
use crate::nn::{Architecture, Optimiser, Schedule, Trainer, Training, Wanted};
use std::sync::{Arc, Mutex};

/// The particles of one update, beside as many draws.
const BATCH: usize = 512;
/// The rows that go through the network at once.
const CAPACITY: usize = 4096;
const RATE: f64 = 3e-3;
/// The updates on half of the particles that look for anything that the density misses.
const PROBE_UPDATES: usize = 200;

pub struct Network {
    device: Device,
    key: Key,
    times: Vec<f32>,
    /// Shared with the fit that judges this one.
    pub trainer: Arc<Mutex<Trainer>>,
    /// Whitened points with their times: particles or the points being evaluated, and draws.
    inputs: [Buffer; 2],
    held: Stack,
}

impl Network {
    /// For up to this many points.
    pub fn new(device: &Device, shape: Stack, times: Vec<f32>, key: Key) -> Result<Self> {
        let model = Architecture::Mlp { hidden: vec![64; 3], activation: Activation::Silu }
            .scalar(shape.width + 1)?;
        // Momentum would make the network and the particles circle each other.
        let training = Training { optimiser: Optimiser::Adam, betas: [0.5, 0.99], ..Training::default() };
        let trainer = Trainer::new(device, model, CAPACITY, training, key.purpose("weights"))?;
        Self::around(Arc::new(Mutex::new(trainer)), device, shape, times, key)
    }

    fn around(
        trainer: Arc<Mutex<Trainer>>,
        device: &Device,
        shape: Stack,
        times: Vec<f32>,
        key: Key,
    ) -> Result<Self> {
        let room = || device.allocate(shape.slices * shape.rows * (shape.width + 1));
        Ok(Self { device: device.clone(), key, times, trainer, inputs: [room()?, room()?], held: shape })
    }

    /// The same weights, with working memory of its own.
    pub fn shared(&self, shape: Stack) -> Result<Self> {
        Self::around(self.trainer.clone(), &self.device, shape, self.times.clone(), self.key)
    }

    pub fn forget(&mut self) {
        lock(&self.trainer).restart(self.key.purpose("weights"));
    }

    /// Takes the points to evaluate.
    pub fn hold(&mut self, white: Cloud) {
        self.fill(0, white);
    }

    fn fill(&mut self, side: usize, white: Cloud) {
        self.held = white.shape;
        let (Stack { slices, rows, width }, inputs) = (white.shape, &mut self.inputs[side]);
        for (slice, &time) in self.times.iter().enumerate() {
            self.device.fill(time, inputs.part_mut(slice * rows * (width + 1), rows * (width + 1)));
        }
        let block = Block::rows(slices * rows, width).writing_every(width + 1);
        self.device.copy_block(block, white.points, inputs.span_mut());
    }

    /// Takes particles to learn from. The density that it corrects keeps their first `kept` coordinates together.
    pub fn hold_particles(&mut self, white: &[f32], shape: Stack, kept: usize) -> Result<()> {
        let key = self.key.purpose("draws").child(lock(&self.trainer).updates() as u64);
        for (side, points) in [white, &shuffled(white, shape, kept, key)].into_iter().enumerate() {
            self.fill(side, Cloud { shape, points: self.device.buffer_from(points)?.span() });
        }
        Ok(())
    }

    /// One update on the particles held, at this share of the full rate.
    pub fn train(&mut self, rate_factor: f64) {
        let (width, trainer) = (self.held.width + 1, &mut *lock(&self.trainer));
        let key = self.key.purpose("batches").at(trainer.updates());
        for (side, inputs) in self.inputs.iter().enumerate() {
            let held = inputs.part(0, self.held.slices * self.held.rows * width);
            self.device.sample_rows(
                key,
                width,
                held,
                trainer.network.input.part_mut(side * BATCH * width, BATCH * width),
            );
        }
        trainer.train(2 * BATCH, Loss::Logistic, RATE * rate_factor);
    }

    /// Adds h at the points held to `values`, and takes its gradient from `minus_slopes`.
    pub fn correct(&mut self, mut values: SpanMut, mut minus_slopes: Option<SpanMut>) {
        let (device, width, trainer) = (&self.device, self.held.width, &mut *lock(&self.trainer));
        let count = self.held.slices * self.held.rows;
        for first in (0..count).step_by(CAPACITY) {
            let rows = CAPACITY.min(count - first);
            let inputs = self.inputs[0].part(first * (width + 1), rows * (width + 1));
            device.copy(inputs, trainer.network.input.span_mut());
            trainer.forward(rows);
            device.axpby(1.0, trainer.network.output.span(), 1.0, values.part(first, rows));
            if let Some(minus_slopes) = &mut minus_slopes {
                device.fill(-1.0, trainer.network.output_gradient.part_mut(0, rows));
                trainer.network.backward(trainer.weights.span(), rows, Wanted::Input);
                device.add_block(
                    Block::rows(rows, width).reading_every(width + 1),
                    trainer.network.input_gradient.span(),
                    minus_slopes.part(first * width, rows * width),
                );
            }
        }
    }

    fn values(&mut self) -> Result<Vec<f64>> {
        let mut values = self.device.allocate(self.held.slices * self.held.rows)?;
        self.device.fill(0.0, values.span_mut());
        self.correct(values.span_mut(), None);
        Ok(self.device.to_vec(values.span())?.into_iter().map(f64::from).collect())
    }

    /// Each slice's ln of the mean of exp(h) over the draws, which then take the particles' place.
    pub fn log_masses(&mut self) -> Result<Vec<f64>> {
        self.inputs.swap(0, 1);
        Ok(self.values()?.chunks(self.held.rows).map(|values| log_mean_exp(values, 1.0)).collect())
    }

    /// What training on half of the particles adds to the other half's mean log-density.
    pub fn probe(&mut self, white: &[f32], shape: Stack, kept: usize) -> Result<f64> {
        let half = Stack { rows: shape.rows / 2, ..shape };
        let part = |index: usize| -> Vec<f32> {
            let slices = white.chunks(shape.slice_len());
            slices.flat_map(|slice| &slice[index * half.slice_len()..][..half.slice_len()]).copied().collect()
        };
        self.hold_particles(&part(0), half, kept)?;
        (0..PROBE_UPDATES)
            .for_each(|update| self.train(Schedule::Cosine.factor(update as f64 / PROBE_UPDATES as f64)));
        self.hold_particles(&part(1), half, kept)?;
        let mean = |values: Vec<f64>| values.iter().sum::<f64>() / values.len() as f64;
        Ok(mean(self.values()?) - mean(self.log_masses()?))
    }
}
