//! Translating held-out images, and measuring how near they come to real ones.

use super::{Domain, FeatureStatistics, Inception, Translator, frechet_distance, pixels};
use crate::base::{Array, Metrics, Result, memory};
use crate::data::images::Split;
use crate::device::{Archive, ImageShape, Persist};

const BATCH: usize = 128;
/// The longest side of the thumbnails whose pixels serve as features.
const THUMBNAIL: usize = 16;

/// The images of an assessment.
pub struct Trial {
    /// Of the splits asked for.
    pub source: Domain,
    pub target: Domain,
    /// As many training images of the target as there are sources. A perfect transport would give their reconstructions.
    pub ideal: Domain,
}

impl Trial {
    pub fn new(source: &Domain, target: &Domain, splits: &[Split]) -> Result<Self> {
        let of = |all: &Domain| {
            splits[1..]
                .iter()
                .try_fold(all.split(splits[0])?, |part, &split| Ok(part.and(&all.split(split)?)))
        };
        let source: Domain = of(source)?;
        // The store keeps both sets of pixels, and writes them through a copy.
        let bytes = 4.0 * source.len() as f64 * source.shape().len() as f64;
        memory::require(bytes, "keeping the translated images")?;
        Ok(Self { target: of(target)?, ideal: target.split(Split::Train)?.at_most(source.len()), source })
    }

    /// The images whose features are taken.
    pub fn len(&self) -> usize {
        self.source.len() + self.target.len() + self.ideal.len()
    }
}

pub struct Assessment<'a> {
    trial: &'a Trial,
    judges: Vec<Judge>,
    /// Decoded images are judged as they are stored.
    rounded: bool,
    /// The images behind us, counted through the sources, the targets and the ideal ones.
    seen: usize,
    /// For each of those three, and each judge.
    statistics: [Vec<FeatureStatistics>; 3],
    /// The pixels of the sources that could be read, and of their translations.
    pub source: Vec<u8>,
    pub translated: Vec<u8>,
}

impl<'a> Assessment<'a> {
    pub fn new(trial: &'a Trial, inception: Option<Inception>, rounded: bool) -> Self {
        let judges = judges(inception, trial.source.shape());
        let statistics =
            [(); 3].map(|()| judges.iter().map(|judge| FeatureStatistics::new(judge.width)).collect());
        Self { trial, judges, rounded, seen: 0, statistics, source: Vec::new(), translated: Vec::new() }
    }

    /// The share that is done.
    pub fn progress(&self) -> f64 {
        self.seen as f64 / self.trial.len() as f64
    }

    /// Takes in the next batch. Returns whether there was one.
    pub fn advance(&mut self, translator: &mut Translator) -> Result<bool> {
        let (mut first, Trial { source, target, ideal }) = (self.seen, self.trial);
        for (set, domain) in [source, target, ideal].into_iter().enumerate() {
            if first >= domain.len() {
                first -= domain.len();
                continue;
            }
            let stored = domain.batch(first, BATCH)?.pixels;
            let images = match set {
                0 => translator.translate(&stored, 0.0, 1.0)?,
                1 => pixels::to_values(&stored),
                _ => translator.reconstruct(&stored)?,
            };
            let bytes = pixels::from_values(&images);
            let images = if self.rounded { pixels::to_values(&bytes) } else { images };
            for (judge, statistics) in self.judges.iter_mut().zip(&mut self.statistics[set]) {
                statistics.add(&(judge.features)(&images)?);
            }
            if set == 0 {
                self.source.extend(stored);
                self.translated.extend(bytes);
            }
            self.seen += BATCH.min(domain.len() - first);
            return Ok(true);
        }
        Ok(false)
    }

    pub fn scores(&self) -> Result<Metrics> {
        let ([made, real, ideal], mut scores) = (&self.statistics, Metrics::new());
        for (index, Judge { score, .. }) in self.judges.iter().enumerate() {
            scores.push((score.to_string(), frechet_distance(&made[index], &real[index])?));
            scores.push((format!("{score}_floor"), frechet_distance(&ideal[index], &real[index])?));
        }
        Ok(scores)
    }
}

impl Persist for Assessment<'_> {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.count(&format!("{prefix}.seen"), &mut self.seen)?;
        archive.bytes(&format!("{prefix}.source"), 1, &mut self.source)?;
        archive.bytes(&format!("{prefix}.translated"), 1, &mut self.translated)?;
        let mut all = self.statistics.iter_mut().flatten().enumerate();
        all.try_for_each(|(index, each)| each.persist(archive, &format!("{prefix}.statistics.{index}")))
    }
}

/// The Fréchet distance of thumbnails with this longest side, between two sets of images.
pub fn thumbnail_distance(sets: [&[f32]; 2], shape: ImageShape, longest: usize) -> Result<f64> {
    let [first, second] = sets.map(|images| {
        let mut statistics = FeatureStatistics::new(thumbnail(shape, longest).1.len());
        statistics.add(&thumbnails(images, shape, longest));
        statistics
    });
    frechet_distance(&first, &second)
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
    let features = Box::new(move |images: &[f32]| Ok(thumbnails(images, shape, THUMBNAIL)));
    let by_pixels =
        Judge { score: "pixel_frechet_distance", width: thumbnail(shape, THUMBNAIL).1.len(), features };
    by_inception.into_iter().chain([by_pixels]).collect()
}

/// The side of the squares that are averaged, and the shape that is left.
fn thumbnail(shape: ImageShape, longest: usize) -> (usize, ImageShape) {
    let side = shape.height.max(shape.width).div_ceil(longest);
    (side, ImageShape::new(shape.height.div_ceil(side), shape.width.div_ceil(side), shape.channels))
}

fn thumbnails(images: &[f32], shape: ImageShape, longest: usize) -> Array {
    let ((side, small), count) = (thumbnail(shape, longest), images.len() / shape.len());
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
