//! How players move, and what that costs them.

mod contract;
mod hamiltonian;
mod limit;
mod minimiser;
mod motion;
mod velocity;

pub use contract::{Dynamics, Field, Policy};
pub use hamiltonian::Statement;
pub use limit::Limit;
pub use minimiser::Minimiser;
pub use motion::Motion;
pub use velocity::Velocity;
