//! How good a feedback policy is: a file for each check. Nothing here changes what the solver goes on from.

mod bench;
mod certificate;
mod exploitability;
mod far_deviations;
mod jumps;
mod routes;
mod time_grid;

pub use bench::{Bench, Subject, starts};
pub use certificate::certify;
pub use far_deviations::relocate;
pub use time_grid::GridError;
