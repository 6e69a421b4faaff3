//! Couplings that are written as formulas.

mod density;
mod estimate;
mod evaluate;
mod kinks;
pub mod seams;
mod sums;
mod term;

pub use density::{Bandwidth, DensitySettings};
pub use evaluate::{Quantity, evaluate};
pub use kinks::{Smoothing, is_jump, is_kink};
pub use sums::Sums;
pub use term::Term;
