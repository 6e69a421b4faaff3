//! What every other folder needs: errors, host arrays, memory limits and safe file writes.

mod array;
mod error;
pub mod files;
pub mod linalg;
pub mod memory;
pub mod square;
#[cfg(test)]
pub mod testing;
pub mod threads;
mod warning;
pub mod words;

pub use array::Array;
pub use error::{Error, Result};
pub(crate) use error::{bad_input, failed};
pub use warning::Warning;
pub(crate) use warning::warning;

/// A panic elsewhere ends the program, so a poisoned lock needs no handling of its own.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Named numbers, in the order in which they are shown.
pub type Metrics = Vec<(String, f64)>;

pub fn named<'a>(numbers: impl IntoIterator<Item = (&'a str, f64)>) -> Metrics {
    numbers.into_iter().map(|(name, value)| (name.to_string(), value)).collect()
}
