//! Networks, their gradients and their optimiser: the small trainer.

mod adam;
mod architecture;
mod convolutional;
mod evaluator;
mod layers;
mod mlp;
mod model;
mod network;
mod placement;
mod settings;
mod soap;
#[cfg(test)]
mod tests;
mod trainer;

pub use adam::{Adam, Schedule};
pub use architecture::{Architecture, check_sizes};
pub use evaluator::{Evaluator, Wanted};
pub use layers::Filter;
pub use model::{Gradients, Initial, Initialisation, Model, Parameter, Pass};
pub use network::{Builder, Network, Node};
pub use settings::{NetworkSettings, UsualNetwork};
pub use trainer::{Optimiser, Trainer, Training};
