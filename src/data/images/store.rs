//! What every layout provides.

use super::{format::Format, split::Split};
use crate::base::Result;
use std::sync::Arc;

/// One layout's images, numbered from 0.
pub trait Store: Send + Sync {
    fn name(&self, item: usize) -> String;

    /// Each item's pixels, or why it has none. The outer error is for a fault of the whole set.
    fn read(&self, items: &[usize], format: Format) -> Result<Vec<Result<Vec<u8>, String>>>;
}

/// A layout's images, and the split that each belongs to.
pub type Opened = (Arc<dyn Store>, Vec<Split>);
