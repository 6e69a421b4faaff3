//! Drawing from a distribution on a device.

use super::Distribution;
use crate::base::linalg::{Spectrum, row_major};
use crate::base::{Array, Result};
use crate::device::random::Key;
use crate::device::{Buffer, Device, Direction, Product, SpanMut, Stack};

/// How a population is drawn. In both ways the second half mirrors the noise of the first, which removes the
/// sampling error of the mean.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Sampling {
    Stratified,
    Mirrored,
}

#[derive(Clone, Copy, PartialEq)]
enum Noise {
    Independent,
    Mirrored,
    /// The next unused coordinate of one set of points, so that a mixture's choice and its parts are stratified together.
    Stratified(Key, usize),
}

pub struct Sampler {
    device: Device,
    dimension: usize,
    kind: Kind,
}

enum Kind {
    /// shift + scale · noise, with the noise first multiplied by `root` where there is one.
    Affine {
        is_normal: bool,
        shift: Buffer,
        scale: Buffer,
        root: Option<(Buffer, Buffer)>,
    },
    Mixture {
        parts: Vec<([f32; 2], Sampler)>,
        selector: Buffer,
        candidates: Buffer,
    },
    /// The rows of a table. Where they have masses, each is named in `slots` as often as its mass says.
    Table {
        points: Buffer,
        slots: Option<(Buffer, Buffer)>,
    },
}

impl Sampler {
    /// A sampler for draws of up to `capacity` points.
    pub fn new(device: &Device, distribution: &Distribution, capacity: usize) -> Result<Self> {
        let dimension = distribution.dimension();
        let affine = |is_normal, shift: &[f64], scale: Vec<f64>, root| -> Result<Kind> {
            let (shift, scale) = (device.buffer_from_f64(shift.to_vec())?, device.buffer_from_f64(scale)?);
            Ok(Kind::Affine { is_normal, shift, scale, root })
        };
        let kind = match distribution {
            Distribution::Diagonal { mean, variances } => {
                affine(true, mean, variances.iter().map(|v| v.sqrt()).collect(), None)?
            }
            Distribution::Gaussian { mean, covariance } => {
                let root = device.buffer_from(&row_major(&Spectrum::of(covariance)?.root()))?;
                let white = device.allocate(capacity * dimension)?;
                affine(true, mean, vec![1.0; dimension], Some((root, white)))?
            }
            Distribution::Uniform { low, high } => {
                affine(false, low, high.iter().zip(low).map(|(a, b)| a - b).collect(), None)?
            }
            Distribution::Samples(samples) => {
                let slots = |masses| -> Result<_> {
                    Ok((device.buffer_from(&slots(masses))?, device.allocate(capacity)?))
                };
                Kind::Table {
                    points: device.buffer_from(&samples.set.points.values)?,
                    slots: samples.set.masses.as_deref().map(slots).transpose()?,
                }
            }
            Distribution::Mixture(weighted) => {
                let (mut parts, mut low) = (Vec::new(), 0.0);
                for (weight, part) in weighted {
                    // Later parts overwrite earlier ones, so no selector falls through a gap left by rounding.
                    parts.push(([low as f32, 2.0], Sampler::new(device, part, capacity)?));
                    low += weight;
                }
                Kind::Mixture {
                    parts,
                    selector: device.allocate(capacity)?,
                    candidates: device.allocate(capacity * dimension)?,
                }
            }
        };
        Ok(Self { device: device.clone(), dimension, kind })
    }

    /// Points of a distribution on the host. A finite set of equal masses gives each of its points before any twice.
    pub fn points(device: &Device, distribution: &Distribution, count: usize, key: Key) -> Result<Array> {
        let mut buffer = device.allocate(count * distribution.dimension())?;
        Self::new(device, distribution, count)?.draw(key, buffer.span_mut());
        Ok(Array::new([count, distribution.dimension()], device.to_vec(buffer.span())?))
    }

    /// Fills `out` with independent points.
    pub fn draw(&mut self, key: Key, out: SpanMut) {
        self.fill(key, Noise::Independent, out);
    }

    /// Fills `out` with points that stand for the whole distribution.
    pub fn draw_population(&mut self, key: Key, sampling: Sampling, out: SpanMut) {
        let noise = if sampling == Sampling::Mirrored { Noise::Mirrored } else { Noise::Stratified(key, 0) };
        self.fill(key, noise, out);
    }

    fn fill(&mut self, key: Key, source: Noise, mut out: SpanMut) {
        let (device, width) = (&self.device, self.dimension);
        let rows = out.len() / width;
        let noise = |is_normal: bool, width: usize, out: SpanMut| {
            let (mut drawn, mut mirror) =
                out.split(if source == Noise::Independent { rows } else { rows.div_ceil(2) } * width);
            match source {
                Noise::Stratified(key, first) => {
                    device.stratified(key, first, width, is_normal, drawn.lend())
                }
                _ if is_normal => device.normal(key, drawn.lend()),
                _ => device.uniform(key, drawn.lend()),
            }
            if mirror.len() > 0 {
                device.copy(drawn.span().part(0, mirror.len()), mirror.lend());
                device.scale_and_shift(-1.0, if is_normal { 0.0 } else { 1.0 }, mirror);
            }
        };
        match &mut self.kind {
            Kind::Table { points, slots: None } => device.sample_rows(key, width, points.span(), out),
            Kind::Table { points, slots: Some((slots, chosen)) } => {
                device.sample_rows(key, 1, slots.span(), chosen.part_mut(0, rows));
                device.gather_rows(rows, width, chosen.span(), points.span(), out);
            }
            Kind::Affine { is_normal, shift, scale, root } => {
                let (shape, rotation) = (Stack::flat(rows, width), Product::new(rows, width, width));
                if let Some((root, white)) = root {
                    noise(true, width, white.part_mut(0, rows * width));
                    device.matmul(rotation, white.span(), root.span(), out.lend());
                } else {
                    noise(*is_normal, width, out.lend());
                }
                device.standardise(shape, Direction::Backward, shift.span(), scale.span(), out);
            }
            Kind::Mixture { parts, selector, candidates } => {
                noise(false, 1, selector.part_mut(0, rows));
                let source = if let Noise::Stratified(key, first) = source {
                    Noise::Stratified(key, first + 1)
                } else {
                    source
                };
                for (index, (range, part)) in parts.iter_mut().enumerate() {
                    part.fill(key.child(index as u64), source, candidates.part_mut(0, rows * width));
                    device.copy_rows_where(width, *range, selector.span(), candidates.span(), out.lend());
                }
            }
        }
    }
}

/// Row numbers, as the bits of f32, each repeated in proportion to its mass. Remainders are carried to the next row.
fn slots(masses: &[f64]) -> Vec<f32> {
    let per_mass = (16 * masses.len()).max(1 << 16) as f64 / masses.iter().sum::<f64>();
    let mut due = 0.5f64;
    let repeated = masses.iter().zip(0..).flat_map(|(mass, row)| {
        due = due.fract() + per_mass * mass;
        std::iter::repeat_n(f32::from_bits(row), due as usize)
    });
    repeated.collect()
}
