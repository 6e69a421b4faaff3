//! Distributions that are finite sets of points.

mod outliers;
mod parts;
mod set;
mod shrinkage;
#[cfg(test)]
mod tests;

pub use set::Samples;
