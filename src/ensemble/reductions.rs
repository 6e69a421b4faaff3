//! Every sum over particles goes through here or `pairs/`, so that only this folder need know where the particles are.

use crate::base::{Array, Result, lock};
use crate::device::{Buffer, Cloud, Device, Product, Program, Span, SpanMut, Stack};
use std::sync::{Arc, Mutex};

/// The most products that `dots` takes at once.
const MOST_SUMS: usize = 32;

#[derive(Clone)]
pub struct Ensemble {
    pub device: Device,
    /// The relative error that means over pairs may have, if that saves work.
    pub pair_error: f64,
    sums: Arc<Mutex<Buffer>>,
}

/// The mean squared length of a field along the trajectories: over the inner nodes together, and at the end.
#[derive(Clone, Copy)]
pub struct Squares {
    pub interior: f64,
    pub end: f64,
    pub steps: f64,
}

impl Squares {
    /// The paper's residual, if the field is the cost's gradient.
    pub fn residual(self) -> f64 {
        (self.interior * self.steps + self.end).sqrt()
    }

    /// The root mean square in the proximal term's norm, if the field is a displacement.
    pub fn length(self) -> f64 {
        (self.interior / self.steps + self.end).sqrt()
    }
}

impl Ensemble {
    pub fn new(device: &Device) -> Result<Self> {
        Ok(Self {
            device: device.clone(),
            pair_error: 0.0,
            sums: Arc::new(Mutex::new(device.allocate(MOST_SUMS)?)),
        })
    }

    pub fn with_pair_error(self, pair_error: f64) -> Self {
        Self { pair_error, ..self }
    }

    pub fn mean(&self, values: Span) -> Result<f64> {
        let mut sums = lock(&self.sums);
        let (mean, variance) = sums.span_mut().split(1);
        self.device.column_moments(Stack::flat(values.len(), 1), values, mean, variance);
        Ok(self.device.read::<1>(sums.span())?[0])
    }

    /// The product of `x` with each of `count` consecutive vectors.
    pub fn dots(&self, vectors: Span, x: Span, count: usize) -> Result<Vec<f64>> {
        let mut sums = lock(&self.sums);
        self.device.dots(vectors, x, sums.part_mut(0, count));
        Ok(self.device.to_vec(sums.part(0, count))?.into_iter().map(f64::from).collect())
    }

    pub fn dot(&self, a: Span, b: Span) -> Result<f64> {
        Ok(self.dots(a, b, 1)?[0])
    }

    pub fn squares(&self, field: Cloud) -> Result<Squares> {
        let (steps, rows) = (field.shape.slices - 1, field.shape.rows as f64);
        let square = |part: Cloud| self.dot(part.points, part.points).map(|sum| sum / rows);
        let interior = if steps > 1 { square(field.slices(1, steps - 1))? } else { 0.0 };
        Ok(Squares { interior, end: square(field.ends())?, steps: steps as f64 })
    }

    /// Each coordinate's mean and variance, both [slices, dimension].
    pub fn moments(&self, points: Cloud) -> Result<[Array; 2]> {
        let Stack { slices, width, .. } = points.shape;
        let mut both = self.device.allocate(2 * slices * width)?;
        let (means, variances) = both.span_mut().split(slices * width);
        self.device.column_moments(points.shape, points.points, means, variances);
        let table = |index| self.device.to_vec(both.part(index * slices * width, slices * width));
        Ok([table(0)?, table(1)?].map(|values| Array::new([slices, width], values)))
    }

    /// The mean of x xᵀ, as [slices, dimension, dimension].
    pub fn mean_products(&self, points: Cloud) -> Result<Vec<f32>> {
        self.mean_outer(points, points)
    }

    /// The mean of x yᵀ, as [slices, width of x, width of y].
    pub fn mean_outer(&self, x: Cloud, y: Cloud) -> Result<Vec<f32>> {
        let Stack { slices, rows, width } = x.shape;
        let product = Product { batch: slices, ..Product::new(width, y.shape.width, rows) }.a_transposed();
        let mut products = self.device.allocate(slices * width * y.shape.width)?;
        self.device.matmul(product.scaled(1.0 / rows as f32), x.points, y.points, products.span_mut());
        self.device.to_vec(products.span())
    }

    /// All of the points, on the host.
    pub fn gather(&self, points: Cloud) -> Result<Vec<f32>> {
        self.device.to_vec(points.points.part(0, points.shape.len()))
    }

    /// A formula's statistics of the population, left on the device: see `reduce_points`.
    pub fn statistics(
        &self,
        program: &Program,
        population: Cloud,
        width: usize,
        first: usize,
        shared: SpanMut,
    ) {
        self.device.reduce_points(program, population, width, first, shared);
    }
}
