//! Translating held-out images, and measuring how near they come to real ones.

use super::{Domain, FeatureStatistics, Inception, Translator, frechet_distance, pixels};
use crate::base::{Array, Metrics, Result, memory};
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
        let bytes = 4.0 * source.len() as f64 * source.shape().len() as f64;
        memory::require(bytes, "keeping the translated images")?;
        let (target, ideal) = (target.split(split)?, target.split(Split::Train)?.at_most(source.len()));
        Ok(Self { source, target, ideal })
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
        let (mut judges, mut seen) = (judges(inception, self.source.shape()), 0);
        let mut gather = |domain: &Domain, view: &mut dyn FnMut(&[u8]) -> Result<Vec<f32>>| {
            let mut statistics =
                Vec::from_iter(judges.iter().map(|judge| FeatureStatistics::new(judge.width)));
            for batch in domain.batches(BATCH) {
                advance(seen as f64 / self.len() as f64)?;
                let batch = batch?;
                seen += batch.indices.len();
                let images = view(&batch.pixels)?;
                let images = if rounded { pixels::to_values(&pixels::from_values(&images)) } else { images };
                for (judge, statistics) in judges.iter_mut().zip(&mut statistics) {
                    statistics.add(&(judge.features)(&images)?);
                }
            }
            Result::<_>::Ok(statistics)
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
        for (index, Judge { score, .. }) in judges.iter().enumerate() {
            scores.push((score.to_string(), frechet_distance(&made[index], &real[index])?));
            scores.push((format!("{score}_floor"), frechet_distance(&ideal[index], &real[index])?));
        }
        Ok(Assessment { source, translated, scores })
    }
}

type Features = dyn FnMut(&[f32]) -> Result<Array>;

/// The features on which a Fréchet distance is taken.
struct Judge {
    score: &'static str,
    width: usize,
    features: Box<Features>,
}

fn judges(inception: Option<Inception>, shape: ImageShape) -> Vec<Judge> {
    let by_inception = inception.map(|mut inception| {
        let features = Box::new(move |images: &[f32]| inception.features(images, shape));
        Judge { score: "fid", width: Inception::FEATURES, features }
    });
    // The means of squares of pixels need no weights, and are the same for every run.
    let features = Box::new(move |images: &[f32]| Ok(thumbnails(images, shape)));
    let by_pixels = Judge { score: "pixel_frechet_distance", width: thumbnail(shape).1.len(), features };
    by_inception.into_iter().chain([by_pixels]).collect()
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
