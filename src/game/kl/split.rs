//! `kl` as ln ρ − ln ν: the population's fitted density, and the target's as a formula.

use crate::base::linalg::Mat;
use crate::base::{Result, Warning};
use crate::formula::{Graph, Id, Source};
use crate::game::density::{Bump, Fitted};
use crate::game::{Coupling, Distribution, Estimate, Guess, Site, Stepping};
use std::sync::Arc;

pub struct Split {
    pub fitted: Fitted,
    pub settings: serde_json::Value,
    /// The same cost by the dual form, where that could serve.
    pub trained: Option<Arc<dyn Coupling>>,
}

/// The Gaussians of a distribution that is made of nothing else.
pub fn bumps_of(distribution: &Distribution, weight: f64) -> Option<Vec<Bump>> {
    match distribution {
        Distribution::Mixture(parts) => {
            let each = parts
                .iter()
                .filter(|(share, _)| *share > 0.0)
                .map(|(share, part)| bumps_of(part, weight * share));
            Some(each.collect::<Option<Vec<_>>>()?.concat())
        }
        Distribution::Diagonal { .. } | Distribution::Gaussian { .. } => {
            let (mean, covariance): (_, Mat<f64>) = distribution.mean_and_covariance();
            Some(vec![Bump::new(weight, mean, covariance)])
        }
        Distribution::Uniform { .. } | Distribution::Samples(_) => None,
    }
}

/// weight · ln ρ/ν for the mixture ν of these bumps.
pub fn divergence(label: &str, weight: f64, bumps: &[Bump]) -> Fitted {
    let (mut graph, dimension) = (Graph::default(), bumps[0].mean.len());
    let x = graph.inputs(Source::X, dimension);
    let mut log_density = |bump: &Bump| {
        let mean: Vec<Id> = bump.mean.iter().map(|&value| graph.constant(value)).collect();
        let offsets: Vec<Id> = x.iter().zip(mean).map(|(&x, mean)| graph.subtract(x, mean)).collect();
        let terms = |row: &[f64]| {
            row.iter().copied().zip(offsets.iter().copied()).filter(|term| term.0 != 0.0).collect::<Vec<_>>()
        };
        let white: Vec<Id> =
            bump.whitening.chunks(dimension).map(|row| graph.sum_of_terms(&terms(row))).collect();
        let (square, peak) = (graph.dot(&white, &white), graph.constant(bump.log_peak));
        graph.sum_of_terms(&[(1.0, peak), (-0.5, square)])
    };
    let logs: Vec<Id> = bumps.iter().map(&mut log_density).collect();
    let log_target = graph.log_sum_exp(&logs);
    Fitted::of_divergence(label, weight, graph, log_target, dimension)
}

impl Coupling for Split {
    fn label(&self) -> &str {
        self.fitted.label()
    }

    fn describe(&self) -> Result<String> {
        self.fitted.describe()
    }

    fn estimate(&self, site: &Site) -> Result<Box<dyn Estimate>> {
        self.fitted.estimate(site)
    }

    fn warnings(&self) -> Vec<Warning> {
        self.fitted.warnings()
    }

    fn fits_density(&self) -> bool {
        true
    }

    fn for_stepping(&self, stepping: Stepping) -> Option<Arc<dyn Coupling>> {
        self.trained.clone().filter(|_| stepping == Stepping::InBatches)
    }

    fn target(&self) -> Option<&Distribution> {
        self.trained.as_ref()?.target()
    }

    fn guess(&self) -> Option<&Guess> {
        self.trained.as_ref()?.guess()
    }

    fn settings(&self) -> Option<serde_json::Value> {
        Some(self.settings.clone())
    }
}
