//! Formulas as expression graphs: simplification, exact derivatives and the structure of kernels.
//!
//! A vector is a list of scalar nodes. Structure is recognised from the nodes themselves, so a
//! distance written as a loop is as fast as `norm2(x - y)`.

mod derivative;
mod digits;
mod exponent;
mod expression;
pub mod fast;
mod graph;
mod near_one;
mod operation;
mod own_pair;
mod plan;
mod planner;
mod radial;
mod range;
mod real;
mod scaled;
mod seats;
mod separable;
mod series;
mod statistics;
mod summand;
mod tape;
#[cfg(test)]
mod tests;
mod toll;

pub use digits::keep_digits;
pub use exponent::log_sum_exp;
pub use expression::{Average, Expression, Layout, MOST_DENSITIES, MOST_DEPTH, Meaning, Place, Seat, Whose};
pub use graph::{Graph, Id, MAX_NODES, Node, Source};
pub use operation::{Binary, BinaryLoop, Unary, UnaryLoop};
pub use plan::{PairStage, Passes, Plan};
pub use planner::Planner;
pub use radial::Pairing;
pub use real::{ALL_BUT_SIGN, Bitwise, Real, SIGN};
pub use statistics::{Reduction, TIME, WEIGHT};
pub use summand::Summand;
pub use tape::Tape;
