//! The means of one slice in linear time, to a measured error.

use super::cells::{AXES, Cells, MOST_POINTS};
use super::grid::{Grid, grids, most_nodes};
use super::kernel::Kernel;
use super::matching::{Matching, Pair};
use super::probe::Probe;
use super::rows::Party;
use super::sample::{Exact, SAMPLE, Sample};
use super::summation::Summation;
use crate::base::Result;
use crate::device::Device;

/// The work of sorting, weighing and interpolating one point, in the units of `Kernel::work`.
const POINT_WORK: f64 = 5000.0;
/// The tree is tried where direct sums would take this many times its least work, and given up at this share of theirs.
const WORTHWHILE: f64 = 4.0;
const MOST_SHARE: f64 = 0.7;
/// The error that one meeting may seem to add, as a share of what the sums may have. With it, most sums need one attempt.
const FIRST_TOLERANCE: f64 = 0.5;
/// In each dimension, of the points and of the population. The points' leaves are larger, since they fill whole blocks.
const LEAF_POINTS: [[usize; 2]; AXES] = [[128, 128], [256, 128], [384, 128]];
const ATTEMPTS: usize = 4;
/// An attempt is first tried on the sample alone, if that takes no more than this share of its work.
const TRIAL_SHARE: f64 = 0.2;
/// A value below this share of its scale is computed again, to an error of its own size.
const SMALL: f32 = 0.02;

pub struct Tree {
    /// The root mean square error that each sum may have, as a share of its own root mean square.
    error: f64,
    is_relative: bool,
    dimensions: [usize; 2],
    grids: [Vec<Grid>; 2],
    exact: Exact,
    probe: Probe,
    summation: Summation,
    costs: Costs,
}

/// Counted, not timed, so that the same sizes always make the same choice.
#[derive(Clone, Copy)]
pub struct Costs {
    /// Of one pair, on the host and on the device.
    on_host: f64,
    on_device: f64,
    /// The pairs of nodes that even the smoothest kernel needs.
    least_pairs: f64,
}

impl Costs {
    /// There are none for a kernel of too many coordinates.
    pub fn of(device: &Device, kernel: &Kernel) -> Option<Self> {
        let dimensions = kernel.lifts.each_ref().map(|lift| lift.coordinates);
        dimensions.iter().all(|dimension| (1..=AXES).contains(dimension)).then(|| {
            let [own, others] =
                dimensions.map(|dimension| 3f64.powi(dimension as i32) * most_nodes(dimension) as f64);
            let on_host = Kernel::work(&kernel.terms());
            Self { on_host, on_device: on_host / device.pair_speed(), least_pairs: own * others }
        })
    }

    /// The pairs of rows that a tree may sum, if it is worth trying in place of `direct` pairs.
    pub fn budget(self, [points, population]: [usize; 2], direct: f64) -> Option<f64> {
        let on_host = POINT_WORK * (points + population) as f64 + self.on_host * (SAMPLE * population) as f64;
        let least = on_host / self.on_device + self.least_pairs;
        (direct >= WORTHWHILE * least && points.max(population) <= MOST_POINTS)
            .then_some(MOST_SHARE * direct - least)
    }
}

/// What all attempts on one slice share.
struct Population<'a> {
    tree: &'a Cells,
    features: Vec<f32>,
    shared: &'a [f32],
    budget: f64,
}

impl Tree {
    pub fn new(device: &Device, kernel: &Kernel, costs: Costs, error: f64) -> Result<Self> {
        let (terms, dimensions) = (kernel.terms(), kernel.lifts.each_ref().map(|lift| lift.coordinates));
        let grids = dimensions.map(grids);
        Ok(Self {
            error,
            is_relative: kernel.is_relative,
            dimensions,
            exact: Exact::new(kernel, &terms)?,
            probe: Probe::new(kernel, &terms, &grids)?,
            summation: Summation::new(device, kernel, &terms)?,
            grids,
            costs,
        })
    }

    pub fn costs(&self) -> Costs {
        self.costs
    }

    /// From the coordinates of the points, unless they are the population's own, and of the population. There is no answer
    /// where direct sums would be as quick, or a number is not finite.
    pub fn means(
        &self,
        points: Option<&[f32]>,
        population: &[f32],
        shared: &[f32],
        budget: f64,
    ) -> Result<Option<Vec<f32>>> {
        let (own, Some(tree)) =
            rayon::join(|| points.map(|points| self.cells(0, points)), || self.cells(1, population))
        else {
            return Ok(None);
        };
        let features = self.exact.lift(1, population, self.dimensions[1], shared);
        let against = Population { tree: &tree, features, shared, budget };
        match own.as_ref().map_or(Some(&tree), Option::as_ref) {
            Some(own) => self.means_at(own, points.unwrap_or(population), &against),
            None => Ok(None),
        }
    }

    fn cells(&self, side: usize, coordinates: &[f32]) -> Option<Cells> {
        Cells::new(coordinates, self.dimensions[side], self.leaf_points(side))
    }

    fn leaf_points(&self, side: usize) -> usize {
        LEAF_POINTS[self.dimensions[side] - 1][side]
    }

    fn means_at(
        &self,
        own: &Cells,
        coordinates: &[f32],
        population: &Population,
    ) -> Result<Option<Vec<f32>>> {
        let Some(sample) = self.exact.sample(own, &population.features, population.shared) else {
            return Ok(None);
        };
        if let Some(means) = sample.if_whole(own.points.len()) {
            return Ok(Some(means));
        }
        let Some(mut means) = self.refined(own, &sample, population)? else { return Ok(None) };
        let (Some(sign), width) = (sample.sign_of_last().filter(|_| self.is_relative), sample.scales.len())
        else {
            return Ok(Some(means));
        };
        let is_small =
            |&place: &usize| sign * means[(place + 1) * width - 1] < SMALL * sample.scales[width - 1];
        let small = Vec::from_iter((0..own.points.len()).filter(is_small));
        if (1..own.points.len()).contains(&small.len()) {
            let row = |&place: &usize| coordinates[place * own.dimension..][..own.dimension].iter().copied();
            let coordinates = Vec::from_iter(small.iter().flat_map(row));
            let tree = self.cells(0, &coordinates).expect("they were finite");
            let Some(again) = self.means_at(&tree, &coordinates, population)? else { return Ok(None) };
            for (place, row) in small.into_iter().zip(again.chunks_exact(width)) {
                means[place * width..][..width].copy_from_slice(row);
            }
        }
        Ok(Some(means))
    }

    /// Tightens the meetings' tolerance until the sample's error is small enough.
    fn refined(&self, own: &Cells, sample: &Sample, population: &Population) -> Result<Option<Vec<f32>>> {
        let (trees, scaled) =
            ([own, population.tree], self.probe.with_scales(population.shared, &sample.scales));
        let mut tolerance = FIRST_TOLERANCE * self.error;
        let parties = [0, 1].map(|side| Party {
            tree: trees[side],
            grids: &self.grids[side],
            leaf_points: self.leaf_points(side),
        });
        for attempt in 0..ATTEMPTS {
            // What went wrong may have lain where the probes did not look.
            let read = |pairs: &[Pair]| {
                let boxes = |pair: &Pair| [0, 1].map(|side| trees[side].cells[pair[side]].bounds);
                self.probe.read(
                    &scaled,
                    &Vec::from_iter(pairs.iter().map(boxes)),
                    attempt * (attempt + 1) / 2,
                )
            };
            let matching = Matching { parties, tolerance: tolerance as f32, budget: population.budget };
            let Some(meetings) = matching.meetings(read) else { break };
            // The few meetings that reach the sample show the same error as all.
            let (work, mut trial) = (matching.work(&meetings), meetings.clone());
            trial.retain(|[rows, _]| sample.has_point_in(&own.cells[rows.cell]));
            let passes =
                POINT_WORK / self.costs.on_device * (own.points.len() + population.tree.points.len()) as f64;
            let mut error = 0.0;
            if matching.work(&trial) + passes <= TRIAL_SHARE * work {
                error = sample.error(&self.summation.means(parties, &trial, population.shared)?);
                tracing::debug!("a trial of {} meetings of cells shows an error of {error:.1e}", trial.len());
            }
            if error <= self.error {
                let means = self.summation.means(parties, &meetings, population.shared)?;
                error = sample.error(&means);
                tracing::debug!(
                    "{} meetings of cells leave an error of {error:.1e} at {} points",
                    meetings.len(),
                    own.points.len()
                );
                if !means.iter().fold(true, |all, mean| all & mean.is_finite()) {
                    break;
                }
                if error <= self.error {
                    return Ok(Some(means));
                }
            }
            tolerance *= (0.5 / (1 + attempt) as f64 * self.error / error).max(1e-2);
        }
        tracing::debug!("a tree would not save work at {} points", own.points.len());
        Ok(None)
    }
}
