//! How good a solve is. Nothing here changes what the solver goes on from.

mod certificate;
mod epoch;
mod exploitability;
mod flow_error;
pub mod residual;
mod subject;

pub use certificate::{Players, certify};
pub use epoch::{METRICS, epoch};
pub use subject::Subject;
