//! Least squares on the players' states at one time, and on the noise that comes next.

use crate::base::linalg::{Mat, cholesky, row_major};
use crate::base::{Result, failed};
use crate::device::{Block, Buffer, Cloud, Direction, Product, Span, SpanMut, Stack};
use crate::ensemble::Ensemble;

/// What rounding leaves of the products, as a share of each column's own; and the least ridge.
const ROUNDING: f64 = 1e-5;
const LEAST_RIDGE: f64 = 1e-9;

pub struct Regression {
    ensemble: Ensemble,
    /// Of the states.
    shape: Stack,
    /// The states less their mean, over `scale`; and then the noise, standardised.
    regressors: Buffer,
    scratch: Buffer,
    coefficients: Buffer,
    pub mean: Vec<f32>,
    scale: Vec<f32>,
    ridges: Vec<f64>,
    inverse: Mat<f64>,
}

/// offset + (x − mean) · slopes, and a part that goes with the noise.
pub struct Fit {
    pub offset: Vec<f32>,
    pub slopes: Mat<f64>,
    coefficients: Mat<f64>,
}

impl Regression {
    pub fn new(ensemble: &Ensemble, rows: usize, width: usize) -> Result<Self> {
        let device = &ensemble.device;
        Ok(Self {
            ensemble: ensemble.clone(),
            shape: Stack::flat(rows, width),
            regressors: device.allocate(2 * rows * width)?,
            scratch: device.allocate(rows * width)?,
            coefficients: device.allocate((2 * width + 1) * width)?,
            mean: Vec::new(),
            scale: Vec::new(),
            ridges: Vec::new(),
            inverse: Mat::zeros(0, 0),
        })
    }

    fn regressors(&self) -> Cloud<'_> {
        Cloud { shape: Stack { width: self.ridges.len(), ..self.shape }, points: self.regressors.span() }
    }

    /// Leaves the values less their mean, over a scale or else their own, in `scratch`. Returns the mean.
    fn standardise(&mut self, values: Span, scale: Option<&[f32]>) -> Result<Vec<f32>> {
        let (device, [mean, variance]) =
            (&self.ensemble.device, self.ensemble.moments(Cloud { shape: self.shape, points: values })?);
        let own = Vec::from_iter(variance.values.iter().map(|variance| variance.sqrt().max(1e-30)));
        device.upload(&[&mean.values[..], scale.unwrap_or(&own)].concat(), self.coefficients.span_mut());
        device.copy(values.part(0, self.shape.len()), self.scratch.span_mut());
        let tables = self.coefficients.span();
        device.standardise(
            self.shape,
            Direction::Forward,
            tables,
            tables.skip(self.shape.width),
            self.scratch.span_mut(),
        );
        Ok(mean.values)
    }

    /// Directions in which the states vary by less than `ridge`, in units of `scale` squared, keep their prior slopes.
    pub fn prepare(&mut self, states: Span, scale: &[f32], noise: Option<Span>, ridge: f64) -> Result<()> {
        let (Stack { rows, width, .. }, device) = (self.shape, self.ensemble.device.clone());
        let count = width * (1 + usize::from(noise.is_some()));
        let block = Block::rows(rows, width).writing_every(count);
        (self.mean, self.scale) = (self.standardise(states, Some(scale))?, scale.to_vec());
        device.copy_block(block, self.scratch.span(), self.regressors.span_mut());
        if let Some(noise) = noise {
            self.standardise(noise, None)?;
            device.copy_block(block, self.scratch.span(), self.regressors.span_mut().split(width).1);
        }
        self.ridges = vec![0.0; count];
        let products = self.ensemble.mean_products(self.regressors())?;
        let product = |i: usize, j: usize| f64::from(products[i * count + j]);
        for rounding in [ROUNDING, 100.0 * ROUNDING] {
            let ridge =
                |i: usize| LEAST_RIDGE + rounding * product(i, i) + if i < width { ridge } else { 0.0 };
            self.ridges = (0..count).map(ridge).collect();
            let gram =
                Mat::from_fn(count, count, |i, j| product(i, j) + if i == j { self.ridges[i] } else { 0.0 });
            if let Some([_, whitening]) = cholesky(&gram) {
                self.inverse = whitening.transpose() * &whitening;
                return Ok(());
            }
        }
        Err(failed!("the players' states are not finite; check `dynamics` and `noise`"))
    }

    pub fn fit(&mut self, targets: Span, prior: &Mat<f64>) -> Result<Fit> {
        let width = self.shape.width;
        let offset = self.standardise(targets, Some(&vec![1.0; width]))?;
        let products = self
            .ensemble
            .mean_outer(self.regressors(), Cloud { shape: self.shape, points: self.scratch.span() })?;
        let pull = |i: usize, j: usize| {
            if i < width { self.ridges[i] * prior[(i, j)] * f64::from(self.scale[i]) } else { 0.0 }
        };
        let coefficients = &self.inverse
            * Mat::from_fn(self.ridges.len(), width, |i, j| f64::from(products[i * width + j]) + pull(i, j));
        let slopes = Mat::from_fn(width, width, |i, j| coefficients[(i, j)] / f64::from(self.scale[i]));
        Ok(Fit { offset, slopes, coefficients })
    }

    /// Adds `factor` times the fitted values, with or without the noise's part.
    pub fn add(&mut self, fit: &Fit, factor: f32, with_noise: bool, mut out: SpanMut) {
        let (device, Stack { rows, width, .. }, count) =
            (&self.ensemble.device, self.shape, self.ridges.len());
        let mut values = [&fit.offset[..], &row_major(&fit.coefficients)].concat();
        values.iter_mut().for_each(|value| *value *= factor);
        if !with_noise {
            values[(width + 1) * width..].fill(0.0);
        }
        device.upload(&values, self.coefficients.span_mut());
        let product = Product::new(rows, width, count).accumulating();
        device.matmul(product, self.regressors.span(), self.coefficients.span().skip(width), out.lend());
        device.add_to_each_row(self.coefficients.part(0, width), out);
    }
}
