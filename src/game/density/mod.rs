//! Costs of the population's density, where the script names no bandwidth: the density is fitted to the particles.
//!
//! Up to three dimensions it is a mixture of Gaussians, times a kernel's correction. Above that it is one Gaussian,
//! corrected in the same way along a few axes, coordinate by coordinate, and by a network. Neither has a bias on a
//! Gaussian population. Between walls and on a torus, it is a kernel estimate on a lattice.

mod axes;
mod bounded;
mod bump;
mod columns;
mod coupling;
mod departure;
mod estimate;
mod fit;
mod lattice;
mod layered;
mod local;
mod local_formulas;
mod logs;
mod mixed;
mod mixture;
mod network;
mod spline;
mod turning;
mod whitening;

pub use bump::Bump;
pub use coupling::Fitted;
pub use logs::{LogDensities, refit};
pub use mixed::coupling;
pub use mixture::Mixture;
