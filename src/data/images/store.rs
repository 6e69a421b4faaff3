//! What every layout provides.

use super::{format::Format, split::Split};
use crate::base::Result;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

/// A file's length, and the time of its last change.
pub type Stamp = [i64; 3];

pub fn stamp_of(file: &Metadata) -> Stamp {
    [file.len() as i64, file.mtime(), file.mtime_nsec()]
}

/// One layout's images, numbered from 0.
pub trait Store: Send + Sync {
    fn name(&self, item: usize) -> String;

    /// Each item's pixels, or why it has none. The outer error is for a fault of the whole set.
    fn read(&self, items: &[usize], format: Format) -> Result<Vec<Result<Vec<u8>, String>>>;

    /// Numbers that change when the item does, if decoding it costs enough to keep the result.
    fn stamp(&self, _item: usize) -> Option<Stamp> {
        None
    }
}

/// A layout's images, and the split that each belongs to.
pub type Opened = (Arc<dyn Store>, Vec<Split>);
