//! The operations of a device, by subject.

mod algebra;
mod formula;
mod image;
mod layer;
mod memory;
mod path;
mod random;
#[cfg(test)]
mod stencil_tests;
mod trainer;

pub use algebra::*;
pub use formula::*;
pub use image::*;
pub use layer::*;
pub use memory::*;
pub use path::*;
pub use random::*;
pub use trainer::*;
