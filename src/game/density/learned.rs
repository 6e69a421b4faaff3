//! The density in many dimensions: ln ρ = ln of the population's Gaussian + h(z, t), for the whitened point z.
//!
//! The network h is a classifier between the particles and draws of that Gaussian. It counts only once held-out
//! particles show that it has found something, so that a Gaussian population carries none of its noise.

use super::Bump;
use super::fit::Fit;
use crate::base::linalg::{Mat, log_mean_exp};
use crate::base::{Metrics, Result, failed, lock};
use crate::device::random::Key;
use crate::device::{Activation, Archive, Block, Buffer, Cloud, Loss, Persist, Product, SpanMut, Stack};
use crate::ensemble::Ensemble;
use crate::game::{Learner, Occasion, Rounds};
use crate::nn::{Architecture, Optimiser, Schedule, Trainer, Training, Wanted};
use rayon::prelude::*;
use std::sync::{Arc, Mutex};

/// The particles of one update, beside as many draws.
const BATCH: usize = 512;
/// The rows that go through the network at once.
const CAPACITY: usize = 4096;
const RATE: f64 = 3e-3;
/// The updates on half of the particles that look for anything that the Gaussian misses.
const PROBE_UPDATES: usize = 200;
/// What those must add to the other half's mean log-density.
const LEAST_GAIN: f64 = 0.01;
/// The updates of one round. More let the network outrun the particles, and both then oscillate.
const LESSONS: usize = 8;

pub struct LearnedFit {
    ensemble: Ensemble,
    key: Key,
    /// Of the most points that are evaluated.
    shape: Stack,
    times: Vec<f32>,
    /// Shared with the fit that judges this one.
    trainer: Arc<Mutex<Trainer>>,
    is_gaussian: bool,
    is_active: bool,
    /// The rounds in which it could have been probed. Probes that find nothing become rarer.
    chances: usize,
    /// For each slice, the Gaussian's log-peak, and what makes the correction integrate to one.
    peaks: Vec<f64>,
    offsets: Vec<f64>,
    minus_means: Buffer,
    whitenings: Buffer,
    /// [slices, rows, dimension]: whitened points, and room to work.
    white: Buffer,
    scratch: Buffer,
    /// [slices · rows, dimension + 1]: whitened points with their times.
    inputs: Buffer,
    values: Buffer,
}

impl LearnedFit {
    pub fn new(ensemble: &Ensemble, shape: Stack, times: Vec<f32>, key: Key) -> Result<Self> {
        let model = Architecture::Mlp { hidden: vec![64; 3], activation: Activation::Silu }
            .scalar(shape.width + 1)?;
        // Momentum would make the network and the particles circle each other.
        let training = Training { optimiser: Optimiser::Adam, betas: [0.5, 0.99], ..Training::default() };
        let trainer = Trainer::new(&ensemble.device, model, CAPACITY, training, key.purpose("weights"))?;
        Self::around(Arc::new(Mutex::new(trainer)), ensemble, shape, times, key)
    }

    fn around(
        trainer: Arc<Mutex<Trainer>>,
        ensemble: &Ensemble,
        shape: Stack,
        times: Vec<f32>,
        key: Key,
    ) -> Result<Self> {
        let (device, Stack { slices, rows, width }) = (&ensemble.device, shape);
        Ok(Self {
            ensemble: ensemble.clone(),
            key,
            shape,
            times,
            trainer,
            is_gaussian: true,
            is_active: false,
            chances: 0,
            peaks: vec![0.0; slices],
            offsets: vec![0.0; slices],
            minus_means: device.allocate(slices * width)?,
            whitenings: device.allocate(slices * width * width)?,
            white: device.allocate(shape.len())?,
            scratch: device.allocate(shape.len().max(CAPACITY * width))?,
            inputs: device.allocate(slices * rows * (width + 1))?,
            values: device.allocate(slices * rows)?,
        })
    }

    /// Fills `scratch`.
    fn centre(&mut self, points: Cloud) {
        let (device, len, width) = (&self.ensemble.device, points.shape.slice_len(), points.shape.width);
        device.copy(points.points.part(0, points.shape.len()), self.scratch.span_mut());
        for slice in 0..points.shape.slices {
            device.add_to_each_row(
                self.minus_means.part(slice * width, width),
                self.scratch.part_mut(slice * len, len),
            );
        }
    }

    /// Fills `white`, and `inputs` if asked.
    fn whiten(&mut self, points: Cloud, with_inputs: bool) {
        self.centre(points);
        let (device, Stack { slices, rows, width }) = (&self.ensemble.device, points.shape);
        let each_slice = Product { batch: slices, ..Product::new(rows, width, width) };
        device.matmul(
            each_slice.b_transposed(),
            self.scratch.span(),
            self.whitenings.span(),
            self.white.span_mut(),
        );
        if with_inputs {
            for (slice, &time) in self.times.iter().enumerate() {
                device.fill(time, self.inputs.part_mut(slice * rows * (width + 1), rows * (width + 1)));
            }
            device.copy_block(
                Block::rows(slices * rows, width).writing_every(width + 1),
                self.white.span(),
                self.inputs.span_mut(),
            );
        }
    }

    /// Fills `inputs` with some consecutive particles of every slice.
    fn hold(&mut self, population: Cloud, first: usize, rows: usize) -> Result<()> {
        let (device, shape) = (self.ensemble.device.clone(), Stack { rows, ..population.shape });
        let mut part = device.allocate(shape.len())?;
        let block = Block::rows(shape.slices, shape.slice_len()).reading_every(population.shape.slice_len());
        device.copy_block(block, population.points.skip(first * shape.width), part.span_mut());
        self.whiten(Cloud { shape, points: part.span() }, true);
        Ok(())
    }

    /// One update on the first `rows` of `inputs`.
    fn train(&mut self, rows: usize, rate: f64) {
        let (device, width, trainer) = (&self.ensemble.device, self.shape.width, &mut *lock(&self.trainer));
        let (key, len) = (self.key.purpose("batches").at(trainer.updates()), BATCH * (width + 1));
        let (mut own, mut draws) = trainer.network.input.span_mut().split(len);
        device.sample_rows(key, width + 1, self.inputs.part(0, rows * (width + 1)), own.lend());
        device.copy(own.span(), draws.lend());
        device.normal(key.child(0), self.scratch.part_mut(0, BATCH * width));
        device.copy_block(Block::rows(BATCH, width).writing_every(width + 1), self.scratch.span(), draws);
        trainer.train(2 * BATCH, Loss::Logistic, rate);
    }

    /// Adds h to the first `rows` of `values`, and takes its gradient from `white`.
    fn correct(&mut self, rows: usize, with_gradient: bool) {
        let (device, width, trainer) = (&self.ensemble.device, self.shape.width, &mut *lock(&self.trainer));
        for first in (0..rows).step_by(CAPACITY) {
            let rows = CAPACITY.min(rows - first);
            device.copy(
                self.inputs.part(first * (width + 1), rows * (width + 1)),
                trainer.network.input.span_mut(),
            );
            trainer.forward(rows);
            device.axpby(1.0, trainer.network.output.span(), 1.0, self.values.part_mut(first, rows));
            if with_gradient {
                device.fill(-1.0, trainer.network.output_gradient.part_mut(0, rows));
                trainer.network.backward(trainer.weights.span(), rows, Wanted::Input);
                let block = Block::rows(rows, width).reading_every(width + 1);
                device.add_block(
                    block,
                    trainer.network.input_gradient.span(),
                    self.white.part_mut(first * width, rows * width),
                );
            }
        }
    }

    /// Each slice's ln of the mean of exp(h) under the Gaussian, from as many draws as there are points.
    fn log_masses(&mut self) -> Result<Vec<f64>> {
        let (device, Stack { slices, rows, width }) = (self.ensemble.device.clone(), self.shape);
        device.stratified(self.key.purpose("masses"), 0, width, true, self.white.part_mut(0, rows * width));
        for (slice, &time) in self.times.iter().enumerate() {
            let mut inputs = self.inputs.part_mut(slice * rows * (width + 1), rows * (width + 1));
            device.fill(time, inputs.lend());
            device.copy_block(Block::rows(rows, width).writing_every(width + 1), self.white.span(), inputs);
        }
        device.fill(0.0, self.values.span_mut());
        self.correct(slices * rows, false);
        let values: Vec<f64> = device.to_vec(self.values.span())?.into_iter().map(f64::from).collect();
        Ok(values.chunks(rows).map(|values| log_mean_exp(values, 1.0)).collect())
    }

    /// Whether a network that is trained on half of the particles makes the other half more likely than the Gaussian does.
    fn probe(&mut self, population: Cloud) -> Result<bool> {
        let (half, slices) = (population.shape.rows / 2, population.shape.slices);
        self.hold(population, 0, half)?;
        for update in 0..PROBE_UPDATES {
            self.train(slices * half, RATE * Schedule::Cosine.factor(update as f64 / PROBE_UPDATES as f64));
        }
        let log_mass = self.log_masses()?.iter().sum::<f64>() / slices as f64;
        self.hold(population, half, half)?;
        self.ensemble.device.fill(0.0, self.values.span_mut());
        self.correct(slices * half, false);
        let gain = self.ensemble.mean(self.values.part(0, slices * half))? - log_mass;
        tracing::debug!("a network adds {gain:.4} to the Gaussian's log-density");
        Ok(gain > LEAST_GAIN)
    }
}

impl Fit for LearnedFit {
    fn adapt(&mut self, _: Cloud, is_gaussian: bool) -> Result<()> {
        self.is_gaussian = is_gaussian;
        Ok(())
    }

    fn is_one_gaussian(&self) -> bool {
        !self.is_active
    }

    fn freeze(&mut self, population: Cloud) -> Result<()> {
        let (device, width) = (self.ensemble.device.clone(), self.shape.width);
        let [means, _] = self.ensemble.moments(population)?;
        device
            .upload(&means.values.iter().map(|mean| -mean).collect::<Vec<_>>(), self.minus_means.span_mut());
        self.centre(population);
        let products = self.ensemble.mean_products(Cloud { points: self.scratch.span(), ..population })?;
        let gaussian = |(mean, products): (&[f32], &[f32])| {
            let covariance = Mat::from_fn(width, width, |i, j| products[i * width + j].into());
            Bump::new(1.0, mean.iter().copied().map(f64::from).collect(), covariance)
        };
        let gaussians: Vec<Bump> =
            means.values.par_chunks(width).zip(products.par_chunks(width * width)).map(gaussian).collect();
        let whitenings: Vec<f32> =
            gaussians.iter().flat_map(|each| &each.whitening).map(|&value| value as f32).collect();
        device.upload(&whitenings, self.whitenings.span_mut());
        self.peaks = gaussians.iter().map(|each| each.log_peak).collect();
        Ok(())
    }

    fn evaluate(&mut self, points: Cloud, mut out: SpanMut) {
        self.whiten(points, self.is_active);
        let (device, Stack { slices, rows, width }) = (self.ensemble.device.clone(), points.shape);
        let (count, each_slice) =
            (slices * rows, Product { batch: slices, ..Product::new(rows, width, width) });
        device.row_dots(
            Stack::flat(count, width),
            self.white.span(),
            self.white.span(),
            self.values.span_mut(),
        );
        device.scale_and_shift(-0.5, 0.0, self.values.part_mut(0, count));
        if self.is_active {
            self.correct(count, true);
        }
        device.matmul(
            each_slice.scaled(-1.0),
            self.white.span(),
            self.whitenings.span(),
            self.scratch.span_mut(),
        );
        device.copy_block(
            Block::rows(count, width).writing_every(width + 1),
            self.scratch.span(),
            out.lend(),
        );
        device.copy_block(
            Block::rows(count, 1).writing_every(width + 1),
            self.values.span(),
            out.split(width).1,
        );
    }

    fn levels(&self) -> Vec<f64> {
        self.peaks.iter().zip(&self.offsets).map(|(peak, offset)| peak + offset).collect()
    }

    fn for_judging(&self) -> Result<Box<dyn Fit>> {
        let copy =
            Self::around(self.trainer.clone(), &self.ensemble, self.shape, self.times.clone(), self.key)?;
        Ok(Box::new(Self { is_active: self.is_active, ..copy }))
    }

    fn rounds(&self) -> Rounds {
        match self.is_active {
            true => Rounds { count: 30, updates: 2 },
            false => Rounds { count: 4, updates: 3 },
        }
    }

    fn learner(&mut self) -> Option<&mut dyn Learner> {
        Some(self)
    }
}

impl Learner for LearnedFit {
    fn lessons(&self, occasion: Occasion) -> usize {
        usize::from(occasion == Occasion::Settled || self.is_active && occasion == Occasion::Refreshed)
    }

    fn learn(&mut self, population: Cloud, progress: f64) -> Result<()> {
        if !self.is_active {
            self.chances += usize::from(!self.is_gaussian);
            self.is_active =
                self.chances.is_power_of_two() && population.shape.rows >= 64 && self.probe(population)?;
            // The particles would overshoot a correction that came all at once.
            lock(&self.trainer).restart(self.key.purpose("weights"));
            return Ok(());
        }
        self.whiten(population, true);
        for _ in 0..LESSONS {
            self.train(
                population.shape.slices * population.shape.rows,
                RATE * Schedule::Cosine.factor(progress.max(0.02)),
            );
        }
        Ok(())
    }

    fn calibrate(&mut self) -> Result<()> {
        if self.is_active {
            self.offsets = self.log_masses()?.into_iter().map(|log| -log).collect();
        }
        Ok(())
    }

    fn metrics(&self) -> Result<Metrics> {
        match lock(&self.trainer).mean_loss()?.is_finite() {
            true => Ok(Metrics::new()),
            false => Err(failed!(
                "the network of a density diverged; weaken that coupling, or give it a `bandwidth`"
            )),
        }
    }

    fn end_epoch(&mut self) -> Result<()> {
        lock(&self.trainer).end_epoch()
    }
}

impl Persist for LearnedFit {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.flag(&format!("{prefix}.is_active"), &mut self.is_active)?;
        archive.flag(&format!("{prefix}.is_plain"), &mut self.is_gaussian)?;
        archive.count(&format!("{prefix}.chances"), &mut self.chances)?;
        archive.numbers(&format!("{prefix}.peaks"), &mut self.peaks)?;
        archive.numbers(&format!("{prefix}.offsets"), &mut self.offsets)?;
        archive.buffer(&format!("{prefix}.minus_means"), &mut self.minus_means)?;
        archive.buffer(&format!("{prefix}.whitenings"), &mut self.whitenings)?;
        lock(&self.trainer).persist(archive, prefix)
    }
}
