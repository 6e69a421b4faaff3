//! The options of a solve, and their defaults for a given game.

mod budget;
mod feedback;
mod solve;
mod storage;

pub use feedback::FeedbackSettings;
pub use solve::{Quadrature, Settings, Start, UpdateRule};
pub use storage::{Storage, Stored};
