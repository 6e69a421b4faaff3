//! `kl` as a network that is trained between the particles and the target.

use super::learner::KlLearner;
use super::network::KlNetwork;
use super::tilt::Tilt;
use super::{KlSettings, gaussian};
use crate::base::Result;
use crate::game::{Coupling, Distribution, Estimate, Guess, Learning, Site, Stepping, Workload};
use crate::nn::Model;
use std::sync::Arc;

pub struct Trained {
    label: String,
    weight: f64,
    target: Distribution,
    settings: KlSettings,
    guess: Guess,
    tilt: Option<Tilt>,
    /// The same classifier for a solve that has its own way of moving particles.
    pub in_rounds: Option<Arc<dyn Coupling>>,
}

impl Trained {
    pub fn new(
        label: &str,
        weight: f64,
        [initial, target]: [&Distribution; 2],
        settings: KlSettings,
        may_tilt: bool,
    ) -> Result<Self> {
        let (initial, seen) = (initial.split()?.0, target.split()?.0);
        let guess = gaussian::solve(&initial, &seen, weight)?;
        let (guess, tilt) = match may_tilt && settings.whiten && settings.is_dual {
            true => Tilt::toward(&initial, &seen, weight, guess)?,
            false => (guess, None),
        };
        Ok(Self {
            label: label.to_string(),
            weight,
            target: target.clone(),
            settings,
            guess,
            tilt,
            in_rounds: None,
        })
    }

    fn model(&self) -> Result<Arc<dyn Model>> {
        self.settings.network.architecture.scalar(self.target.dimension())
    }
}

impl Coupling for Trained {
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
        let shift = self.tilt.as_ref().map(|tilt| self.weight * tilt.log_ratio_at(&self.guess.end));
        let [seen, held_out] = [seen, held_out].map(|side| match &self.tilt {
            Some(tilt) => tilt.apply(&side).0,
            None => side,
        });
        Ok(Box::new(KlLearner::new(&site, &self.label, network, &seen, held_out, shift)?))
    }

    fn for_stepping(&self, stepping: Stepping) -> Option<Arc<dyn Coupling>> {
        self.in_rounds.clone().filter(|_| stepping != Stepping::Open)
    }

    fn learning(&self) -> Option<Learning> {
        Some(if self.settings.in_rounds { Learning::InRounds } else { Learning::FromEachBatch })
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

    fn flops(&self, work: Workload) -> Result<f64> {
        let KlSettings { warm_up_updates, first_updates, refresh_updates, last_updates, batch, .. } =
            self.settings;
        let each_epoch = (first_updates + last_updates) as f64 + work.refreshes * refresh_updates as f64;
        let in_rounds = (warm_up_updates as f64 + work.epochs * each_epoch) * batch as f64;
        let moved = work.epochs * work.moved;
        let trained = if self.settings.in_rounds { in_rounds } else { moved };
        Ok(self.model()?.flops() * (6.0 * trained + 2.0 * moved * work.evaluations))
    }
}
