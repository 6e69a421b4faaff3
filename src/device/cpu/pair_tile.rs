//! One tile of a sum over pairs: a block of u along the lanes, against a run of v.
//!
//! A `mirror` is the totals of the run's own points, to which a symmetric sum adds the same pairs.

use super::machine::Running;
use super::matmul::matmul;
use super::rows::{LANES, Lanes, Rows};
use super::simd::vectorised;
use crate::device::Product;
use crate::formula::Pairing;

/// The rows of v whose terms are summed in f32, before that sum joins the total in f64.
pub const RUN: usize = 96;
/// From this many features on, distances and their weighted sums go through matrix products.
const PRODUCT_FEATURES: usize = 9;
/// The rows of v in a tile that is computed without matrix products.
const DIRECT_RUN: usize = 16;
/// A squared distance below this share of |u|² + |v|² has lost digits in a product, and is computed again.
const CANCELLATION: f32 = 1.0 / 64.0;
/// The lanes that stay in registers through a loop.
const GROUP: usize = 32;

type Mirror<'a> = Option<&'a mut [f64]>;

/// A block of u, with room for its tile against a run of v.
pub struct Block<'a> {
    pairing: Pairing,
    rows: Rows<'a>,
    /// The block's features, one to a row of lanes.
    own: &'a [Lanes],
    squared_lengths: &'a Lanes,
    /// The distances or dot products of one row of v, which the tape reads.
    numbers: &'a mut Lanes,
    weight_sums: &'a mut Lanes,
    /// The weight of each pair.
    tile: &'a mut [Lanes],
    /// [RUN, features]: the tile times the block's rows.
    mirrored: &'a mut [f32],
}

impl<'a> Block<'a> {
    /// The rows of lanes that `new` needs.
    pub fn room(features: usize) -> usize {
        3 + RUN + features + (RUN * features).div_ceil(LANES)
    }

    pub fn new(pairing: Pairing, rows: Rows<'a>, room: &'a mut [Lanes]) -> Self {
        let [squared_lengths, numbers, weight_sums, rest @ ..] = room else { unreachable!("there is room") };
        let (own, rest) = rest.split_at_mut(rows.width);
        let (tile, mirrored) = rest.split_at_mut(RUN);
        squared_lengths.fill(0.0);
        for (index, column) in own.iter_mut().enumerate() {
            rows.column(index, column);
            squared_lengths.iter_mut().zip(column).for_each(|(sum, value)| *sum += *value * *value);
        }
        let mirrored = mirrored.as_flattened_mut();
        Self { pairing, rows, own, squared_lengths, numbers, weight_sums, tile, mirrored }
    }

    /// With a mirror, the block must be full.
    pub fn add_run(&mut self, running: &mut Running, others: Rows, sums: &mut [Lanes], mut mirror: Mirror) {
        match self.pairing {
            Pairing::General => {
                for other in others.values.chunks_exact(others.width) {
                    running
                        .on_pairs(self.own, other, &mut |index, output, _| output.add_to(&mut sums[index]));
                }
            }
            Pairing::Distance if self.own.len() < PRODUCT_FEATURES => {
                for (part, others) in others.values.chunks(DIRECT_RUN * others.width).enumerate() {
                    let mirror = mirror.as_mut().map(|totals| &mut totals[part * DIRECT_RUN * sums.len()..]);
                    self.add_directly(running, others, sums, mirror);
                }
            }
            _ => self.add_by_products(running, others, sums, mirror),
        }
    }

    /// Turns `numbers` into a row of the tile, and adds up the tape's other outputs.
    fn weigh(&mut self, running: &mut Running, row: usize, sums: &mut [Lanes], mirror: &mut Mirror) {
        let (weights, features) = (&mut self.tile[row], self.own.len());
        running.on_pairs(std::slice::from_ref(self.numbers), &[], &mut |index, output, spare| {
            if index == 0 {
                return output.write(weights);
            }
            let column = features + index - 1;
            output.add_to(&mut sums[column]);
            if let Some(totals) = mirror {
                output.write(spare);
                totals[row * sums.len() + column] += f64::from(vectorised!(lane_sum(spare)));
            }
        });
    }

    fn add_directly(
        &mut self,
        running: &mut Running,
        others: &[f32],
        sums: &mut [Lanes],
        mut mirror: Mirror,
    ) {
        let (features, own, count) = (self.own.len(), self.own, sums.len());
        for (row, other) in others.chunks_exact(features).enumerate() {
            vectorised!(distances(self.numbers, own, other));
            self.weigh(running, row, sums, &mut mirror);
        }
        if let Some(totals) = mirror {
            let rows = totals.chunks_mut(count).zip(others.chunks(features)).zip(&*self.tile);
            vectorised!(for ((totals, other), weights) in rows {
                for ((total, column), &v) in totals.iter_mut().zip(own).zip(other) {
                    *total -= f64::from(weighted_gaps(weights, column, v));
                }
            });
        }
        vectorised!(for (feature, (slopes, column)) in sums.iter_mut().zip(own).enumerate() {
            let groups = slopes.as_chunks_mut::<GROUP>().0.iter_mut().zip(column.as_chunks::<GROUP>().0);
            for (group, (out, &u)) in groups.enumerate() {
                let mut sums = *out;
                for (row, other) in self.tile.iter().zip(others.chunks_exact(features)) {
                    let (weights, v) = (&row.as_chunks::<GROUP>().0[group], other[feature]);
                    for lane in 0..GROUP {
                        sums[lane] = weights[lane].mul_add(u[lane] - v, sums[lane]);
                    }
                }
                *out = sums;
            }
        });
    }

    /// For distances, Σ w (u − v) is u Σ w − Σ w v, and for dot products the sum is Σ w v.
    fn add_by_products(
        &mut self,
        running: &mut Running,
        others: Rows,
        sums: &mut [Lanes],
        mut mirror: Mirror,
    ) {
        let (features, rows, is_distance) =
            (self.own.len(), others.count(), self.pairing == Pairing::Distance);
        let dots = Product::new(rows, LANES, features);
        matmul(dots, others.values, self.own.as_flattened(), self.tile.as_flattened_mut());
        let mut row_sums = [0.0; RUN];
        self.weight_sums.fill(0.0);
        for (row, other) in others.values.chunks_exact(features).enumerate() {
            match is_distance {
                true => vectorised!(self.dots_to_distances(row, other)),
                false => *self.numbers = self.tile[row],
            }
            self.weigh(running, row, sums, &mut mirror);
            if is_distance {
                vectorised!({
                    self.weight_sums.iter_mut().zip(&self.tile[row]).for_each(|(sum, weight)| *sum += weight);
                    row_sums[row] = if mirror.is_some() { lane_sum(&self.tile[row]) } else { 0.0 };
                });
            }
        }

        let (weights, sign) = (self.tile.as_flattened(), if is_distance { -1.0 } else { 1.0 });
        let product = Product::new(features, LANES, rows).a_transposed().scaled(sign);
        matmul(product, others.values, weights, sums.as_flattened_mut());
        vectorised!(for (slopes, column) in sums.iter_mut().zip(self.own) {
            for lane in 0..LANES {
                slopes[lane] = self.weight_sums[lane].mul_add(column[lane], slopes[lane]);
            }
        });
        let Some(totals) = mirror else { return };
        matmul(Product::new(rows, features, LANES).scaled(sign), weights, self.rows.values, self.mirrored);
        let parts = others.values.chunks_exact(features).zip(self.mirrored.chunks_exact(features));
        vectorised!(for ((totals, (other, slopes)), sum) in
            totals.chunks_mut(sums.len()).zip(parts).zip(row_sums)
        {
            for ((total, &v), &slope) in totals.iter_mut().zip(other).zip(slopes) {
                *total += f64::from(sum.mul_add(v, slope));
            }
        });
    }

    #[inline(always)]
    fn dots_to_distances(&mut self, row: usize, other: &[f32]) {
        let (dots, other_square) = (&self.tile[row], squared_length(other));
        let mut cancelled = 0;
        for ((distance, dot), square) in self.numbers.iter_mut().zip(dots).zip(self.squared_lengths) {
            *distance = dot.mul_add(-2.0, square + other_square);
            cancelled += u32::from(*distance < CANCELLATION * (square + other_square));
        }
        if cancelled > 0 {
            let own = self.rows.values.chunks_exact(self.rows.width);
            for ((distance, own), square) in self.numbers.iter_mut().zip(own).zip(self.squared_lengths) {
                if *distance < CANCELLATION * (square + other_square) {
                    *distance = own.iter().zip(other).map(|(u, v)| (u - v) * (u - v)).sum();
                }
            }
        }
    }
}

#[inline(always)]
fn distances(out: &mut Lanes, own: &[Lanes], other: &[f32]) {
    for (group, out) in out.as_chunks_mut::<{ 2 * GROUP }>().0.iter_mut().enumerate() {
        let mut squares = [0.0f32; 2 * GROUP];
        for (column, &v) in own.iter().zip(other) {
            for (square, u) in squares.iter_mut().zip(&column.as_chunks::<{ 2 * GROUP }>().0[group]) {
                *square = (u - v).mul_add(u - v, *square);
            }
        }
        *out = squares;
    }
}

/// Σ weight · (u − v) over the lanes.
#[inline(always)]
fn weighted_gaps(weights: &Lanes, column: &Lanes, v: f32) -> f32 {
    let mut sums = [0.0f32; GROUP];
    for (weights, u) in weights.as_chunks::<GROUP>().0.iter().zip(column.as_chunks::<GROUP>().0) {
        for lane in 0..GROUP {
            sums[lane] = weights[lane].mul_add(u[lane] - v, sums[lane]);
        }
    }
    group_sum(sums)
}

#[inline(always)]
fn lane_sum(values: &Lanes) -> f32 {
    let mut sums = [0.0f32; GROUP];
    for values in values.as_chunks::<GROUP>().0 {
        for lane in 0..GROUP {
            sums[lane] += values[lane];
        }
    }
    group_sum(sums)
}

#[inline(always)]
fn squared_length(values: &[f32]) -> f32 {
    let (chunks, rest) = values.as_chunks::<8>();
    let mut sums = [0.0f32; 8];
    for chunk in chunks {
        for lane in 0..8 {
            sums[lane] = chunk[lane].mul_add(chunk[lane], sums[lane]);
        }
    }
    vector_sum(sums) + rest.iter().map(|value| value * value).sum::<f32>()
}

#[inline(always)]
fn group_sum(sums: [f32; GROUP]) -> f32 {
    vector_sum(std::array::from_fn(|lane| {
        (sums[lane] + sums[lane + 8]) + (sums[lane + 16] + sums[lane + 24])
    }))
}

#[inline(always)]
fn vector_sum(sums: [f32; 8]) -> f32 {
    // Opaque, or the compiler narrows the loop that made the sums to suit these additions.
    let [a, b, c, d, e, f, g, h] = std::hint::black_box(sums);
    ((a + e) + (c + g)) + ((b + f) + (d + h))
}
