//! Least squares on the players' states at one time, and on the noise that comes next. With diagonal slopes, each coordinate
//! is fitted on its own state and noise alone.

use crate::base::square::{Pattern, Square};
use crate::base::{Result, failed};
use crate::device::{Buffer, Cloud, Direction, Product, Span, SpanMut, Stack};
use crate::ensemble::Ensemble;

/// What rounding leaves of the products, as a share of each column's own; and the least ridge.
const ROUNDING: f64 = 1e-5;
const LEAST_RIDGE: f64 = 1e-9;

pub struct Regression {
    ensemble: Ensemble,
    pub pattern: Pattern,
    /// Of the states.
    shape: Stack,
    /// The states less their mean, over `scale`; the noise, standardised; and the targets less their mean.
    columns: [Buffer; 3],
    /// Room for what is uploaded, and for the products of a diagonal.
    coefficients: Buffer,
    products: Buffer,
    pub mean: Vec<f32>,
    scale: Vec<f32>,
    normal: Normal,
}

const STATES: usize = 0;
const NOISE: usize = 1;
const TARGETS: usize = 2;

/// The normal equations, with the noise's coefficients eliminated.
struct Normal {
    ridges: Vec<f64>,
    inverse: Square,
    /// The inverse of the noise's own products, and its products with the states times that.
    noise: Option<[Square; 2]>,
}

/// offset + (x − mean) · slopes, and a part that goes with the noise.
pub struct Fit {
    pub offset: Vec<f32>,
    pub slopes: Square,
    of_states: Square,
    of_noise: Option<Square>,
}

impl Normal {
    /// From the states' products, and the noise's with itself and with the states.
    fn of(own: &Square, noise: Option<&[Square; 2]>, ridge: f64, rounding: f64) -> Option<Self> {
        let ridges = Vec::from_iter((0..own.width()).map(|i| LEAST_RIDGE + rounding * own.at(i, i) + ridge));
        let own = own.plus_diagonal(|i| ridges[i]);
        let Some([noise, across]) = noise else {
            return Some(Self { inverse: own.inverse()?, ridges, noise: None });
        };
        let inverse = noise.plus_diagonal(|i| LEAST_RIDGE + rounding * noise.at(i, i)).inverse()?;
        let shared = across * &inverse;
        Some(Self {
            inverse: (own - &shared * across.transpose()).inverse()?,
            ridges,
            noise: Some([inverse, shared]),
        })
    }
}

impl Regression {
    pub fn new(ensemble: &Ensemble, rows: usize, width: usize, pattern: Pattern) -> Result<Self> {
        let (device, len) = (&ensemble.device, rows * width);
        Ok(Self {
            ensemble: ensemble.clone(),
            pattern,
            shape: Stack::flat(rows, width),
            columns: [device.allocate(len)?, device.allocate(len)?, device.allocate(len)?],
            coefficients: device.allocate(width * pattern.row_len(width).max(2))?,
            products: device.allocate(usize::from(pattern == Pattern::Diagonal) * len)?,
            mean: Vec::new(),
            scale: Vec::new(),
            normal: Normal { ridges: Vec::new(), inverse: pattern.zeros(0), noise: None },
        })
    }

    /// Keeps the values less their mean, over a scale or else their own, as one set of columns. Returns the mean.
    fn standardise(&mut self, values: Span, scale: Option<&[f32]>, place: usize) -> Result<Vec<f32>> {
        let (device, [mean, variance]) =
            (&self.ensemble.device, self.ensemble.moments(Cloud { shape: self.shape, points: values })?);
        let own = Vec::from_iter(variance.values.iter().map(|variance| variance.sqrt().max(1e-30)));
        device.upload(&[&mean.values[..], scale.unwrap_or(&own)].concat(), self.coefficients.span_mut());
        let (tables, mut columns) = (self.coefficients.span(), self.columns[place].span_mut());
        device.copy(values.part(0, self.shape.len()), columns.lend());
        device.standardise(self.shape, Direction::Forward, tables, tables.skip(self.shape.width), columns);
        Ok(mean.values)
    }

    /// The mean products of two sets of columns.
    fn products(&mut self, first: usize, second: usize) -> Result<Square> {
        let (shape, ensemble) = (self.shape, &self.ensemble);
        let [x, y] = [first, second].map(|place| Cloud { shape, points: self.columns[place].span() });
        let values = match self.pattern {
            Pattern::Full => ensemble.mean_outer(x, y)?,
            Pattern::Diagonal => {
                ensemble.device.multiply(x.points, y.points, 0.0, self.products.span_mut());
                let [means, _] = ensemble.moments(Cloud { shape, points: self.products.span() })?;
                means.values
            }
        };
        Ok(self.pattern.read(shape.width, &values))
    }

    /// Directions in which the states vary by less than `ridge`, in units of `scale` squared, keep their prior slopes.
    pub fn prepare(&mut self, states: Span, scale: &[f32], noise: Option<Span>, ridge: f64) -> Result<()> {
        (self.mean, self.scale) = (self.standardise(states, Some(scale), STATES)?, scale.to_vec());
        let noise = noise.map(|noise| -> Result<_> {
            self.standardise(noise, None, NOISE)?;
            Ok([self.products(NOISE, NOISE)?, self.products(STATES, NOISE)?])
        });
        let (noise, own) = (noise.transpose()?, self.products(STATES, STATES)?);
        self.normal = [ROUNDING, 100.0 * ROUNDING]
            .into_iter()
            .find_map(|rounding| Normal::of(&own, noise.as_ref(), ridge, rounding))
            .ok_or_else(|| failed!("the players' states are not finite; check `dynamics` and `noise`"))?;
        Ok(())
    }

    /// Without a `prior`, that is zero.
    pub fn fit(&mut self, targets: Span, prior: Option<&Square>) -> Result<Fit> {
        let offset = self.standardise(targets, Some(&vec![1.0; self.shape.width]), TARGETS)?;
        let mut along = self.products(STATES, TARGETS)?;
        if let Some(prior) = prior {
            along = along + prior.map(|i, _, slope| self.normal.ridges[i] * slope * f64::from(self.scale[i]));
        }
        let with_noise = self.normal.noise.is_some().then(|| self.products(NOISE, TARGETS)).transpose()?;
        let noise = self.normal.noise.as_ref().zip(with_noise);
        if let Some(([_, shared], with_noise)) = &noise {
            along = along - shared * with_noise;
        }
        let of_states = &self.normal.inverse * along;
        let of_noise = noise
            .map(|([inverse, shared], with_noise)| inverse * with_noise - shared.transpose() * &of_states);
        let slopes = of_states.map(|i, _, coefficient| coefficient / f64::from(self.scale[i]));
        Ok(Fit { offset, slopes, of_states, of_noise })
    }

    /// Adds `factor` times the fitted values, with or without the noise's part.
    pub fn add(&mut self, fit: &Fit, factor: f32, with_noise: bool, mut out: SpanMut) {
        let (device, of_noise) = (&self.ensemble.device, fit.of_noise.as_ref().filter(|_| with_noise));
        for (columns, matrix) in self.columns.iter().zip([&fit.of_states].into_iter().chain(of_noise)) {
            let (values, Stack { rows, width, .. }) = (matrix.values(), self.shape);
            let product = Product::new(rows, width, width).scaled(factor).accumulating();
            device.upload(&values, self.coefficients.span_mut());
            device.transform(product, columns.span(), self.coefficients.part(0, values.len()), out.lend());
        }
        device.upload(
            &Vec::from_iter(fit.offset.iter().map(|item| factor * item)),
            self.coefficients.span_mut(),
        );
        device.add_to_each_row(self.coefficients.part(0, self.shape.width), out);
    }
}
