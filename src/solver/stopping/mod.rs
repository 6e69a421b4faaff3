//! How long a transport learns its cost: for as long as held-out points gain by it. The field then settles on the best.
//!
//! A large set is judged by its own held-out tenth, epoch by epoch. The tenth of a small one is too few points, so trials
//! on other folds of the set go first, and nearly every point is held out in one of them.

mod course;
mod folds;
mod record;
mod scores;
#[cfg(test)]
mod tests;

pub use course::Course;
pub use folds::Trials;
