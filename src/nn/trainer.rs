//! A network with its weights and optimiser. Nothing is allocated after `new`.

use super::soap::Soap;
use super::{Adam, Evaluator, Initialisation, Model, Wanted};
use crate::base::Result;
use crate::device::random::Key;
use crate::device::{AdamUpdate, Archive, Buffer, Device, Loss, Persist, Span};
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Optimiser {
    Adam,
    Soap,
    /// Adam, until its owner finds that too slow, and then SOAP.
    Adaptive,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Training {
    pub initialisation: Initialisation,
    pub optimiser: Optimiser,
    pub betas: [f64; 2],
    /// The largest length of a gradient.
    pub clip: Option<f64>,
    /// The decay of a moving average of the weights, which is then the result. Zero keeps no average.
    pub average: f64,
}

impl Default for Training {
    fn default() -> Self {
        Self {
            initialisation: Initialisation::He,
            optimiser: Optimiser::Adam,
            betas: [0.9, 0.999],
            clip: None,
            average: 0.0,
        }
    }
}

pub struct Trainer {
    device: Device,
    training: Training,
    pub network: Evaluator,
    pub weights: Buffer,
    average: Option<Buffer>,
    adam: Adam,
    soap: Option<Soap>,
    is_soap_on: bool,
    squared_gradient: Buffer,
    /// The sum of the losses of this epoch, and their number.
    loss_sum: Buffer,
    losses: usize,
}

impl Trainer {
    pub fn new(
        device: &Device,
        model: Arc<dyn Model>,
        batch: usize,
        training: Training,
        key: Key,
    ) -> Result<Self> {
        let count = model.weight_count();
        let mut weights = device.allocate(count)?;
        model.initialise(&**device, training.initialisation, key, weights.span_mut());
        let mut average = (training.average > 0.0).then(|| device.allocate(count)).transpose()?;
        if let Some(average) = &mut average {
            device.copy(weights.span(), average.span_mut());
        }
        Ok(Self {
            device: device.clone(),
            training,
            is_soap_on: training.optimiser == Optimiser::Soap,
            soap: (training.optimiser != Optimiser::Adam)
                .then(|| Soap::new(device, &model.parameters()))
                .transpose()?,
            network: Evaluator::new(device, model, batch, true)?,
            weights,
            average,
            adam: Adam::new(device, count, training.betas)?,
            squared_gradient: device.allocate(1)?,
            loss_sum: device.allocate(1)?,
            losses: 0,
        })
    }

    /// Forgets the weights and Adam's moments.
    pub fn restart(&mut self, key: Key) {
        self.network.model.initialise(
            &*self.device,
            self.training.initialisation,
            key,
            self.weights.span_mut(),
        );
        self.adam.reset();
    }

    /// Sets the last layer to zero, so that the network starts as the function 0.
    pub fn silence(&mut self) {
        let last: usize =
            self.network.model.parameters().iter().rev().take(2).map(|parameter| parameter.len()).sum();
        for weights in [Some(&mut self.weights), self.average.as_mut()].into_iter().flatten() {
            self.device.fill(0.0, weights.part_mut(weights.len() - last, last));
        }
    }

    pub fn updates(&self) -> usize {
        self.adam.updates
    }

    /// The weights to use: their average, if one is kept.
    pub fn result(&self) -> Span<'_> {
        self.average.as_ref().unwrap_or(&self.weights).span()
    }

    /// Fills `network.output` from the first `rows` rows of `network.input`, by the weights being trained.
    pub fn forward(&mut self, rows: usize) {
        self.network.forward(self.weights.span(), rows, true);
    }

    /// One update on the first `rows` rows of `network.input`.
    pub fn train(&mut self, rows: usize, loss: Loss, rate: f64) {
        let Loss::Squared { targets, scale } = loss else {
            self.forward(rows);
            return self.learn(rows, loss, rate);
        };
        self.network.regress(self.weights.span(), rows, targets, scale, self.loss_sum.span_mut());
        self.losses += 1;
        self.update(rate);
    }

    /// The rest of an update, after `forward`.
    pub fn learn(&mut self, rows: usize, loss: Loss, rate: f64) {
        let network = &mut self.network;
        let outputs = network.output.part(0, rows * network.model.outputs());
        self.device.loss(loss, outputs, network.output_gradient.span_mut(), self.loss_sum.span_mut());
        self.losses += 1;
        network.backward(self.weights.span(), rows, Wanted::Weights);
        self.update(rate);
    }

    /// Moves the weights against the gradient of the last backward pass.
    pub fn update(&mut self, rate: f64) {
        let (gradient, count) = (self.network.weight_gradient(), self.adam.updates + 1);
        if self.training.clip.is_some() {
            self.device.dots(gradient, gradient, self.squared_gradient.span_mut());
        }
        let update = AdamUpdate {
            clip: self.training.clip.map(|limit| (limit as f32, self.squared_gradient.span())),
            // A young average has a short memory, so that it forgets the random start.
            averaging: (1.0 - self.training.average).max(10.0 / (9.0 + count as f64)) as f32,
            ..self.adam.update(rate, count)
        };
        let average = self.average.as_mut().map(Buffer::span_mut);
        let Some(soap) = self.soap.as_mut().filter(|_| self.is_soap_on) else {
            return self.adam.apply(update, gradient, 0, self.weights.span_mut(), average);
        };
        self.device.axpby(1.0, soap.change(&mut self.adam, update, gradient), 1.0, self.weights.span_mut());
        if let Some(average) = average {
            self.device.axpby(update.averaging, self.weights.span(), 1.0 - update.averaging, average);
        }
    }

    /// Of this epoch's updates.
    pub fn mean_loss(&self) -> Result<f64> {
        Ok(self.device.read::<1>(self.loss_sum.span())?[0] / self.losses.max(1) as f64)
    }

    /// Starts the mean loss afresh, and lets the optimiser take stock.
    pub fn end_epoch(&mut self) -> Result<()> {
        self.device.fill(0.0, self.loss_sum.span_mut());
        self.losses = 0;
        self.take_stock()
    }

    /// Turns an adaptive optimiser to SOAP. Returns whether that is a change.
    pub fn try_harder(&mut self) -> bool {
        self.soap.is_some() && !std::mem::replace(&mut self.is_soap_on, true)
    }

    /// SOAP takes new bases, which waits for the device.
    pub fn take_stock(&mut self) -> Result<()> {
        self.soap.as_mut().map_or(Ok(()), |soap| soap.refresh(&mut self.adam))
    }
}

impl Persist for Trainer {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.buffer(&format!("{prefix}.weights"), &mut self.weights)?;
        if let Some(average) = &mut self.average {
            archive.buffer(&format!("{prefix}.average"), average)?;
        }
        archive.buffer(&format!("{prefix}.loss_sum"), &mut self.loss_sum)?;
        archive.count(&format!("{prefix}.losses"), &mut self.losses)?;
        if self.training.optimiser == Optimiser::Adaptive {
            archive.flag(&format!("{prefix}.is_soap_on"), &mut self.is_soap_on)?;
        }
        if let Some(soap) = self.soap.as_mut().filter(|_| self.is_soap_on) {
            soap.persist(archive, &format!("{prefix}.soap"))?;
        }
        self.adam.persist(archive, &format!("{prefix}.adam"))
    }
}
