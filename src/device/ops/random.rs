//! Random numbers. Value i of a draw depends only on the key and on i; `device::random` defines it.

use crate::device::random::Key;
use crate::device::{Span, SpanMut};

pub trait RandomOps {
    fn uniform(&self, key: Key, out: SpanMut);

    fn normal(&self, key: Key, out: SpanMut);

    /// Fills rows of `width` with the coordinates from `first` on of `device::strata`'s points, or their normal quantiles.
    fn stratified(&self, key: Key, first: usize, width: usize, is_normal: bool, out: SpanMut);

    /// Fills `out` with rows of `table`: row i is `key.shuffled(i, rows of table)`.
    fn sample_rows(&self, key: Key, width: usize, table: Span, out: SpanMut);
}
