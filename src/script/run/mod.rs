//! A run's lifecycle: what one execution of a script shares, and how each stage is planned, resumed and stored.

pub mod captured;
pub mod errand;
pub mod limits;
pub mod plan;
pub mod recorder;
pub mod session;
