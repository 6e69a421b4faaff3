//! The Gaussian of each slice of a population, on a device.

use super::Bump;
use super::axes::Axes;
use crate::base::Result;
use crate::base::linalg::{Mat, row_major};
use crate::device::{Archive, Buffer, Cloud, Persist, Product, SpanMut, Stack};
use crate::ensemble::Ensemble;
use rayon::prelude::*;

pub struct Whitening {
    ensemble: Ensemble,
    pub log_peaks: Vec<f64>,
    minus_means: Buffer,
    matrices: Buffer,
    scratch: Buffer,
}

impl Whitening {
    /// For up to this many points.
    pub fn new(ensemble: &Ensemble, shape: Stack) -> Result<Self> {
        let (device, Stack { slices, width, .. }) = (&ensemble.device, shape);
        Ok(Self {
            ensemble: ensemble.clone(),
            log_peaks: vec![0.0; slices],
            minus_means: device.allocate(slices * width)?,
            matrices: device.allocate(slices * width * width)?,
            scratch: device.allocate(shape.len())?,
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

    /// The first whitened coordinates then depend on the axes alone.
    pub fn fit(&mut self, population: Cloud, Axes { basis, .. }: &Axes) -> Result<()> {
        let (device, width) = (self.ensemble.device.clone(), population.shape.width);
        let [means, _] = self.ensemble.moments(population)?;
        device
            .upload(&means.values.iter().map(|mean| -mean).collect::<Vec<_>>(), self.minus_means.span_mut());
        self.centre(population);
        let products = self.ensemble.mean_products(Cloud { points: self.scratch.span(), ..population })?;
        let gaussian = |(mean, products): (&[f32], &[f32])| {
            let mean = basis * Mat::from_fn(width, 1, |i, _| f64::from(mean[i]));
            let covariance = Mat::from_fn(width, width, |i, j| f64::from(products[i * width + j]));
            let bump = Bump::new(1.0, mean.col_as_slice(0).to_vec(), basis * covariance * basis.transpose());
            (
                bump.log_peak,
                row_major(&(Mat::from_fn(width, width, |i, j| bump.whitening[i * width + j]) * basis)),
            )
        };
        let (log_peaks, matrices): (_, Vec<_>) =
            means.values.par_chunks(width).zip(products.par_chunks(width * width)).map(gaussian).unzip();
        device.upload(&matrices.concat(), self.matrices.span_mut());
        self.log_peaks = log_peaks;
        Ok(())
    }

    pub fn whiten(&mut self, points: Cloud, out: SpanMut) {
        self.centre(points);
        let product = each_slice(points.shape).b_transposed();
        self.ensemble.device.matmul(product, self.scratch.span(), self.matrices.span(), out);
    }

    /// From minus the slopes in the whitened coordinates, the slopes in the plain ones.
    pub fn slopes(&mut self, minus_slopes: Cloud) -> Cloud<'_> {
        let (product, out) = (each_slice(minus_slopes.shape).scaled(-1.0), self.scratch.span_mut());
        self.ensemble.device.matmul(product, minus_slopes.points, self.matrices.span(), out);
        Cloud { shape: minus_slopes.shape, points: self.scratch.span() }
    }
}

fn each_slice(Stack { slices, rows, width }: Stack) -> Product {
    Product { batch: slices, ..Product::new(rows, width, width) }
}

impl Persist for Whitening {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.numbers(&format!("{prefix}.peaks"), &mut self.log_peaks)?;
        archive.buffer(&format!("{prefix}.minus_means"), &mut self.minus_means)?;
        archive.buffer(&format!("{prefix}.whitenings"), &mut self.matrices)
    }
}
