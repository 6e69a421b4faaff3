//! Looking for better paths than a descent can reach.
//!
//! A few `scouts` descend from far starts. The jumps that paid are then offered to all players as `alternatives`,
//! and `relocate` moves as many of them as the population leaves room for.

mod alternatives;
mod relocate;
mod scouts;
mod shake;
mod sketch;

pub use alternatives::Alternatives;
pub use relocate::relocate;
pub use scouts::{Findings, ROUNDS, scout};
pub use shake::shake;
