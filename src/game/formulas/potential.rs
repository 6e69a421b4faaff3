//! F(x, t): a cost that ignores the population.

use super::Form;
use crate::formula::{Id, Planner};

pub struct Potential(pub Id);

impl Form for Potential {
    fn root(&self) -> Id {
        self.0
    }

    fn cost(&self, root: Id, _: &mut Planner, _: usize) -> Id {
        root
    }
}
