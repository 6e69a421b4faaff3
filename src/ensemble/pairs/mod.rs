//! Means over pairs of points: directly, or by a tree where that is quicker.
//!
//! The tree is a fast multipole method that needs only the kernel's values (Fong and Darve, 2009). Two cells meet through
//! the coarsest grids of nodes across which the kernel is found to be smooth, and through their own points elsewhere.

mod cells;
mod grid;
mod kernel;
mod matching;
mod passes;
mod probe;
mod rows;
mod sample;
mod summation;
#[cfg(test)]
mod tests;
mod tree;

pub use kernel::{Kernel, Lift};

use super::reductions::Ensemble;
use crate::base::Result;
use crate::device::{Cloud, Device, Program, Role, Shared, SpanMut};
use crate::formula::Pairing;
use rayon::prelude::*;
use tree::{Costs, Tree};

pub struct PairMeans {
    device: Device,
    direct: Program,
    /// Direct sums of a population on itself take each pair once.
    can_mirror: bool,
    tree: Option<Tree>,
}

/// The points, or the population.
#[derive(Clone, Copy)]
pub struct Side<'a> {
    pub features: Cloud<'a>,
    /// Only a sum that `has_tree` reads them.
    pub coordinates: Cloud<'a>,
}

impl Side<'_> {
    pub fn slices(self, first: usize, count: usize) -> Self {
        Self {
            features: self.features.slices(first, count),
            coordinates: self.coordinates.slices(first, count),
        }
    }
}

impl<'a> From<Cloud<'a>> for Side<'a> {
    fn from(features: Cloud<'a>) -> Self {
        Self { features, coordinates: features }
    }
}

impl PairMeans {
    /// For up to `sizes` points and members of the population.
    pub fn new(ensemble: &Ensemble, kernel: &Kernel, sizes: [usize; 2]) -> Result<Self> {
        let (device, &Kernel { pairing, features, .. }) = (&ensemble.device, kernel);
        let is_worthwhile = |costs: &Costs| costs.budget(sizes, sizes[0] as f64 * sizes[1] as f64).is_some();
        let costs =
            (ensemble.pair_error > 0.0).then(|| Costs::of(device, kernel)).flatten().filter(is_worthwhile);
        Ok(Self {
            device: device.clone(),
            direct: device.compile(&kernel.tape, Role::Pairs { pairing, features })?,
            can_mirror: pairing != Pairing::General,
            tree: costs.map(|costs| Tree::new(device, kernel, costs, ensemble.pair_error)).transpose()?,
        })
    }

    pub fn has_tree(&self) -> bool {
        self.tree.is_some()
    }

    /// The sums of `pair_sums`, `width` for each point.
    pub fn compute(&self, sides: [Side; 2], shared: Shared, width: usize, mut out: SpanMut) {
        let ([u, v], device) = (sides.map(|side| side.features), &self.device);
        let is_itself = u.shape == v.shape && u.points.starts_with(v.points);
        let pairs =
            u.shape.rows as f64 * v.shape.rows as f64 * if is_itself && self.can_mirror { 0.55 } else { 1.0 };
        let planned = |tree| Some((tree, Tree::costs(tree).budget([u.shape.rows, v.shape.rows], pairs)?));
        let Some((tree, budget)) = self.tree.as_ref().and_then(planned).filter(|_| !device.only_counts())
        else {
            return device.pair_sums(&self.direct, u, v, shared, out);
        };
        let by_tree = |slice: usize| -> Result<Option<Vec<f32>>> {
            let download = |side: Side| device.to_vec(side.coordinates.slices(slice, 1).points);
            let points = (!is_itself).then(|| download(sides[0])).transpose()?;
            tree.means(
                points.as_deref(),
                &download(sides[1])?,
                &device.to_vec(shared.slices(slice, 1).values)?,
                budget,
            )
        };
        // Only the CPU is called from several threads.
        let together = device.rows_per_thread().map_or(1, |_| rayon::current_num_threads());
        for first in (0..u.shape.slices).step_by(together) {
            let slices = first..u.shape.slices.min(first + together);
            let found = if slices.len() == 1 {
                vec![by_tree(first)]
            } else {
                slices.into_par_iter().map(by_tree).collect()
            };
            for (slice, means) in (first..).zip(found) {
                let out = out.part(slice * u.shape.rows * width, u.shape.rows * width);
                match means {
                    Ok(Some(means)) => device.upload(&means, out),
                    // Direct sums need no memory, and a device that has failed says so at its next download.
                    Ok(None) | Err(_) => device.pair_sums(
                        &self.direct,
                        u.slices(slice, 1),
                        v.slices(slice, 1),
                        shared.slices(slice, 1),
                        out,
                    ),
                }
            }
        }
    }
}
