//! The particles as a whole: their trajectories, their places in the whole, and every reduction over them.

mod batch;
mod paths;
mod reductions;

pub use batch::Batch;
pub use paths::Paths;
pub use reductions::Ensemble;
