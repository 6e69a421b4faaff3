//! Drawing a population's starts.

use super::{Distribution, Sampler, Sampling};
use crate::base::Result;
use crate::base::linalg::{Mat, cholesky, row_major};
use crate::device::random::Key;
use crate::device::{Cloud, Product, SpanMut, Stack};
use crate::ensemble::Ensemble;

pub struct Starts {
    ensemble: Ensemble,
    sampler: Sampler,
    sampling: Sampling,
    dimension: usize,
    /// The mean and the covariance's root that every draw is given exactly. A density fitted in d dimensions would
    /// otherwise be off by about d² / 4n.
    moments: Option<(Vec<f64>, Mat<f64>)>,
}

impl Starts {
    pub fn new(
        ensemble: &Ensemble,
        from: &Distribution,
        rows: usize,
        sampling: Sampling,
        with_exact_moments: bool,
    ) -> Result<Self> {
        let moments = with_exact_moments.then(|| from.mean_and_covariance());
        Ok(Self {
            ensemble: ensemble.clone(),
            sampler: Sampler::new(&ensemble.device, from, rows)?,
            sampling,
            dimension: from.dimension(),
            moments: moments
                .and_then(|(mean, covariance)| cholesky(&covariance).map(|[root, _]| (mean, root))),
        })
    }

    /// Independent points.
    pub fn draw_any(&mut self, key: Key, out: SpanMut) {
        self.sampler.draw(key, out);
    }

    pub fn draw(&mut self, key: Key, mut out: SpanMut) -> Result<()> {
        self.sampler.draw_population(key, self.sampling, out.lend());
        let (device, width) = (&self.ensemble.device, self.dimension);
        let shape = Stack::flat(out.len() / width, width);
        let Some((mean, root)) = self.moments.as_ref().filter(|_| shape.rows >= 8 * width) else {
            return Ok(());
        };
        let mut centred = device.allocate(shape.len())?;
        let [own_mean, _] = self.ensemble.moments(Cloud { shape, points: out.span() })?;
        device.copy(out.span(), centred.span_mut());
        device.add_to_each_row(
            device.buffer_from_f64(own_mean.values.iter().map(|&value| -f64::from(value)))?.span(),
            centred.span_mut(),
        );
        let products = self.ensemble.mean_products(Cloud { shape, points: centred.span() })?;
        if let Some([_, whitening]) =
            cholesky(&Mat::from_fn(width, width, |i, j| products[i * width + j].into()))
        {
            let map = device.buffer_from(&row_major(&(root * whitening)))?;
            device.matmul(
                Product::new(shape.rows, width, width).b_transposed(),
                centred.span(),
                map.span(),
                out.lend(),
            );
            device.add_to_each_row(device.buffer_from_f64(mean.clone())?.span(), out);
        }
        Ok(())
    }
}
