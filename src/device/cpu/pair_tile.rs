//! One tile of a sum over pairs with many features, by matrix products: a block of u along the lanes, against a run of v.
//!
//! A `mirror` is the totals of the run's own points, to which a symmetric sum adds the same pairs.

use super::listing::Work;
use super::machine::Running;
use super::matmul::matmul;
use super::rows::{LANES, Lanes, Rows};
use super::simd::vectorised;
use crate::device::Product;
use crate::formula::Pairing;

/// The rows of v whose terms are summed in f32, before that sum joins the total in f64.
pub const RUN: usize = 96;
/// A squared distance below this share of |u|² + |v|² would lose digits in the products, both for itself and
/// in u Σ w − Σ w v, so such a near pair is summed directly.
const CANCELLATION: f32 = 1.0 / 64.0;
/// With more near pairs than this, a row of v is quicker summed directly against the whole block.
const FEW_NEAR: usize = 16;
/// The lanes that stay in registers through a loop.
const GROUP: usize = 32;

type Mirror<'a> = Option<&'a mut [f64]>;

/// A block of u, with room for its tile against a run of v.
pub struct Block<'a> {
    pairing: Pairing,
    /// The block's features, one to a row of lanes.
    own: &'a [Lanes],
    /// What matrix products take in place of the points, which for distances is the points less the block's mean:
    /// the block by features and by rows, and a run of v. The mean is repeated for each row of a run, to make one long loop.
    centre: &'a [f32],
    centred_columns: &'a [Lanes],
    centred_rows: &'a [f32],
    centred_run: &'a mut [f32],
    squared_lengths: &'a Lanes,
    /// The distances or dot products of one row of v, which the tape reads.
    numbers: &'a mut Lanes,
    outputs: &'a mut [Lanes],
    weight_sums: &'a mut Lanes,
    /// What the near pairs of a run add to each feature's sum.
    near_slopes: &'a mut [Lanes],
    /// The weight of each pair.
    tile: &'a mut [Lanes],
    /// [RUN, features]: the tile times the block's rows.
    mirrored: &'a mut [f32],
}

impl<'a> Block<'a> {
    /// The rows of lanes that `new` needs.
    pub fn room(features: usize, outputs: usize) -> usize {
        3 + RUN + 4 * features + (3 * RUN * features).div_ceil(LANES) + outputs
    }

    pub fn new(pairing: Pairing, rows: Rows, outputs: usize, room: &'a mut [Lanes]) -> Self {
        let [squared_lengths, numbers, weight_sums, rest @ ..] = room else { unreachable!("there is room") };
        let (own, rest) = rest.split_at_mut(rows.width);
        let (outputs, rest) = rest.split_at_mut(outputs);
        let (tile, rest) = rest.split_at_mut(RUN);
        let (near_slopes, rest) = rest.split_at_mut(rows.width);
        let (centred_columns, rest) = rest.split_at_mut(rows.width);
        let (centred_rows, rest) = rest.as_flattened_mut().split_at_mut(rows.values.len());
        let (centre, rest) = rest.split_at_mut(RUN * rows.width);
        let (centred_run, mirrored) = rest.split_at_mut(RUN * rows.width);
        rows.to_columns(&Vec::from_iter(0..rows.width), own);
        squared_lengths.fill(0.0);
        vectorised!({
            for ((column, centred), centre) in own.iter().zip(&mut *centred_columns).zip(&mut *centre) {
                *centre = if pairing == Pairing::Distance { lane_sum(column) / LANES as f32 } else { 0.0 };
                for lane in 0..LANES {
                    centred[lane] = column[lane] - *centre;
                    squared_lengths[lane] += centred[lane] * centred[lane];
                }
            }
            (1..RUN).for_each(|row| centre.copy_within(..rows.width, row * rows.width));
            subtract_centre(centred_rows, rows.values, centre);
        });
        Self {
            pairing,
            own,
            centre,
            centred_columns,
            centred_rows,
            centred_run,
            squared_lengths,
            numbers,
            outputs,
            weight_sums,
            near_slopes,
            tile,
            mirrored,
        }
    }

    /// Turns `numbers` into a row of the tile, and adds up the tape's other outputs.
    fn weigh(&mut self, running: &mut Running, row: usize, sums: &mut [Lanes], mirror: &mut Mirror) {
        let (columns, count) = (std::slice::from_ref(self.numbers), sums.len());
        let outputs = if self.outputs.len() == 1 { &mut self.tile[row..=row] } else { &mut *self.outputs };
        running.run(Work { columns, lanes: LANES, outputs, ..Work::default() });
        let [weights, values @ ..] = &*self.outputs else { unreachable!("the tape has a weight") };
        if values.is_empty() {
            return;
        }
        self.tile[row] = *weights;
        vectorised!(for (column, values) in (self.own.len()..).zip(values) {
            sums[column].iter_mut().zip(values).for_each(|(sum, value)| *sum += value);
            if let Some(totals) = mirror {
                totals[row * count + column] += f64::from(lane_sum(values));
            }
        });
    }

    /// For distances, Σ w (u − v) is u Σ w − Σ w v, and for dot products the sum is Σ w v. With a mirror, the block must be full.
    pub fn add_run(&mut self, running: &mut Running, others: Rows, sums: &mut [Lanes], mut mirror: Mirror) {
        let (features, rows, is_distance) =
            (self.own.len(), others.count(), self.pairing == Pairing::Distance);
        let run = ..others.values.len();
        vectorised!(subtract_centre(&mut self.centred_run[run], others.values, self.centre));
        let dots = Product::new(rows, LANES, features);
        matmul(
            dots,
            &self.centred_run[run],
            self.centred_columns.as_flattened(),
            self.tile.as_flattened_mut(),
        );
        let (mut row_sums, mut near_lanes, mut has_near) = ([0.0; RUN], [0; FEW_NEAR], false);
        self.weight_sums.fill(0.0);
        for (row, other) in others.values.chunks_exact(features).enumerate() {
            let mut near = 0;
            match is_distance {
                true => near = vectorised!(self.dots_to_distances(row, other, &mut near_lanes)),
                false => *self.numbers = self.tile[row],
            }
            self.weigh(running, row, sums, &mut mirror);
            if near > 0 {
                if !std::mem::replace(&mut has_near, true) {
                    self.near_slopes.as_flattened_mut().fill(0.0);
                }
                let totals = mirror.as_mut().map(|totals| &mut totals[row * sums.len()..][..features]);
                vectorised!(match near_lanes.get(..near) {
                    Some(lanes) => self.take_pairs(row, other, lanes, totals),
                    None => self.take_row(row, other, totals),
                });
            }
            if is_distance {
                vectorised!({
                    self.weight_sums.iter_mut().zip(&self.tile[row]).for_each(|(sum, weight)| *sum += weight);
                    row_sums[row] = if mirror.is_some() { lane_sum(&self.tile[row]) } else { 0.0 };
                });
            }
        }

        let (weights, sign) = (self.tile.as_flattened(), if is_distance { -1.0 } else { 1.0 });
        let product = Product::new(features, LANES, rows).a_transposed().scaled(sign);
        matmul(product, &self.centred_run[run], weights, sums.as_flattened_mut());
        vectorised!(for (slopes, column) in sums.iter_mut().zip(self.centred_columns) {
            for lane in 0..LANES {
                slopes[lane] = self.weight_sums[lane].mul_add(column[lane], slopes[lane]);
            }
        });
        if has_near {
            let pairs = sums.as_flattened_mut().iter_mut().zip(self.near_slopes.as_flattened());
            vectorised!(pairs.for_each(|(slope, near)| *slope += near));
        }
        let Some(totals) = mirror else { return };
        matmul(Product::new(rows, features, LANES).scaled(sign), weights, self.centred_rows, self.mirrored);
        let parts = self.centred_run[run].chunks_exact(features).zip(self.mirrored.chunks_exact(features));
        vectorised!(for ((totals, (other, slopes)), sum) in
            totals.chunks_mut(sums.len()).zip(parts).zip(row_sums)
        {
            for ((total, &v), &slope) in totals.iter_mut().zip(other).zip(slopes) {
                *total += f64::from(sum.mul_add(v, slope));
            }
        });
    }

    /// Returns the number of near pairs, and lists their lanes if they are few.
    #[inline(always)]
    fn dots_to_distances(&mut self, row: usize, other: &[f32], near_lanes: &mut [usize; FEW_NEAR]) -> usize {
        let other_square = squared_length(&self.centred_run[row * other.len()..][..other.len()]);
        let is_near = |distance: f32, square: f32| distance < CANCELLATION * (square + other_square);
        let mut near = 0;
        for ((distance, dot), &square) in
            self.numbers.iter_mut().zip(&self.tile[row]).zip(self.squared_lengths)
        {
            *distance = dot.mul_add(-2.0, square + other_square);
            near += u32::from(is_near(*distance, square));
        }
        let near = near as usize;
        if near > FEW_NEAR {
            distances(self.numbers, self.own, other);
        } else if near > 0 {
            let mut lanes = 0..LANES;
            for place in &mut near_lanes[..near] {
                let found = lanes.find(|&lane| is_near(self.numbers[lane], self.squared_lengths[lane]));
                *place = found.expect("it was counted");
                let gaps = self.own.iter().zip(other).map(|(column, v)| column[*place] - v);
                self.numbers[*place] = gaps.map(|gap| gap * gap).sum();
            }
        }
        near
    }

    /// Sums some pairs of a row directly, and takes them out of the tile.
    #[inline(always)]
    fn take_pairs(&mut self, row: usize, other: &[f32], lanes: &[usize], mut totals: Mirror) {
        for &lane in lanes {
            let weight = std::mem::take(&mut self.tile[row][lane]);
            for (feature, (column, v)) in self.own.iter().zip(other).enumerate() {
                let slope = weight * (column[lane] - v);
                self.near_slopes[feature][lane] += slope;
                if let Some(totals) = &mut totals {
                    totals[feature] -= f64::from(slope);
                }
            }
        }
    }

    /// The same for all of its pairs.
    #[inline(always)]
    fn take_row(&mut self, row: usize, other: &[f32], mut totals: Mirror) {
        let weights = std::mem::replace(&mut self.tile[row], [0.0; LANES]);
        for (feature, ((slopes, column), &v)) in
            self.near_slopes.iter_mut().zip(self.own).zip(other).enumerate()
        {
            for lane in 0..LANES {
                slopes[lane] = weights[lane].mul_add(column[lane] - v, slopes[lane]);
            }
            if let Some(totals) = &mut totals {
                totals[feature] -= f64::from(weighted_gaps(&weights, column, v));
            }
        }
    }
}

#[inline(always)]
fn subtract_centre(out: &mut [f32], rows: &[f32], centre: &[f32]) {
    for (out, row) in out.chunks_mut(centre.len()).zip(rows.chunks(centre.len())) {
        for ((out, value), centre) in out.iter_mut().zip(row).zip(centre) {
            *out = value - centre;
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
