//! F[ρ](x) = ∫ K(x, y) dρ(y), with the gradient in x alone.

use super::Form;
use crate::formula::{Id, Planner};

/// K, which reads the other player as Y.
pub struct Kernel(pub Id);

impl Form for Kernel {
    fn root(&self) -> Id {
        self.0
    }

    fn cost(&self, root: Id, planner: &mut Planner, _: usize) -> Id {
        planner.kernel_mean(root)
    }
}
