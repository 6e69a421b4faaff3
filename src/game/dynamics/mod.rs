//! How players move, and what that costs them.

mod contract;
mod velocity;

pub use contract::{Dynamics, Field, Policy};
pub use velocity::Velocity;
