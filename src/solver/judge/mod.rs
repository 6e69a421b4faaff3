//! How good a solve is: a file for each check, which holds its thresholds and its warning.
//!
//! Nothing here changes what the solver goes on from.

mod certificate;
pub mod divergence;
mod epoch;
pub mod exploitability;
pub mod far_deviations;
mod flow_error;
pub mod residual;
pub mod sampling;
mod strays;
mod subject;
pub mod time_grid;

pub use certificate::{Players, Verdict, certify};
pub use epoch::{METRICS, Report, epoch};
pub use subject::Subject;
