//! Algorithm 1 of the paper: resample, move the particles, match the flow; then the certificate.

mod algorithm;
mod best_response;
mod certificate;
mod costs;
pub mod flow;
mod measure;
mod observer;
mod particles;
mod settings;
mod start;
mod state;
#[cfg(test)]
mod tests;
mod update;

pub use measure::METRICS;
pub use observer::{Ending, Epoch, Metrics, Observer, Outcome, Trajectories, Unobserved};
pub use settings::{Quadrature, Saving, Settings, Start, UpdateRule};
pub use state::Solver;
