//! Around optimal transport: the flow-matching baselines, pairings, distances and densities.

mod assignment;
mod baseline;
mod columns;
mod density;
mod distances;
mod interpolant;
mod measures;
mod pairing;
mod settings;
mod sinkhorn;
#[cfg(test)]
mod tests;
mod uncertainty;

pub use baseline::Baseline;
pub use density::log_density;
pub use measures::{l2_uvp, measure, transport_weight};
pub use settings::{BaselineSettings, Method};
