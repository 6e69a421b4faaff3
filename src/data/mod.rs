//! Files that users bring, read into arrays.

mod element;
pub mod h5;
pub mod images;
pub mod input;
mod location;
pub mod points;
#[cfg(test)]
pub mod testing;
pub mod weights;
