//! The function that stands for the KL cost: G(y) = quadratic(y − centre) + gain · network((y − centre) · whitening).

use super::KlSettings;
use super::attention::Attention;
use crate::base::linalg::{Mat, row_major, trace};
use crate::base::square::Square;
use crate::base::{Array, Result};
use crate::device::{Block, Buffer, Cloud, Device, Product, SpanMut, Stack};
use crate::game::{Distribution, Guess, Outputs, Site};
use crate::nn::{Trainer, Wanted};

/// Evaluations go through the training's buffers, which a tiny batch would make too small.
const LEAST_BATCH: usize = 64;

/// The decay of the weights' average, which has less of the noise of single batches.
const AVERAGE: f64 = 0.999;

pub struct KlNetwork {
    device: Device,
    pub settings: KlSettings,
    pub weight: f64,
    dimension: usize,
    pub trainer: Trainer,
    pub gain: f32,
    minus_centre: Buffer,
    whitening: Whitening,
    /// The caller fills it, and `forward` takes the centre from it.
    pub points: Buffer,
    quadratic: Buffer,
    /// The quadratic's mean slope on the way from the centre to each point.
    mean_slopes: Buffer,
}

enum Whitening {
    Scale(f32),
    /// A^−½ over the middle spread, and the Gaussian game's cost: its Hessian and its slope at the centre.
    Gaussian {
        matrix: Buffer,
        hessian: Buffer,
        slope: Buffer,
        guess: Box<Guess>,
    },
}

impl KlNetwork {
    /// Only a network that held-out points can stop is given an `attention`.
    pub fn new(
        site: &Site,
        settings: &KlSettings,
        weight: f64,
        target: &Distribution,
        guess: &Guess,
        attention: Option<&Attention>,
    ) -> Result<Self> {
        let can_stop = attention.is_some();
        let (device, dimension) = (&site.ensemble.device, target.dimension());
        let (centre, variance, whitening) = if settings.whiten {
            let Guess { start, end, inverse_map, middle_variance, .. } = guess;
            let plain = inverse_map.map(|value| (value / middle_variance).sqrt());
            let upload = |matrix: Mat<f64>| device.buffer_from(&site.pattern.part_of(&matrix).values());
            let whitening = Whitening::Gaussian {
                guess: Box::new(guess.clone()),
                matrix: upload(attention.map_or(plain.clone(), |attention| plain * &attention.matrix))?,
                hessian: device.buffer_from(&row_major(&inverse_map.map(|value| value - 1.0)))?,
                slope: device.buffer_from_f64(start.iter().zip(end).map(|(start, end)| start - end))?,
            };
            (end.clone(), *middle_variance, whitening)
        } else {
            let (mean, covariance) = target.mean_and_covariance();
            let variance = (trace(&covariance) / dimension as f64).max(1e-30);
            (mean, variance, Whitening::Scale(variance.sqrt().recip() as f32))
        };
        let rows = 2 * site.batch.max(settings.batch).max(LEAST_BATCH);
        let (model, training) = (
            settings.network.architecture.scalar(dimension)?,
            settings.network.training(if can_stop { AVERAGE } else { 0.0 }),
        );
        let mut trainer = Trainer::new(device, model, rows, training, site.key.purpose("weights"))?;
        if let Some(attention) = attention {
            attention.aim(device, &settings.network.architecture, trainer.weights.span_mut());
            trainer.silence();
        }
        Ok(Self {
            device: device.clone(),
            settings: settings.clone(),
            weight,
            dimension,
            trainer,
            gain: if settings.in_rounds { weight } else { variance } as f32,
            minus_centre: device.buffer_from_f64(centre.iter().map(|value| -value))?,
            whitening,
            points: device.allocate(rows * dimension)?,
            quadratic: device.allocate(rows)?,
            mean_slopes: device.allocate(rows * dimension)?,
        })
    }

    pub fn capacity(&self) -> usize {
        self.trainer.network.capacity()
    }

    /// Runs on the first `rows` of `points`. With `with_values`, the network's output is then G / gain.
    pub fn forward(&mut self, rows: usize, with_values: bool) {
        let (device, width) = (&self.device, self.dimension);
        let mut centred = self.points.part_mut(0, rows * width);
        device.add_to_each_row(self.minus_centre.span(), centred.lend());
        let (centred, input) = (centred.span(), self.trainer.network.input.part_mut(0, rows * width));
        let square = Product::new(rows, width, width);
        match &self.whitening {
            Whitening::Scale(scale) => device.axpby(*scale, centred, 0.0, input),
            Whitening::Gaussian { matrix, .. } => device.transform(square, centred, matrix.span(), input),
        }
        self.trainer.forward(rows);
        if let Whitening::Gaussian { hessian, slope, .. } = &self.whitening {
            let mut mean_slopes = self.mean_slopes.part_mut(0, rows * width);
            device.matmul(square.scaled(0.5), centred, hessian.span(), mean_slopes.lend());
            device.add_to_each_row(slope.span(), mean_slopes.lend());
            if with_values {
                device.row_dots(
                    Stack::flat(rows, width),
                    centred,
                    mean_slopes.span(),
                    self.quadratic.span_mut(),
                );
                let output = self.trainer.network.output.part_mut(0, rows);
                device.axpby(1.0 / self.gain, self.quadratic.span(), 1.0, output);
            }
        }
    }

    /// Of this epoch's updates.
    pub fn mean_loss(&self) -> Result<f64> {
        Ok(self.trainer.mean_loss()? * if self.settings.is_dual { self.gain.into() } else { 1.0 })
    }

    /// What the network adds to the quadratic, at some points.
    pub fn learned(&mut self, at: &Array) -> Result<Vec<f64>> {
        let (width, mut values) = (self.dimension, Vec::new());
        for block in at.values.chunks(self.capacity() * width) {
            self.device.upload(block, self.points.span_mut());
            self.forward(block.len() / width, false);
            let outputs = self.device.to_vec(self.trainer.network.output.part(0, block.len() / width))?;
            values.extend(outputs.into_iter().map(|output| f64::from(output) * f64::from(self.gain)));
        }
        Ok(values)
    }

    /// G at some points, with its quadratic in f64: that part may be far larger than what the network adds.
    pub fn values(&mut self, at: &Array) -> Result<Vec<f64>> {
        let (width, mut values) = (self.dimension, self.learned(at)?);
        if let Whitening::Gaussian { guess, .. } = &self.whitening {
            let centred =
                Mat::from_fn(at.rows(), width, |i, j| f64::from(at.values[i * width + j]) - guess.end[j]);
            let bent = &centred * guess.inverse_map.map(|value| (value - 1.0) / 2.0);
            for (i, value) in values.iter_mut().enumerate() {
                *value += (0..width)
                    .map(|j| centred[(i, j)] * (bent[(i, j)] + guess.start[j] - guess.end[j]))
                    .sum::<f64>();
            }
        }
        Ok(values)
    }

    /// Takes the quadratic's linear part out of the output again, after `forward`.
    pub fn level(&mut self, rows: usize) {
        if let Whitening::Gaussian { slope, .. } = &self.whitening {
            let product = Product::new(rows, 1, self.dimension).scaled(-1.0 / self.gain).accumulating();
            self.device.matmul(
                product,
                self.points.span(),
                slope.span(),
                self.trainer.network.output.span_mut(),
            );
        }
    }

    /// Adds G + `offset` and its gradient, as asked.
    pub fn add(&mut self, at: Cloud, offset: f32, mut outputs: Outputs) {
        let (device, width) = (self.device.clone(), at.shape.width);
        for first in (0..at.shape.rows).step_by(self.capacity()) {
            let rows = self.capacity().min(at.shape.rows - first);
            device.copy(at.points.part(first * width, rows * width), self.points.span_mut());
            self.forward(rows, outputs.value.is_some());
            if let Some(value) = &mut outputs.value {
                device.axpby(self.gain, self.trainer.network.output.span(), 1.0, value.part(first, rows));
                if offset != 0.0 {
                    device.scale_and_shift(1.0, offset, value.part(first, rows));
                }
            }
            if let Some(gradient) = &mut outputs.gradient {
                self.add_gradient(rows, gradient.part(first * width, rows * width));
            }
        }
    }

    /// Replaces the quadratic by one with this Hessian, and this slope at the centre.
    pub fn set_quadratic(&mut self, curvature: &Square, gradient: &[f64]) {
        if let Whitening::Gaussian { hessian, slope, .. } = &mut self.whitening {
            self.device.upload(&curvature.values(), hessian.span_mut());
            self.device.upload(&Vec::from_iter(gradient.iter().map(|&item| item as f32)), slope.span_mut());
        }
    }

    /// Adds G's gradient, after `forward`.
    fn add_gradient(&mut self, rows: usize, mut out: SpanMut) {
        let (device, width, network) = (&self.device, self.dimension, &mut self.trainer.network);
        device.fill(self.gain, network.output_gradient.part_mut(0, rows));
        network.backward(self.trainer.weights.span(), rows, Wanted::Input);
        let gradient = network.input_gradient.span();
        match &self.whitening {
            Whitening::Scale(scale) => device.axpby(*scale, gradient, 1.0, out),
            Whitening::Gaussian { matrix, slope, .. } => {
                device.transform(
                    Product::new(rows, width, width).b_transposed().accumulating(),
                    gradient,
                    matrix.span(),
                    out.lend(),
                );
                // The quadratic's gradient is twice its mean slope from the centre, less its slope there.
                device.axpby(2.0, self.mean_slopes.span(), 1.0, out.lend());
                let each_row = Block::rows(rows, width).reading_every(0);
                device.copy_block(each_row, slope.span(), self.mean_slopes.span_mut());
                device.axpby(-1.0, self.mean_slopes.span(), 1.0, out);
            }
        }
    }
}
