//! One formula coupling with its weight.

use super::Form;
use super::estimate::FormulaEstimate;
use super::kinks::{Smoothing, is_jump, is_kink};
use crate::base::{Result, Warning, warning};
use crate::formula::{Graph, Pairing, Plan, Source};
use crate::game::{Coupling, Estimate, Roughness, Site};
use std::sync::Arc;

#[derive(Clone)]
pub struct Term {
    pub label: String,
    pub weight: f64,
    pub dimension: usize,
    pub graph: Arc<Graph>,
    pub form: Arc<dyn Form>,
    /// About how the script wrote it.
    pub warnings: Vec<Warning>,
}

impl Term {
    pub fn plan(&self, population: usize, smoothing: Option<&Smoothing>) -> Plan {
        let mut planner = Plan::builder(Graph::clone(&self.graph), self.dimension);
        let root = smoothing
            .map_or(self.form.root(), |smoothing| smoothing.apply(&mut planner.graph, self.form.root()));
        let cost = self.form.cost(root, &mut planner, population);
        let cost = planner.graph.scale(self.weight, cost);
        planner.finish(cost)
    }
}

impl Coupling for Term {
    fn label(&self) -> &str {
        &self.label
    }

    fn describe(&self) -> Result<String> {
        let plan = self.plan(2, None);
        Ok(String::from(match plan.pairs.map(|stage| stage.pairing) {
            None if plan.statistics.is_empty() => "O(n), ignores the population",
            None => "O(n), through statistics of the population",
            Some(Pairing::Distance) => "O(n²), a function of one distance",
            Some(Pairing::Dot) => "O(n²), a function of one dot product",
            Some(Pairing::General) => "O(n²), a general function of each pair",
        }))
    }

    fn estimate(&self, site: &Site) -> Result<Box<dyn Estimate>> {
        Ok(Box::new(FormulaEstimate::new(
            self.plan(site.population, site.smoothing),
            self.plan(site.population, None).into(),
            site,
        )?))
    }

    fn formula(&self) -> Option<Plan> {
        Some(self.plan(2, None))
    }

    fn roughness(&self) -> Roughness {
        let nodes = self.graph.reachable(&[self.form.root()], |_| true).into_iter();
        let nodes: Vec<_> =
            nodes.filter(|&id| self.graph.depends_on(id, Source::X)).map(|id| self.graph.node(id)).collect();
        Roughness {
            has_kinks: nodes.iter().any(|node| is_kink(node) || is_jump(node)),
            has_jumps: nodes.iter().any(is_jump),
        }
    }

    fn warnings(&self) -> Vec<Warning> {
        let is_flat = self.roughness().has_jumps && self.plan(2, None).is_flat();
        let flat = warning!(
            "no_slope",
            "{} has no slope in x, so it moves no player; smooth a step or a wall with `sigmoid` or `softplus`",
            self.label
        );
        self.warnings.iter().cloned().chain(is_flat.then_some(flat)).collect()
    }
}
