//! Which cells meet, and with which rows. The factors here were measured to be quickest, over smooth and pointed kernels.

use super::probe::Reading;
use super::rows::{Party, Rows};
use crate::device::Meetings;
use rayon::prelude::*;

/// A cell of the points, and one of the population.
pub type Pair = [usize; 2];
pub type Meeting = [Rows; 2];

pub struct Matching<'a> {
    pub parties: [Party<'a>; 2],
    /// The error that one meeting may add to the means of all points, as a share of their scale.
    pub tolerance: f32,
    /// The most pairs of rows that are worth summing.
    pub budget: f64,
}

enum Decision {
    Meet(Meeting),
    Halve([Pair; 2]),
}

const TASK_PAIRS: usize = 256;
/// What probing two cells costs, in pairs of rows.
const PROBING: f64 = 3000.0;
/// Terms that are left out may all have one sign, while errors of interpolation cancel.
const LEFT_OUT: f32 = 0.05;
/// The population's errors of interpolation also cancel within a cell, so they may be larger.
const LENIENCY: [f32; 2] = [1.0, 2.0];
/// A coarser grid than the cell could have saves less than a halving costs, so it gets this share of the error.
const IF_OPTIONAL: f32 = 0.5;
/// With fewer points for each node, a cell is better halved than given a finer grid.
const POINTS_PER_NODE: usize = 2;
/// The points' rows come in whole blocks, so their cell is halved only where it is this much the longer.
const LONGER: f32 = 1.5;

impl Matching<'_> {
    /// Starts from both roots, and halves a cell wherever its grids would be too coarse. There is no answer past the budget.
    pub fn meetings(&self, read: impl Fn(&[Pair]) -> Vec<Reading> + Sync) -> Option<Vec<Meeting>> {
        let decide = |pairs: &[Pair]| {
            Vec::from_iter(
                pairs.iter().zip(read(pairs)).filter_map(|(&pair, reading)| self.decide(pair, &reading)),
            )
        };
        let (mut open, mut meetings, mut work) = (vec![[0, 0]], Vec::new(), 0.0);
        while !open.is_empty() {
            let decisions: Vec<_> = open.par_chunks(TASK_PAIRS).map(decide).collect();
            work += PROBING * open.len() as f64;
            open.clear();
            for decision in decisions.into_iter().flatten() {
                match decision {
                    Decision::Meet(meeting) => {
                        work += self.work(&[meeting]);
                        meetings.push(meeting);
                    }
                    Decision::Halve(pairs) => open.extend(pairs),
                }
            }
            // Those that are open will cost about half as much as two leaves, or more.
            let as_leaf = |side: usize, pair: &Pair| {
                self.parties[side].points(pair[side]).min(self.parties[side].leaf_points)
            };
            let ahead: usize = open.iter().map(|pair| as_leaf(0, pair) * as_leaf(1, pair) / 2).sum();
            if work + ahead as f64 > self.budget {
                return None;
            }
        }
        Some(meetings)
    }

    /// In pairs of rows.
    pub fn work(&self, meetings: &[Meeting]) -> f64 {
        meetings.iter().map(|&[own, others]| (self.cost(0, own) * self.cost(1, others)) as f64).sum()
    }

    /// There is none if their terms are too small to matter.
    fn decide(&self, pair: Pair, reading: &Reading) -> Option<Decision> {
        let [own, others] = &self.parties;
        let weight = others.points(pair[1]) as f32 / others.points(0) as f32;
        if weight * reading.size <= LEFT_OUT * self.tolerance {
            return None;
        }
        // An error that reaches few points adds less to the mean square. A stray point gets no more of it than a full leaf.
        let reach = (own.points(pair[0]).max(own.leaf_points) as f32 / own.points(0) as f32).min(1.0);
        let allowed = self.tolerance / (weight * reach.sqrt().sqrt());
        let rows =
            |side: usize| self.fewest_rows(side, pair[side], &reading.errors[side], LENIENCY[side] * allowed);
        let length = |side: usize| self.parties[side].tree.cells[pair[side]].bounds.longest_side();
        let side = match (rows(0), rows(1)) {
            (Some(own), Some(others)) => return Some(Decision::Meet([own, others])),
            (None, None) => usize::from(length(0) <= LONGER * length(1)),
            (own, _) => usize::from(own.is_some()),
        };
        let halves = self.parties[side].halves(pair[side]).expect("a leaf has its own points");
        Some(Decision::Halve(halves.map(|half| if side == 0 { [half, pair[1]] } else { [pair[0], half] })))
    }

    /// There are none if the cell is better halved.
    fn fewest_rows(&self, side: usize, cell: usize, errors: &[f32], allowed: f32) -> Option<Rows> {
        let party = &self.parties[side];
        let mut best = party.halves(cell).is_none().then_some(Rows { cell, grid: None });
        for grid in (0..party.grids.len()).rev() {
            if best.is_none() && grid > 0 && POINTS_PER_NODE * party.grids[grid].len() > party.points(cell) {
                continue;
            }
            if errors[grid] > allowed * best.map_or(1.0, |_| IF_OPTIONAL) {
                break;
            }
            let rows = Rows { cell, grid: Some(grid) };
            best = best.filter(|&finer| self.cost(side, finer) <= self.cost(side, rows)).or(Some(rows));
        }
        best
    }

    fn cost(&self, side: usize, rows: Rows) -> usize {
        let count = self.parties[side].count(rows);
        if side == 0 { count.next_multiple_of(Meetings::ROWS) } else { count }
    }
}
