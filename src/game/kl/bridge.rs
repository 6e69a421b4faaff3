//! `kl` for players who follow a feedback policy. With noise and a heavy weight, the game is a Schrödinger bridge.

use super::network::KlNetwork;
use super::tether::Tether;
use super::tilt::Tilt;
use super::{KlSettings, gaussian};
use crate::base::{Result, Warning, bad_input};
use crate::game::{Coupling, Distribution, Estimate, Guess, Learning, Site};
use crate::options::Edition;

pub struct Bridge {
    label: String,
    weight: f64,
    target: Distribution,
    settings: KlSettings,
    /// Of the game without noise. It says where the players will end, roughly.
    guess: Guess,
    tilt: Option<Tilt>,
    warnings: Vec<Warning>,
}

impl Bridge {
    pub fn new(
        label: &str,
        weight: f64,
        [initial, target]: [&Distribution; 2],
        horizon: f64,
        settings: &KlSettings,
        warnings: Vec<Warning>,
    ) -> Result<Self> {
        if !settings.is_dual || !settings.whiten {
            return Err(bad_input!(
                "{label}: beside noise or dynamics, only the whitened \"dual\" form and \"density\" can estimate it; \
                 leave `estimator` and `whiten` out"
            ));
        }
        let guess = gaussian::solve(initial, target, weight * horizon, Edition::LATEST)?;
        let (guess, tilt) = Tilt::toward(initial, target, weight * horizon, guess, Edition::LATEST)?;
        let (label, target, settings) = (label.to_string(), target.clone(), settings.clone());
        Ok(Self { label, weight, target, settings, guess, tilt, warnings })
    }
}

impl Coupling for Bridge {
    fn label(&self) -> &str {
        &self.label
    }

    fn describe(&self) -> Result<String> {
        let model = self.settings.network.architecture.scalar(self.target.dimension())?;
        Ok(format!("a quadratic, and a network of {} parameters", model.weight_count()))
    }

    fn estimate(&self, site: &Site) -> Result<Box<dyn Estimate>> {
        let site = Site { key: site.key.purpose("kl"), batch: 0, ..*site };
        // The network sees the ends in units of their own spread.
        let spread =
            crate::base::linalg::trace(&self.guess.covariance_of_ends()) / self.guess.end.len() as f64;
        let mut even = Guess { middle_variance: spread, ..self.guess.clone() };
        even.inverse_map.values.fill(1.0);
        let network = KlNetwork::new(&site, &self.settings, self.weight, &self.target, &even, None)?;
        Ok(Box::new(Tether::new(&site, &self.label, network, even.end, &self.target, self.tilt.clone())?))
    }

    fn warnings(&self) -> Vec<Warning> {
        self.warnings.clone()
    }

    fn learning(&self) -> Option<Learning> {
        Some(Learning::FromEachBatch)
    }

    fn target(&self) -> Option<&Distribution> {
        Some(&self.target)
    }

    fn settings(&self) -> Option<serde_json::Value> {
        let mut stored = serde_json::json!(self.settings);
        stored["weight"] = self.weight.into();
        Some(stored)
    }
}
