//! Dividing a set by its points' values, so that copies of a point stay together and the file's order does not matter.

use crate::base::{Array, Result, memory};
use crate::data::points::PointSet;
use std::ops::Range;

/// For each point, how many distinct points come before it in an order that looks random; and their number in all.
pub fn ranks(points: &Array) -> (Vec<usize>, usize) {
    let mix = |hash: u64, value: &f32| {
        let mixed = (hash ^ u64::from((value + 0.0).to_bits())).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        mixed ^ (mixed >> 29)
    };
    let hash = |row: usize| points.row(row).iter().fold(1, mix).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let mut order = Vec::from_iter((0..points.rows()).map(|row| (hash(row), row)));
    order.sort_unstable_by_key(|&(hash, _)| hash);
    let (mut ranks, mut distinct) = (vec![0; order.len()], 0);
    for copies in order.chunk_by(|a, b| a.0 == b.0) {
        copies.iter().for_each(|&(_, row)| ranks[row] = distinct);
        distinct += 1;
    }
    (ranks, distinct)
}

/// The points whose ranks are outside the range, and those within it.
pub fn divide(set: &PointSet, ranks: &[usize], within: Range<usize>) -> Result<[PointSet; 2]> {
    memory::require(4.0 * set.points.values.len() as f64 + 32.0 * ranks.len() as f64, "dividing the points")?;
    Ok([false, true].map(|side| {
        set.select(&Vec::from_iter((0..ranks.len()).filter(|&row| within.contains(&ranks[row]) == side)))
    }))
}
