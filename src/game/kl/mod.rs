//! G[ρ] = weight · ln dρ/dν, learned from samples of ρ and of the target ν.

mod coupling;
mod gaussian;
mod learner;
mod network;
mod settings;

pub use coupling::Kl;
pub use learner::LOSS_METRIC;
pub use settings::KlSettings;
