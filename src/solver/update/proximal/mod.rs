//! The proximal update with the couplings linearised: (L / Δt + M / α) δ = −gradient.

mod anderson;
mod record;
mod rule;
mod stiffness;
#[cfg(test)]
mod tests;

pub use rule::Proximal;
