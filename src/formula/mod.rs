//! Formulas as expression graphs: simplification, exact derivatives and the structure of kernels.
//!
//! A vector is a list of scalar nodes. Structure is recognised from the nodes themselves, so a
//! distance written as a loop is as fast as `norm2(x - y)`.

mod derivative;
pub mod fast;
mod graph;
mod operation;
mod plan;
mod radial;
mod separable;
mod statistics;
mod tape;
#[cfg(test)]
mod tests;

pub use graph::{Graph, Id, MAX_NODES, Node, Source};
pub use operation::{Binary, BinaryLoop, Unary, UnaryLoop};
pub use plan::{Plan, Planner};
pub use radial::Pairing;
pub use statistics::{Reduction, TIME, WEIGHT};
pub use tape::Tape;
