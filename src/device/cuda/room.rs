//! Working memory for the layers on images. A run without any never allocates it.

use crate::base::{Result, lock};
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

    /// Lends aligned arrays of these lengths. The memory grows to the largest need, and stays.
    pub fn lend<const N: usize>(
        &self,
        memory: &impl MemoryOps,
        lengths: [usize; N],
        work: impl FnOnce([SpanMut; N]),
    ) -> Result<()> {
        let (mut held, lengths) = (lock(&self.buffer), lengths.map(|len| len.next_multiple_of(ALIGNMENT)));
        let total = lengths.iter().sum();
        let buffer =
            held.take().filter(|buffer| buffer.len() >= total).map_or_else(|| memory.allocate(total), Ok)?;
        let mut rest = Some(held.insert(buffer).span_mut());
        work(lengths.map(|len| {
            let (own, after) = rest.take().expect("each step leaves the rest").split(len);
            rest = Some(after);
            own
        }));
        Ok(())
    }
}
