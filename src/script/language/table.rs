//! Arrays of numbers that are too large for Rhai's own: from files, from draws and from solutions.

use super::fault::{Fallible, Fault};
use crate::base::Array;
use crate::device::random::Key;
use std::sync::Arc;

#[derive(Clone)]
pub struct Table {
    pub array: Arc<Array>,
    /// It stands in for a result during a rehearsal: it has the right shape, and arbitrary values.
    pub is_pending: bool,
}

impl From<Array> for Table {
    fn from(array: Array) -> Self {
        Arc::new(array).into()
    }
}

impl From<Arc<Array>> for Table {
    fn from(array: Arc<Array>) -> Self {
        Self { array, is_pending: false }
    }
}

impl Table {
    pub fn pending(shape: &[usize]) -> Self {
        // Distinct values, since a stand-in may be checked as a set of points.
        let values = (0..).flat_map(|block| Key::new(0).uniforms(block)).take(shape.iter().product());
        Self { array: Arc::new(Array::new(shape, values.collect())), is_pending: true }
    }

    pub fn known(&self) -> Fallible<&Array> {
        if self.is_pending { Err(Fault::NeedsResult) } else { Ok(&self.array) }
    }
}
