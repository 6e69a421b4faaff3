//! F[ρ](x) = f(x, E φ(y)).

use super::Form;
use crate::formula::{Id, Planner, Source};

pub struct Moments {
    /// φ, which reads a member of the population as Y.
    pub features: Vec<Id>,
    /// f, which reads the means of the features as Y.
    pub cost: Id,
}

impl Form for Moments {
    fn root(&self) -> Id {
        self.cost
    }

    fn cost(&self, root: Id, planner: &mut Planner, _: usize) -> Id {
        let placeholders = planner.graph.inputs(Source::Y, self.features.len());
        let means =
            placeholders.into_iter().zip(&self.features).map(|(id, &feature)| (id, planner.mean(feature)));
        let means = means.collect();
        planner.graph.substitute(&[root], &means)[0]
    }
}
