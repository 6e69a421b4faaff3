//! Couplings that are written as formulas.

mod density;
mod estimate;
mod evaluate;
mod kinks;
mod pairs;
pub mod seams;
mod sums;
mod term;

pub use density::{Bandwidth, DensitySettings};
pub use evaluate::{Evaluation, Quantity, evaluate};
pub use kinks::{Smoothing, is_jump, is_kink};
pub use pairs::PairSettings;
pub use sums::Sums;
pub use term::Term;
