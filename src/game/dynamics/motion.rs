//! dX = drift dt + noise dW, at any cost of effort. Such players need a feedback policy.

use super::hamiltonian::Hamiltonian;
use super::{Minimiser, Statement};
use crate::base::{Result, Warning, warning, words};
use crate::formula::Source;
use crate::game::formulas::is_jump;

pub struct Motion {
    pub statement: Statement,
    pub hamiltonian: Hamiltonian,
    /// About how the script wrote it.
    pub warnings: Vec<Warning>,
}

impl Motion {
    pub fn new(statement: Statement, mut warnings: Vec<Warning>) -> Result<Self> {
        let Statement { expression, drift, noise, effort, .. } = &statement;
        let (graph, dimension) = (&expression.graph, expression.layout.dimension);
        for (key, roots) in [("dynamics", &drift[..]), ("noise", noise), ("effort", &[*effort])] {
            let reads_state = |id| {
                graph
                    .inputs_of(&[id])
                    .iter()
                    .any(|&(_, source, index)| source == Source::X && index < dimension)
            };
            if graph
                .reachable(roots, |_| true)
                .into_iter()
                .any(|id| is_jump(&graph.node(id)) && reads_state(id))
            {
                warnings.push(warning!(
                    "no_slope",
                    "`{key}` may jump with x, and players feel only slopes; write a step with `sigmoid`, and a kink with `min` or `max`"
                ));
            }
        }
        Ok(Self { hamiltonian: Hamiltonian::of(&statement)?, statement, warnings })
    }

    pub fn dimension(&self) -> usize {
        self.statement.expression.layout.dimension
    }

    pub fn controls(&self) -> usize {
        self.statement.expression.layout.controls
    }

    pub fn reads_population(&self) -> bool {
        self.statement.expression.reads_population()
    }

    pub fn fits_density(&self) -> bool {
        !self.statement.expression.layout.places.is_empty()
    }

    /// What `check` says of it.
    pub fn describe(&self) -> String {
        let Hamiltonian { minimiser, passes, .. } = &self.hamiltonian;
        let control = if let Minimiser::Formula(_) = minimiser { "in closed form" } else { "by a search" };
        let work = match (self.reads_population(), passes.pairs.is_empty() && !self.fits_density()) {
            (false, _) => "O(n), ignores the population",
            (_, true) => "O(n), through statistics of the population",
            (_, false) => "O(n²)",
        };
        format!("motion: {}, found {control}; {work}", words::counted(self.controls(), "control"))
    }

    /// What a cost counts for at this share of the horizon.
    pub fn worth(&self, time: f64) -> f64 {
        (-self.statement.discount * self.statement.horizon * time).exp()
    }
}
