//! How good a solve is: a file for each check, which holds its thresholds and its warning.
//!
//! Nothing here changes what the solver goes on from.

mod certificate;
pub mod divergence;
mod epoch;
mod exploitability;
mod far_deviations;
mod flow_error;
pub mod residual;
mod sampling;
mod subject;
pub mod time_grid;

pub use certificate::{Players, Verdict, certify};
pub use epoch::{METRICS, Report, epoch};
pub use subject::Subject;
