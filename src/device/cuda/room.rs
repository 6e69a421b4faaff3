//! Working memory for the layers on images. A run without any never allocates it.

use super::Cuda;
use crate::base::lock;
use crate::device::{Buffer, MemoryOps, SpanMut};
use std::sync::Mutex;

/// In values: 256 bytes, which suits every product.
const ALIGNMENT: usize = 64;

pub struct Room {
    /// The values that a layer should take at once. One image may need more.
    pub budget: usize,
    buffer: Mutex<Option<Buffer>>,
}

impl Room {
    pub fn new(budget: usize) -> Self {
        Self { budget, buffer: Mutex::new(None) }
    }
}

impl Cuda {
    /// Lends aligned arrays of these lengths. The memory grows to the largest need, and stays.
    pub(super) fn with_room<const N: usize>(&self, lengths: [usize; N], work: impl FnOnce([SpanMut; N])) {
        let (mut held, lengths) =
            (lock(&self.room.buffer), lengths.map(|len| len.next_multiple_of(ALIGNMENT)));
        let total = lengths.iter().sum();
        match held.take().filter(|buffer| buffer.len() >= total).map_or_else(|| self.allocate(total), Ok) {
            Ok(buffer) => {
                let mut rest = Some(held.insert(buffer).span_mut());
                work(lengths.map(|len| {
                    let (own, after) = rest.take().expect("each step leaves the rest").split(len);
                    rest = Some(after);
                    own
                }));
            }
            Err(error) => self.defer(Err(error)),
        }
    }
}
