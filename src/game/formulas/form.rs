//! What a kind of formula coupling must say.

use crate::formula::{Id, Planner};

/// A kind of coupling that is written as a formula. Its nodes read the player's position as X and
/// the time as the shared input `TIME`.
pub trait Form: Send + Sync {
    /// The formula that holds x, which `cost` gets back, perhaps rewritten.
    fn root(&self) -> Id;

    /// The cost at x, given the planner's means over a population of this many particles.
    fn cost(&self, root: Id, planner: &mut Planner, population: usize) -> Id;
}
