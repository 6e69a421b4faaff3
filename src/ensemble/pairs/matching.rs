//! Which cells meet. A leaf meets others with its own points, and any other cell with the nodes of its grid.

use super::cells::Cells;
use super::grid::Grids;
use super::probe::Reading;

/// A cell of the points, and one of the population.
pub type Pair = [usize; 2];

pub struct Matching<'a> {
    pub trees: [&'a Cells; 2],
    pub grids: &'a [Grids; 2],
    /// The error that one meeting may add to a mean, as a share of its scale.
    pub tolerance: f32,
    /// The most pairs of rows that are worth summing.
    pub budget: f64,
}

/// What probing two cells costs, in pairs of rows.
const PROBING: f64 = 1500.0;
/// Terms that are left out may all have one sign, while errors of interpolation cancel.
const LEFT_OUT: f32 = 0.02;

impl Matching<'_> {
    /// Starts from both roots, and halves a cell wherever its grid would be too coarse. There is no answer past the budget.
    pub fn meetings(&self, read: impl Fn(&[Pair]) -> Vec<Reading>) -> Option<Vec<Pair>> {
        let (mut open, mut meetings, mut work) = (vec![[0, 0]], Vec::new(), 0.0);
        while !open.is_empty() {
            let mut next = Vec::new();
            for (pair, reading) in open.iter().copied().zip(read(&open)) {
                let share =
                    self.trees[1].cells[pair[1]].points.len() as f32 / self.trees[1].points.len() as f32;
                if share * reading.size <= LEFT_OUT * self.tolerance {
                    continue;
                }
                let too_coarse = (0..2).filter(|&side| share * reading.errors[side] > self.tolerance);
                let halves = too_coarse.filter_map(|side| Some((side, self.trees[side].halves(pair[side])?)));
                let length = |side: usize| self.trees[side].cells[pair[side]].bounds.longest_side();
                match halves.max_by(|a, b| length(a.0).total_cmp(&length(b.0))) {
                    Some((0, halves)) => next.extend(halves.map(|half| [half, pair[1]])),
                    Some((_, halves)) => next.extend(halves.map(|half| [pair[0], half])),
                    None => {
                        work += self.work(pair);
                        meetings.push(pair);
                    }
                }
            }
            work += PROBING * open.len() as f64;
            if work + next.iter().map(|&pair| self.work(pair)).sum::<f64>() / 2.0 > self.budget {
                return None;
            }
            open = next;
        }
        Some(meetings)
    }

    fn work(&self, pair: Pair) -> f64 {
        let [own, others] = [0, 1].map(|side| match self.trees[side].halves(pair[side]) {
            Some(_) => self.grids[side].of(&self.trees[side].cells[pair[side]]).len(),
            None => self.trees[side].cells[pair[side]].points.len(),
        });
        (own.next_multiple_of(crate::device::Meetings::ROWS) * others) as f64
    }
}
