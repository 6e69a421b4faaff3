//! Training the KL cost's network between the particles' ends and the target.

use super::network::KlNetwork;
use crate::base::linalg::log_mean_exp;
use crate::base::{Array, Metrics, Result, Warning, failed, lock, named, warning};
use crate::device::random::Key;
use crate::device::{Archive, Cloud, Device, Loss, Persist, SpanMut, Stack};
use crate::game::{Distribution, Estimate, Learner, Occasion, Outputs, Sampler, Site, Stakes, Stoppable};
use std::sync::{Arc, Mutex};

pub const LOSS_METRIC: &str = "kl_loss";

const LEAST_REACH: f64 = 0.03;

/// `reach` is the effective share of the target's points among the population.
pub(super) fn check_reach(label: &str, reach: f64) -> Option<Warning> {
    let sparse = warning!(
        "effective_sample_size",
        "only {:.2}% of the target of {label} lies among the population, too little to learn their ratio from; \
         raise the weight, or set `estimator: \"density\"`",
        100.0 * reach
    );
    (reach < LEAST_REACH).then_some(sparse)
}

pub struct KlLearner {
    device: Device,
    label: String,
    key: Key,
    /// Shared with the estimate that judges it.
    network: Arc<Mutex<KlNetwork>>,
    target: Sampler,
    held_out: Distribution,
    /// What makes G a log-density ratio: the dual form fixes it only up to a constant.
    offset: f32,
    /// The points of the target that find the offset.
    calibration: usize,
    /// Where the target is tilted, weight · ln ν̃/ν at the network's centre.
    tilt: Option<f64>,
    /// The effective share of those points: 1 where the population is the target.
    reach: f64,
    /// The mean loss of the last epoch that learned.
    loss: f64,
}

impl KlLearner {
    pub fn new(
        site: &Site,
        label: &str,
        network: KlNetwork,
        seen: &Distribution,
        held_out: Distribution,
        tilt: Option<f64>,
    ) -> Result<Self> {
        Ok(Self {
            device: site.ensemble.device.clone(),
            label: label.to_string(),
            key: site.key,
            target: Sampler::new(&site.ensemble.device, seen, network.capacity())?,
            network: Arc::new(Mutex::new(network)),
            held_out,
            offset: 0.0,
            tilt,
            reach: 1.0,
            loss: 0.0,
            calibration: site.points.min(4096),
        })
    }
}

impl Estimate for KlLearner {
    fn add(&mut self, at: Cloud, _: bool, outputs: Outputs) {
        lock(&self.network).add(at, self.offset, outputs);
    }

    fn for_judging(&self, site: &Site) -> Result<Box<dyn Estimate>> {
        Ok(Box::new(Self {
            device: self.device.clone(),
            label: self.label.clone(),
            network: self.network.clone(),
            target: Sampler::new(&self.device, &self.held_out, lock(&self.network).capacity())?,
            held_out: self.held_out.clone(),
            calibration: 4 * site.points,
            ..*self
        }))
    }

    fn doubts(&mut self, _: Cloud, stakes: Stakes) -> Result<Vec<Warning>> {
        let negative = stakes.negative_divergence(&self.label, lock(&self.network).weight);
        Ok(check_reach(&self.label, self.reach).into_iter().chain(negative).collect())
    }

    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str, _: usize) -> Result<()> {
        let mut offset = f64::from(self.offset);
        archive.number(&format!("{prefix}.kl.offset"), &mut offset)?;
        self.offset = offset as f32;
        if !archive.predates(4) {
            archive.number(&format!("{prefix}.kl.loss"), &mut self.loss)?;
        }
        let network = &mut *lock(&self.network);
        network.trainer.persist(archive, &format!("{prefix}.kl"))?;
        if archive.predates(4) {
            self.loss = network.mean_loss()?;
        }
        Ok(())
    }

    fn learner(&mut self) -> Option<&mut dyn Learner> {
        Some(self)
    }
}

impl Learner for KlLearner {
    fn lessons(&self, occasion: Occasion) -> usize {
        let settings = &lock(&self.network).settings;
        match (occasion, settings.in_rounds) {
            (Occasion::Moved, false) => 1,
            (Occasion::Started, true) => settings.warm_up_updates + settings.first_updates,
            (Occasion::Resampled, true) => settings.first_updates,
            (Occasion::Refreshed, true) => settings.refresh_updates,
            (Occasion::Finished, true) => settings.last_updates,
            _ => 0,
        }
    }

    /// It takes all the ends given, or in rounds a batch of them. As many come from the target.
    fn learn(&mut self, ends: Cloud, progress: f64) -> Result<()> {
        let (network, width) = (&mut *lock(&self.network), ends.shape.width);
        let key = |purpose: &str| self.key.purpose(purpose).at(network.trainer.updates());
        let rows = if network.settings.in_rounds { network.settings.batch } else { ends.shape.rows };
        match network.settings.in_rounds {
            true => self.device.sample_rows(
                key("ends"),
                width,
                ends.points,
                network.points.part_mut(0, rows * width),
            ),
            false => self.device.copy(ends.points, network.points.span_mut()),
        }
        self.target.draw(key("target"), network.points.part_mut(rows * width, rows * width));
        network.forward(2 * rows, true);
        self.tilt.inspect(|_| network.level(2 * rows));
        // The logit is G / weight. Under a heavy weight it is tiny, and so the network's own output is of G's size.
        let weight = network.weight as f32 / network.gain;
        if !network.settings.is_dual {
            self.device.scale_and_shift(
                weight.recip(),
                0.0,
                network.trainer.network.output.part_mut(0, 2 * rows),
            );
        }
        let loss = if network.settings.is_dual { Loss::Dual { weight } } else { Loss::Logistic };
        let rate = network.settings.network.rate * network.settings.network.schedule.factor(progress);
        network.trainer.learn(2 * rows, loss, rate);
        self.loss = network.mean_loss()?;
        match self.loss.is_finite() {
            true => Ok(()),
            false => Err(failed!(
                "the network of {} diverged at update {}; lower its `rate`, or set its `clip`",
                self.label,
                network.trainer.updates()
            )),
        }
    }

    fn offer(&mut self, mut points: SpanMut, mut values: SpanMut) -> bool {
        self.target.draw(self.key.purpose("offers").at(lock(&self.network).trainer.updates()), points.lend());
        self.device.fill(0.0, values.lend());
        let at =
            Cloud { shape: Stack::flat(values.len(), points.len() / values.len()), points: points.span() };
        self.add(at, false, Outputs { gradient: None, value: Some(values) });
        true
    }

    /// Shifts G so that exp(G / weight) has mean one on the target, as a density ratio does.
    fn calibrate(&mut self) -> Result<()> {
        let network = &mut *lock(&self.network);
        let (rows, mut values) = (network.capacity(), Vec::new());
        for batch in 0..self.calibration.div_ceil(rows) {
            self.target.draw(self.key.purpose("normalise").at(batch), network.points.span_mut());
            network.forward(rows, true);
            self.tilt.inspect(|_| network.level(rows));
            let outputs = self.device.to_vec(network.trainer.network.output.span())?;
            values.extend(outputs.into_iter().map(|output| f64::from(output) * f64::from(network.gain)));
        }
        let [log_mean, log_rms] = [1.0, 0.5].map(|root| log_mean_exp(&values, root * network.weight));
        self.offset = (self.tilt.unwrap_or(0.0) - log_mean) as f32;
        self.reach = (2.0 * (log_mean - log_rms) / network.weight).exp();
        Ok(())
    }

    fn metrics(&self) -> Result<Metrics> {
        Ok(named([(LOSS_METRIC, self.loss)]))
    }

    fn end_epoch(&mut self) -> Result<()> {
        lock(&self.network).trainer.end_epoch()
    }

    fn stoppable(&mut self) -> Option<&mut dyn Stoppable> {
        Some(self)
    }
}

impl Stoppable for KlLearner {
    fn averaged_weights(&self) -> Result<Vec<f32>> {
        self.device.to_vec(lock(&self.network).trainer.result())
    }

    fn replace_weights(&mut self, weights: &[f32]) -> Result<Vec<f32>> {
        let own = &mut lock(&self.network).trainer.weights;
        let old = self.device.to_vec(own.span())?;
        self.device.upload(weights, own.span_mut());
        Ok(old)
    }

    /// The target's term is −weight · ln mean exp(G / weight), here to first order in each point's part.
    fn dual_terms(
        &mut self,
        [starts, ends]: [&Array; 2],
        goals: &Array,
        shares: &[f64],
    ) -> Result<[Vec<f64>; 2]> {
        let network = &mut *lock(&self.network);
        let (at_ends, at_goals, weight) = (network.values(ends)?, network.values(goals)?, network.weight);
        let effort = |row: usize| {
            starts
                .row(row)
                .iter()
                .zip(ends.row(row))
                .map(|(&x, &y)| (f64::from(y) - f64::from(x)).powi(2) / 2.0)
                .sum::<f64>()
        };
        let peak = at_goals.iter().copied().fold(f64::MIN, f64::max);
        let excess = |cost: f64, level: f64| ((cost - level) / weight).exp_m1();
        let level = peak
            + weight
                * at_goals
                    .iter()
                    .zip(shares)
                    .map(|(&cost, share)| share * excess(cost, peak))
                    .sum::<f64>()
                    .ln_1p();
        Ok([
            at_ends.iter().enumerate().map(|(row, cost)| effort(row) + cost).collect(),
            at_goals.iter().map(|&cost| -level - weight * excess(cost, level)).collect(),
        ])
    }
}
