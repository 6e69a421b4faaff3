//! The particles as a whole: their trajectories, their places in the whole, and every reduction over them.

mod batch;
mod pairs;
mod paths;
mod reductions;

pub use batch::Batch;
pub use pairs::{Kernel, Lift, PairMeans, Side};
pub use paths::Paths;
pub use reductions::Ensemble;
