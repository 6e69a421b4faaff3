//! `kl` as a game states it.

use super::learner::KlLearner;
use super::network::KlNetwork;
use super::{KlSettings, gaussian};
use crate::base::{Result, bad_input};
use crate::game::{Coupling, Distribution, Estimate, Guess, Learning, Site, Workload};
use crate::nn::Model;
use std::sync::Arc;

pub struct Kl {
    label: String,
    weight: f64,
    target: Distribution,
    settings: KlSettings,
    guess: Guess,
}

impl Kl {
    pub fn new(label: &str, weight: f64, sides: [&Distribution; 2], settings: KlSettings) -> Result<Self> {
        let [initial, target] = sides;
        initial.check_transport(target).map_err(|error| error.within(label))?;
        if weight < 0.0 {
            return Err(bad_input!("{label} has the weight {weight}, and must have a positive one"));
        }
        let guess = gaussian::solve(&initial.split()?.0, &target.split()?.0, weight)?;
        Ok(Self { label: label.to_string(), weight, target: target.clone(), settings, guess })
    }

    fn model(&self) -> Result<Arc<dyn Model>> {
        self.settings.network.architecture.scalar(self.target.dimension())
    }
}

impl Coupling for Kl {
    fn label(&self) -> &str {
        &self.label
    }

    fn describe(&self) -> Result<String> {
        Ok(format!("a network of {} parameters", self.model()?.weight_count()))
    }

    fn estimate(&self, site: &Site) -> Result<Box<dyn Estimate>> {
        let (seen, held_out) = self.target.split()?;
        let site = Site { key: site.key.purpose("kl"), ..*site };
        let network = KlNetwork::new(&site, &self.settings, self.weight, &seen, &self.guess)?;
        Ok(Box::new(KlLearner::new(&site, &self.label, network, &seen, held_out)?))
    }

    fn learning(&self) -> Option<Learning> {
        Some(if self.settings.is_dual { Learning::FromEachBatch } else { Learning::InRounds })
    }

    fn target(&self) -> Option<&Distribution> {
        Some(&self.target)
    }

    fn guess(&self) -> Option<&Guess> {
        Some(&self.guess)
    }

    fn settings(&self) -> Option<serde_json::Value> {
        let mut stored = serde_json::json!(self.settings);
        stored["weight"] = self.weight.into();
        Some(stored)
    }

    fn flops(&self, epoch: Workload) -> Result<f64> {
        let KlSettings { is_dual, first_updates, refresh_updates, batch, .. } = self.settings;
        let in_rounds = (first_updates as f64 + epoch.refreshes * refresh_updates as f64) * batch as f64;
        let trained = if is_dual { epoch.moved } else { in_rounds };
        Ok(self.model()?.flops() * (6.0 * trained + 2.0 * epoch.moved * epoch.evaluations))
    }
}
