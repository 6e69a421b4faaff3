//! A network h(z, t) that corrects a density of whitened points z. It is a classifier between the particles and draws
//! of that density, which keep a particle's first few coordinates and are standard normal in the rest.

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
    /// Whitened points with their times, and how many they are.
    inputs: Buffer,
    held: Stack,
    draws: Buffer,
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
        let inputs = device.allocate(shape.slices * shape.rows * (shape.width + 1))?;
        let draws = device.allocate(shape.rows.max(BATCH) * shape.width)?;
        Ok(Self { device: device.clone(), key, times, trainer, inputs, held: shape, draws })
    }

    /// The same weights, with working memory of its own.
    pub fn shared(&self, shape: Stack) -> Result<Self> {
        Self::around(self.trainer.clone(), &self.device, shape, self.times.clone(), self.key)
    }

    pub fn forget(&mut self) {
        lock(&self.trainer).restart(self.key.purpose("weights"));
    }

    /// Takes these rows of every slice as the points to work on. They may lack their later coordinates.
    pub fn hold(&mut self, white: Cloud, rows: std::ops::Range<usize>) {
        self.held.rows = rows.len();
        let (width, len) = (self.held.width + 1, rows.len() * (self.held.width + 1));
        for (slice, &time) in self.times.iter().enumerate() {
            let mut inputs = self.inputs.part_mut(slice * len, len);
            self.device.fill(time, inputs.lend());
            if white.shape.width > 0 {
                let from = white.slices(slice, 1).points.skip(rows.start * white.shape.width);
                self.device.copy_block(
                    Block::rows(rows.len(), white.shape.width).writing_every(width),
                    from,
                    inputs,
                );
            }
        }
    }

    /// One update on the points held, at this share of the full rate.
    pub fn train(&mut self, kept: usize, rate_factor: f64) {
        let (device, width, trainer) = (&self.device, self.held.width, &mut *lock(&self.trainer));
        let (key, len) = (self.key.purpose("batches").at(trainer.updates()), BATCH * (width + 1));
        let (mut own, mut draws) = trainer.network.input.span_mut().split(len);
        let held = self.inputs.part(0, self.held.slices * self.held.rows * (width + 1));
        device.sample_rows(key, width + 1, held, own.lend());
        device.copy(own.span(), draws.lend());
        device.normal(key.child(0), self.draws.part_mut(0, BATCH * (width - kept)));
        let block = Block::rows(BATCH, width - kept).writing_every(width + 1);
        device.copy_block(block, self.draws.span(), draws.split(kept).1);
        trainer.train(2 * BATCH, Loss::Logistic, RATE * rate_factor);
    }

    /// Adds h at the points held to `values`, and takes its gradient from `minus_slopes`.
    pub fn correct(&mut self, mut values: SpanMut, mut minus_slopes: Option<SpanMut>) {
        let (device, width, trainer) = (&self.device, self.held.width, &mut *lock(&self.trainer));
        let count = self.held.slices * self.held.rows;
        for first in (0..count).step_by(CAPACITY) {
            let rows = CAPACITY.min(count - first);
            let inputs = self.inputs.part(first * (width + 1), rows * (width + 1));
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

    /// Each slice's ln of the mean of exp(h) under the density, from one draw for each point held.
    pub fn log_masses(&mut self, kept: usize) -> Result<Vec<f64>> {
        let Stack { slices, rows, width } = self.held;
        let draws = self.draws.part_mut(0, rows * (width - kept));
        // Stratified draws would come in the order of the particles' own starts, and so follow the coordinates kept.
        match kept {
            0 => self.device.stratified(self.key.purpose("masses"), 0, width, true, draws),
            _ => self.device.normal(self.key.purpose("masses"), draws),
        }
        for slice in 0..slices {
            let inputs = self.inputs.span_mut().split(slice * rows * (width + 1) + kept).1;
            let block = Block::rows(rows, width - kept).writing_every(width + 1);
            self.device.copy_block(block, self.draws.span(), inputs);
        }
        Ok(self.values()?.chunks(rows).map(|values| log_mean_exp(values, 1.0)).collect())
    }

    /// What training on half of the particles adds to the other half's mean log-density.
    pub fn probe(&mut self, white: Cloud, kept: usize) -> Result<f64> {
        let half = white.shape.rows / 2;
        self.hold(white, 0..half);
        (0..PROBE_UPDATES).for_each(|update| {
            self.train(kept, Schedule::Cosine.factor(update as f64 / PROBE_UPDATES as f64))
        });
        self.hold(white, half..2 * half);
        let mean = |values: Vec<f64>| values.iter().sum::<f64>() / values.len() as f64;
        Ok(mean(self.values()?) - mean(self.log_masses(kept)?))
    }
}
