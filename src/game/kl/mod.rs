//! weight · ln dρ/dν, for a target ν.
//!
//! A light weight leaves ρ far from ν, and the cost is `split` into a fitted ln ρ and the known ln ν. A heavy one would
//! magnify that fit's errors, so a network learns the whole ratio from samples of both: it is `trained`.
//! For players who follow a feedback policy, that is a `bridge`.

mod attention;
mod bend;
mod bridge;
mod caution;
mod choice;
mod gaussian;
mod learner;
mod miss;
mod network;
mod settings;
mod split;
mod suspects;
mod tether;
mod tilt;
mod trained;

pub use choice::{Setting, coupling};
pub use gaussian::solve as gaussian_map;
pub use learner::LOSS_METRIC;
pub use settings::KlSettings;
