//! What a kind of formula coupling must say.

use crate::formula::{Id, Planner};

/// A kind of coupling that is written as a formula. Its nodes read the player's position as X and
/// the time as the shared input `TIME`.
pub trait Form: Send + Sync {
    /// The cost at x, given the planner's means over a population of this many particles.
    fn cost(&self, planner: &mut Planner, population: usize) -> Id;
}
