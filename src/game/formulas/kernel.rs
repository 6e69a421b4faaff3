//! F[ρ](x) = ∫ K(x, y) dρ(y), with the gradient in x alone.

use super::Form;
use crate::formula::{Id, Planner};

/// K, which reads the other player as Y.
pub struct Kernel(pub Id);

impl Form for Kernel {
    fn cost(&self, planner: &mut Planner, _: usize) -> Id {
        planner.kernel_mean(self.0)
    }
}
