//! Translating held-out images, and measuring how near they come to real ones.

use super::{Domain, FeatureStatistics, Inception, Translator, frechet_distance, pixels};
use crate::base::Metrics;
use crate::base::{Array, Result, memory};
use crate::data::images::Split;
use crate::device::ImageShape;

const BATCH: usize = 128;
/// The longest side of the thumbnails whose pixels serve as features.
const THUMBNAIL: usize = 16;

/// The images of an assessment.
pub struct Trial {
    /// Held out of all training.
    pub source: Domain,
    pub target: Domain,
    /// As many training images of the target as there are sources. A perfect transport would give their reconstructions.
    pub ideal: Domain,
}

pub struct Assessment {
    /// The pixels of the sources that could be read, and of their translations.
    pub source: Vec<u8>,
    pub translated: Vec<u8>,
    pub scores: Metrics,
}

impl Trial {
    pub fn new(source: &Domain, target: &Domain, split: Split) -> Result<Self> {
        let source = source.split(split)?;
        // The store keeps both sets of pixels, and writes them through a copy.
        memory::require(
            4.0 * source.len() as f64 * source.shape().len() as f64,
            "keeping the translated images",
        )?;
        Ok(Self {
            target: target.split(split)?,
            ideal: target.split(Split::Train)?.at_most(source.len()),
            source,
        })
    }

    /// The images whose features are taken.
    pub fn len(&self) -> usize {
        self.source.len() + self.target.len() + self.ideal.len()
    }

    /// With `rounded`, decoded images are judged as they are stored. `advance` hears the share that is done.
    pub fn assess(
        &self,
        translator: &mut Translator,
        inception: Option<Inception>,
        rounded: bool,
        advance: &mut dyn FnMut(f64) -> Result<()>,
    ) -> Result<Assessment> {
        let mut judges: Vec<Judge> = inception.map(Box::new).map(Judge::Inception).into_iter().collect();
        judges.push(Judge::Thumbnails);
        let (shape, mut seen) = (self.source.shape(), 0);
        let mut gather = |domain: &Domain,
                          view: &mut dyn FnMut(&[u8]) -> Result<Vec<f32>>|
         -> Result<Vec<_>> {
            let mut statistics: Vec<_> =
                judges.iter().map(|judge| FeatureStatistics::new(judge.width(shape))).collect();
            for batch in domain.batches(BATCH) {
                advance(seen as f64 / self.len() as f64)?;
                let batch = batch?;
                seen += batch.indices.len();
                let images = view(&batch.pixels)?;
                let images = if rounded { pixels::to_values(&pixels::from_values(&images)) } else { images };
                for (judge, statistics) in judges.iter_mut().zip(&mut statistics) {
                    statistics.add(&judge.features(&images, shape)?);
                }
            }
            Ok(statistics)
        };

        let (mut source, mut translated) = (Vec::new(), Vec::new());
        let made = gather(&self.source, &mut |images| {
            let values = translator.translate(images, 0.0, 1.0)?;
            source.extend(images);
            translated.extend(pixels::from_values(&values));
            Ok(values)
        })?;
        let real = gather(&self.target, &mut |images| Ok(pixels::to_values(images)))?;
        let ideal = gather(&self.ideal, &mut |images| {
            translator.autoencoder.reconstruct(&pixels::to_values(images))
        })?;

        let mut scores = Metrics::new();
        for (index, judge) in judges.iter().enumerate() {
            scores.push((judge.score().to_string(), frechet_distance(&made[index], &real[index])?));
            scores.push((format!("{}_floor", judge.score()), frechet_distance(&ideal[index], &real[index])?));
        }
        Ok(Assessment { source, translated, scores })
    }
}

/// The features on which a Fréchet distance is taken.
enum Judge {
    Inception(Box<Inception>),
    /// The means of squares of pixels, which need no weights and are the same for every run.
    Thumbnails,
}

impl Judge {
    fn score(&self) -> &'static str {
        match self {
            Self::Inception(_) => "fid",
            Self::Thumbnails => "pixel_frechet_distance",
        }
    }

    fn width(&self, shape: ImageShape) -> usize {
        match self {
            Self::Inception(_) => Inception::FEATURES,
            Self::Thumbnails => thumbnail(shape).1.len(),
        }
    }

    fn features(&mut self, images: &[f32], shape: ImageShape) -> Result<Array> {
        match self {
            Self::Inception(inception) => inception.features(images, shape),
            Self::Thumbnails => Ok(thumbnails(images, shape)),
        }
    }
}

/// The side of the squares that are averaged, and the shape that is left.
fn thumbnail(shape: ImageShape) -> (usize, ImageShape) {
    let side = shape.height.max(shape.width).div_ceil(THUMBNAIL);
    (side, ImageShape::new(shape.height.div_ceil(side), shape.width.div_ceil(side), shape.channels))
}

fn thumbnails(images: &[f32], shape: ImageShape) -> Array {
    let ((side, small), count) = (thumbnail(shape), images.len() / shape.len());
    let mut means = vec![0.0; count * small.len()];
    for (image, means) in images.chunks(shape.len()).zip(means.chunks_mut(small.len())) {
        for (index, pixel) in image.chunks(shape.channels).enumerate() {
            let (y, x) = (index / shape.width / side, index % shape.width / side);
            let area = side.min(shape.height - y * side) * side.min(shape.width - x * side);
            let means = &mut means[(y * small.width + x) * shape.channels..];
            means.iter_mut().zip(pixel).for_each(|(mean, value)| *mean += value / area as f32);
        }
    }
    Array::new([count, small.len()], means)
}
