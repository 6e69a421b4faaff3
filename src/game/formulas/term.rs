//! One formula coupling with its weight.

use super::Form;
use super::estimate::FormulaEstimate;
use crate::base::Result;
use crate::formula::{Graph, Pairing, Plan};
use crate::game::{Coupling, Estimate, Site};
use std::sync::Arc;

#[derive(Clone)]
pub struct Term {
    pub label: String,
    pub weight: f64,
    pub dimension: usize,
    pub graph: Arc<Graph>,
    pub form: Arc<dyn Form>,
}

impl Term {
    pub fn plan(&self, population: usize) -> Plan {
        let mut planner = Plan::builder(Graph::clone(&self.graph), self.dimension);
        let cost = self.form.cost(&mut planner, population);
        let cost = planner.graph.scale(self.weight, cost);
        planner.finish(cost)
    }
}

impl Coupling for Term {
    fn label(&self) -> &str {
        &self.label
    }

    fn describe(&self) -> Result<String> {
        let plan = self.plan(2);
        Ok(String::from(match plan.pairs.map(|stage| stage.pairing) {
            None if plan.statistics.is_empty() => "O(n), ignores the population",
            None => "O(n), through statistics of the population",
            Some(Pairing::Distance) => "O(n²), a function of one distance",
            Some(Pairing::Dot) => "O(n²), a function of one dot product",
            Some(Pairing::General) => "O(n²), a general function of each pair",
        }))
    }

    fn estimate(&self, site: &Site) -> Result<Box<dyn Estimate>> {
        Ok(Box::new(FormulaEstimate::new(self.plan(site.population).into(), site)?))
    }

    fn formula(&self) -> Option<Plan> {
        Some(self.plan(2))
    }
}
