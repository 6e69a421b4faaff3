//! Costs of the population's density, where the script names no bandwidth: the density is fitted to the particles.
//!
//! Up to three dimensions it is a mixture of Gaussians, times a kernel's correction. Above that it is one Gaussian,
//! times a network's correction. Neither has a bias on a Gaussian population.

mod bend;
mod bump;
mod coupling;
mod estimate;
mod fit;
mod learned;
mod local;
mod local_formulas;
mod mixture;

pub use bump::Bump;
pub use coupling::Fitted;
pub use mixture::Mixture;
