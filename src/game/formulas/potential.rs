//! F(x, t): a cost that ignores the population.

use super::Form;
use crate::formula::{Id, Planner};

pub struct Potential(pub Id);

impl Form for Potential {
    fn cost(&self, _: &mut Planner, _: usize) -> Id {
        self.0
    }
}
