//! F(x) = f(x, ρ(x)), as a game states it.

use super::axes::Axes;
use super::bounded::BoundedFit;
use super::estimate::{DensityEstimate, Formula};
use super::fit::Fit;
use super::layered::LayeredFit;
use super::local::LocalFit;
use crate::base::{Result, Warning};
use crate::device::Stack;
use crate::formula::{Graph, Id, Source};
use crate::game::formulas::Term;
use crate::game::{Coupling, Estimate, Site};
use std::sync::Arc;

/// Separate groups each need a Gaussian of their own, which the fit for few dimensions gives them, up to this many.
const MOST_WITH_GROUPS: usize = 16;

pub struct Fitted {
    formula: Arc<Formula>,
    dimension: usize,
    is_toll: bool,
    pub warnings: Vec<Warning>,
}

impl Fitted {
    /// Of a term that reads nothing of the population but the density at the player.
    pub fn of_density(term: Term) -> Self {
        let (mut graph, layout) = (term.expression.graph.clone(), &term.expression.layout);
        let (column, log_density) =
            (graph.input(Source::X, layout.log_density(0)), graph.input(Source::Y, 0));
        let cost = graph.substitute(&[term.cost], &[(column, log_density)].into())[0];
        let cost = graph.scale(term.weight, cost);
        let formula = Formula::new(&term.label, graph, cost, layout.dimension, None);
        Self {
            formula: formula.into(),
            dimension: layout.dimension,
            is_toll: term.is_toll,
            warnings: term.warnings,
        }
    }

    /// ln ρ
    pub fn of_logarithm(label: &str, dimension: usize) -> Self {
        let mut graph = Graph::default();
        let log_density = graph.input(Source::Y, 0);
        Self {
            formula: Formula::new(label, graph, log_density, dimension, None).into(),
            dimension,
            is_toll: false,
            warnings: Vec::new(),
        }
    }

    /// weight · (ln ρ − `log_target`)
    pub fn of_divergence(
        label: &str,
        weight: f64,
        mut graph: Graph,
        log_target: Id,
        dimension: usize,
    ) -> Self {
        let log_density = graph.input(Source::Y, 0);
        let cost = graph.sum_of_terms(&[(weight, log_density), (-weight, log_target)]);
        Self {
            formula: Formula::new(label, graph, cost, dimension, Some(weight)).into(),
            dimension,
            is_toll: false,
            warnings: Vec::new(),
        }
    }
}

impl Coupling for Fitted {
    fn label(&self) -> &str {
        &self.formula.label
    }

    fn describe(&self) -> Result<String> {
        let is_local = self.dimension <= Axes::MOST;
        Ok(if is_local {
            "O(n²), through a mixture and a kernel"
        } else {
            "O(n), through a Gaussian and a network; O(n²) along up to three axes where the population is not Gaussian"
        }
        .into())
    }

    fn estimate(&self, site: &Site) -> Result<Box<dyn Estimate>> {
        let shape = Stack {
            slices: site.slices.len(),
            rows: site.points.max(site.population),
            width: self.dimension,
        };
        let fit: Box<dyn Fit> = if !site.domain.is_space() {
            Box::new(BoundedFit::new(site, self.dimension).map_err(|error| error.within(self.label()))?)
        } else if self.dimension <= Axes::MOST
            || site.has_separate_groups && self.dimension <= MOST_WITH_GROUPS
        {
            Box::new(LocalFit::new(
                site.ensemble,
                shape,
                site.population,
                site.is_miniature,
                site.is_stratified && self.dimension <= Axes::MOST,
            )?)
        } else {
            let times = site.slices.iter().map(|(time, _)| (4.0 * time - 2.0) as f32).collect();
            Box::new(LayeredFit::new(
                site.ensemble,
                shape,
                site.population,
                site.is_miniature,
                times,
                site.key.purpose("density"),
            )?)
        };
        Ok(Box::new(DensityEstimate::new(self.formula.clone(), fit, self.dimension, site)?))
    }

    fn is_toll(&self) -> bool {
        self.is_toll
    }

    fn warnings(&self) -> Vec<Warning> {
        self.warnings.clone()
    }

    fn fits_density(&self) -> bool {
        true
    }
}
