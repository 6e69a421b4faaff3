//! Algorithm 1 of the paper: resample, move the particles, match the flow. `judge` then says how good the answer is.

mod algorithm;
mod best_response;
mod costs;
mod draft;
mod explore;
mod feedback;
mod judge;
mod miniature;
mod observer;
mod particles;
pub mod pilot;
mod settling;
mod start;
mod state;
mod stopping;
mod tear;
#[cfg(test)]
mod tests;
mod update;

pub use feedback::{FeedbackSolver, Problem};
pub use judge::METRICS;
pub use observer::{Ending, Epoch, Observer, Outcome, Unobserved};
pub use state::Solver;
