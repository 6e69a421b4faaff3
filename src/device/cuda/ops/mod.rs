//! The device's operations as launches.
//!
//! A kernel cannot see where a span ends. So each span is first cut to the length that its kernel will
//! touch, which stops one that is too short just as indexing does on the CPU.

mod algebra;
mod convolution;
mod formula;
mod image;
mod layer;
mod memory;
mod path;
mod random;
mod trainer;
