//! Whitened coordinates taken as independent, each with a density of its own. All of this is on the host.

use super::spline::{self, Spline, Sums};
use crate::base::Result;
use crate::device::random::Key;
use crate::device::{Archive, Persist, Stack};
use rayon::prelude::*;

#[derive(Default)]
pub struct Columns {
    /// [slices, dimension]
    splines: Vec<Spline>,
}

impl Columns {
    pub fn fit(white: &[f32], shape: Stack) -> Self {
        let of_slice = |points: &[f32]| -> Vec<Spline> {
            let mut sums = vec![Sums::NONE; shape.width];
            for point in points.chunks_exact(shape.width) {
                sums.iter_mut().zip(point).for_each(|(sums, &z)| sums.add(z));
            }
            sums.iter().map(spline::fit).collect()
        };
        Self { splines: white.par_chunks(shape.slice_len()).flat_map_iter(of_slice).collect() }
    }

    pub fn is_fitted(&self) -> bool {
        !self.splines.is_empty()
    }

    /// Turns each coordinate from `first` on into minus its slope, and returns the sum of their log-densities for each point.
    pub fn evaluate(&self, white: &mut [f32], shape: Stack, first: usize) -> Vec<f32> {
        let of_point = |(row, point): (usize, &mut [f32])| -> f32 {
            let splines = &self.splines[row / shape.rows * shape.width..][first..];
            let of_coordinate = |(z, spline): (&mut f32, &Spline)| {
                let [log, slope] = spline::at(spline, *z);
                *z = -slope;
                log
            };
            point[first..].iter_mut().zip(splines).map(of_coordinate).sum()
        };
        white.par_chunks_exact_mut(shape.width).enumerate().with_min_len(256).map(of_point).collect()
    }
}

/// The same points with each coordinate from `first` on taken from another point of the slice, which makes them independent.
pub fn shuffled(white: &[f32], shape: Stack, first: usize, key: Key) -> Vec<f32> {
    let order = |column: usize| -> Vec<usize> {
        let other = |row: usize| key.at(column).shuffled(row as u64, shape.rows as u64) as usize;
        (0..shape.rows).map(|row| if column < first { row } else { other(row) }).collect()
    };
    let (orders, mut out) = ((0..shape.width).into_par_iter().map(order).collect::<Vec<_>>(), white.to_vec());
    out.par_chunks_mut(shape.slice_len()).zip(white.par_chunks(shape.slice_len())).for_each(
        |(out, points)| {
            for (row, point) in out.chunks_exact_mut(shape.width).enumerate() {
                for (column, value) in point.iter_mut().enumerate() {
                    *value = points[orders[column][row] * shape.width + column];
                }
            }
        },
    );
    out
}

impl Persist for Columns {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        let mut bytes = bytemuck::cast_slice(&self.splines).to_vec();
        archive.bytes(prefix, size_of::<Spline>(), &mut bytes)?;
        self.splines = bytemuck::pod_collect_to_vec(&bytes);
        Ok(())
    }
}
