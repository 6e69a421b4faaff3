//! Couplings that are written as formulas.

mod density;
mod estimate;
mod evaluate;
mod form;
mod kernel;
mod kinks;
mod moments;
mod potential;
mod term;

pub use density::{Bandwidth, Density, DensitySettings};
pub use evaluate::{Quantity, evaluate};
pub use form::Form;
pub use kernel::Kernel;
pub use kinks::Smoothing;
pub use moments::Moments;
pub use potential::Potential;
pub use term::Term;
