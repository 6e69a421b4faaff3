//! Training an autoencoder on streamed images, epoch by epoch.

use super::{Autoencoder, AutoencoderTrainer, Design, Domain, Losses, pixels};
use crate::base::{Result, bad_input, named, words};
use crate::data::images::Split;
use crate::device::random::Key;
use crate::device::{Archive, Device, Persist};
use crate::nn::Schedule;
use crate::options::read::{at_least, between, list, not_negative, one_of, positive, some, text};
use crate::options::schema;
use crate::solver::{Epoch, Observer};
use sha2::{Digest, Sha256};

/// The most validation images of each set that an epoch is judged on.
const MOST_VALIDATED: usize = 1024;
const VALIDATION_BATCH: usize = 128;

schema! {
    #[derive(Clone, Debug, serde::Serialize)]
    pub struct Regimen(material: &Material) {
        /// The channels at each level. Each level after the first halves the image's sides.
        #[serde(skip)]
        widths: Vec<usize> = option(list(at_least(1)), vec![32, 64, 128]);
        /// The channels of a latent.
        #[serde(skip)]
        latent_channels: usize = option(at_least(1), 4);
        /// Latent diffusion's residual blocks at each level; 0 for plain convolutions, at a fraction of the cost.
        #[serde(skip)]
        blocks: usize = option(at_least(0), 1);
        design: Design = derived(Design::new(material.train[0].shape(), &widths, latent_channels, blocks));
        images: usize = derived(material.len());
        /// Passes over the training images.
        epochs: usize = option(between(1, 999_999), 10);
        /// The images of one update.
        batch: usize = option(between(1, 1 << 16), 32);
        /// Adam's learning rate.
        rate: f64 = option(positive, 0.001);
        /// How the rate changes: "cosine" or "constant".
        schedule: Schedule = option(one_of(&[Schedule::Cosine, Schedule::Constant]), Schedule::Cosine);
        /// The weight of a latent's KL divergence from N(0, I), beside the image's summed squared error.
        divergence_weight: f64 = option(not_negative, 0.01);
        /// The folder that keeps the result. A run that would train the same one takes it from there.
        #[serde(skip)]
        cache: Option<String> = option(some(text), None => "`autoencoders` in the run's folder");
        /// The stage that holds its metrics and its file.
        #[serde(skip)]
        name: String = option(text, "autoencoder".to_string());
    }
}

/// What an autoencoder learns from, and what it is judged on.
#[derive(Clone)]
pub struct Material {
    train: Vec<Domain>,
    validation: Vec<Domain>,
}

impl Material {
    pub fn new(domains: &[Domain]) -> Result<Self> {
        let of = |split, most| -> Result<Vec<Domain>> {
            domains.iter().map(|domain| Ok(domain.split(split)?.at_most(most))).collect()
        };
        Ok(Self { train: of(Split::Train, usize::MAX)?, validation: of(Split::Validation, MOST_VALIDATED)? })
    }

    pub fn len(&self) -> usize {
        self.train.iter().map(Domain::len).sum()
    }

    /// Of the training images' pixels, and of the validation images'. `advance` hears the share that is done.
    pub fn digests(&self, advance: &mut dyn FnMut(f64) -> Result<()>) -> Result<[String; 2]> {
        let mut seen = 0;
        let mut of = |domains: &[Domain]| {
            let mut digest = Sha256::new();
            for batch in domains.iter().flat_map(|domain| domain.batches(VALIDATION_BATCH)) {
                digest.update(batch?.pixels);
                seen += VALIDATION_BATCH;
                advance((seen as f64 / self.len() as f64).min(1.0))?;
            }
            Ok(words::hex(&digest.finalize()))
        };
        Ok([of(&self.train)?, of(&self.validation)?])
    }

    /// The operations of one epoch.
    pub fn flops(&self, design: &Design) -> f64 {
        let validated: usize = self.validation.iter().map(Domain::len).sum();
        (3 * self.len() + validated) as f64 * design.flops().iter().sum::<f64>()
    }

    /// The training images with these numbers, which run on through all the sets.
    fn values(&self, numbers: &[usize]) -> Result<Vec<f32>> {
        let (mut values, mut first) = (Vec::new(), 0);
        for domain in &self.train {
            let own = numbers.iter().filter_map(|number| number.checked_sub(first));
            values.extend(domain.values(&Vec::from_iter(own.filter(|&index| index < domain.len())))?);
            first += domain.len();
        }
        Ok(values)
    }

    /// The mean squared error in one value of a validation image's reconstruction.
    fn validation_error(&self, autoencoder: &mut Autoencoder) -> Result<f64> {
        let (mut sum, mut count) = (0.0, 0);
        for batch in self.validation.iter().flat_map(|domain| domain.batches(VALIDATION_BATCH)) {
            let images = pixels::to_values(&batch?.pixels);
            let decoded = autoencoder.reconstruct(&images)?;
            sum += images.iter().zip(&decoded).map(|(a, b)| f64::from(a - b).powi(2)).sum::<f64>();
            count += images.len();
        }
        if count == 0 {
            return Err(bad_input!("none of the validation images can be read; see the log for the causes"));
        }
        Ok(sum / count as f64)
    }
}

pub struct Course {
    material: Material,
    regimen: Regimen,
    order: Key,
    trainer: AutoencoderTrainer,
    /// The epochs finished, and the training images drawn in the next.
    epoch: usize,
    drawn: usize,
    /// The images of the next update.
    fetched: Option<Vec<f32>>,
}

impl Course {
    pub fn new(device: &Device, material: Material, regimen: Regimen, key: Key) -> Result<Self> {
        let trainer =
            AutoencoderTrainer::new(device, &regimen.design, regimen.batch, regimen.divergence_weight, key)?;
        Ok(Self {
            material,
            regimen,
            order: key.purpose("order"),
            trainer,
            epoch: 0,
            drawn: 0,
            fetched: None,
        })
    }

    /// Trains for the epochs that are left.
    pub fn run(&mut self, observer: &mut dyn Observer) -> Result<Autoencoder> {
        while self.epoch < self.regimen.epochs {
            while self.drawn < self.material.len() {
                self.update()?;
                let done = self.progress();
                observer.pause(self, done)?;
            }
            let Losses { squared_error, divergence } = self.trainer.take_losses()?;
            let validation_error = self.material.validation_error(&mut self.trainer.result()?)?;
            let metrics =
                [("loss", squared_error), ("divergence", divergence), ("validation_error", validation_error)];
            (self.epoch, self.drawn) = (self.epoch + 1, 0);
            observer.epoch(Epoch {
                number: self.epoch,
                metrics: named(metrics),
                particles: None,
                field: None,
            })?;
            let done = self.progress();
            observer.pause(self, done)?;
        }
        self.trainer.result()
    }

    /// The next batch is fetched while the device works on this one.
    fn update(&mut self) -> Result<()> {
        let images = self.fetched.take().map_or_else(|| self.fetch(), Ok)?;
        if !images.is_empty() {
            self.trainer.update(&images, self.regimen.rate * self.regimen.schedule.factor(self.progress()));
        }
        self.drawn = self.material.len().min(self.drawn + self.regimen.batch);
        self.fetched = (self.drawn < self.material.len()).then(|| self.fetch()).transpose()?;
        self.trainer.check()
    }

    fn fetch(&self) -> Result<Vec<f32>> {
        let (count, order) = (self.material.len(), self.order.at(self.epoch));
        let places = self.drawn..count.min(self.drawn + self.regimen.batch);
        self.material
            .values(&Vec::from_iter(places.map(|place| order.shuffled(place as u64, count as u64) as usize)))
    }

    fn progress(&self) -> f64 {
        (self.epoch as f64 + self.drawn as f64 / self.material.len() as f64) / self.regimen.epochs as f64
    }
}

impl Persist for Course {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.count(&format!("{prefix}.epoch"), &mut self.epoch)?;
        archive.count(&format!("{prefix}.drawn"), &mut self.drawn)?;
        self.trainer.persist(archive, &format!("{prefix}.trainer"))
    }
}
