//! `kl` as a network that is trained between the particles and the target.

use super::attention::Attention;
use super::learner::KlLearner;
use super::network::KlNetwork;
use super::tilt::Tilt;
use super::{KlSettings, gaussian};
use crate::base::{Result, Warning};
use crate::game::{Coupling, Distribution, Estimate, Guess, Learning, Site, Stepping, Workload};
use crate::nn::Model;
use crate::options::Edition;
use std::sync::Arc;

/// From this weight on, in units of the squared distance between the two sides, the population ends on the target to
/// within a hundredth of its spread.
const HEAVY: f64 = 100.0;

#[derive(Clone)]
pub struct Trained {
    label: String,
    weight: f64,
    initial: Distribution,
    target: Distribution,
    settings: KlSettings,
    guess: Guess,
    tilt: Option<Tilt>,
    edition: Edition,
    /// The dual problem is all of the game, so its value on held-out points can judge the network.
    can_stop: bool,
    is_heavy: bool,
    warnings: Vec<Warning>,
    /// The same classifier for a solve that has its own way of moving particles.
    pub in_rounds: Option<Arc<dyn Coupling>>,
}

impl Trained {
    pub fn new(
        label: &str,
        weight: f64,
        [initial, target]: [&Distribution; 2],
        settings: KlSettings,
        is_only_cost: bool,
        edition: Edition,
    ) -> Result<Self> {
        // Gaussians are fitted to the held-out points too: where points are few, those fits are the whole answer.
        let fitted = |side: &Distribution| {
            if edition.default(4, false, true) { Ok(side.tame()) } else { side.split().map(|(seen, _)| seen) }
        };
        let (start, goal) = (fitted(initial)?, fitted(target)?);
        let guess = gaussian::solve(&start, &goal, weight, edition)?;
        let (guess, tilt) = match edition.default(2, false, settings.whiten && settings.is_dual) {
            true => Tilt::toward(&start, &goal, weight, guess, edition)?,
            false => (guess, None),
        };
        Ok(Self {
            can_stop: edition.default(
                4,
                false,
                is_only_cost && settings.whiten && !settings.in_rounds && tilt.is_none(),
            ),
            is_heavy: weight >= HEAVY * start.separation(&goal),
            warnings: [initial.warnings(), target.warnings()].concat(),
            edition,
            label: label.to_string(),
            weight,
            initial: initial.clone(),
            target: target.clone(),
            settings,
            guess,
            tilt,
            in_rounds: None,
        })
    }

    /// The same untilted cost for other sides, which hold the same points.
    fn between(&self, initial: &Distribution, target: &Distribution) -> Result<Arc<dyn Coupling>> {
        Ok(Arc::new(Self {
            initial: initial.clone(),
            target: target.clone(),
            guess: gaussian::solve(&initial.tame(), &target.tame(), self.weight, self.edition)?,
            tilt: None,
            in_rounds: None,
            ..self.clone()
        }))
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
        let attention = || match site.ensemble.device.only_counts() {
            true => Ok(Attention::even(seen.dimension())),
            false => Attention::of(
                [&self.initial.split()?.0, &seen],
                &self.guess,
                &self.settings.network.architecture,
            ),
        };
        let attention = self.can_stop.then(attention).transpose()?;
        let network =
            KlNetwork::new(&site, &self.settings, self.weight, &seen, &self.guess, attention.as_ref())?;
        let shift = self.tilt.as_ref().map(|tilt| self.weight * tilt.log_ratio_at(&self.guess.end));
        let [seen, held_out] = [seen, held_out].map(|side| match &self.tilt {
            Some(tilt) => tilt.apply(&side).0,
            None => side,
        });
        Ok(Box::new(KlLearner::new(&site, &self.label, network, &seen, held_out, shift)?))
    }

    fn warnings(&self) -> Vec<Warning> {
        self.warnings.clone()
    }

    fn can_stop(&self) -> bool {
        self.can_stop
    }

    fn can_mirror(&self) -> bool {
        self.can_stop && self.is_heavy
    }

    fn mirrored(&self, initial: &Distribution) -> Result<Option<Arc<dyn Coupling>>> {
        self.between(&self.target, initial).map(Some)
    }

    fn on_fold(&self, initial: &Distribution, index: usize) -> Result<Option<Arc<dyn Coupling>>> {
        self.between(initial, &self.target.fold(index)?).map(Some)
    }

    fn for_stepping(&self, stepping: Stepping) -> Option<Arc<dyn Coupling>> {
        self.in_rounds.clone().filter(|_| stepping != Stepping::Open)
    }

    fn narrowed(&self, factor: f64) -> Option<Arc<dyn Coupling>> {
        let settings =
            KlSettings { network: self.settings.network.narrowed(factor), ..self.settings.clone() };
        Some(Arc::new(Self { settings, ..self.clone() }))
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
