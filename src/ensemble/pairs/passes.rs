//! Up the population's tree, to weigh the grids' nodes; and down the points' tree, to interpolate what the grids have found.

use super::cells::{Bounds, Point, TASK_POINTS};
use super::grid::Grid;
use super::rows::{Party, Rows};
use std::ops::Range;
use std::sync::OnceLock;

/// A table of the weighted nodes of each grid that is wanted.
pub fn ascend(party: Party, is_wanted: &[bool]) -> Vec<OnceLock<Vec<Point>>> {
    let pass = Ascent { party, is_wanted, nodes: party.table() };
    pass.weigh(0, None);
    pass.nodes
}

struct Ascent<'a> {
    party: Party<'a>,
    is_wanted: &'a [bool],
    nodes: Vec<OnceLock<Vec<Point>>>,
}

impl Ascent<'_> {
    /// A large cell also gets the finest grid that is wanted `above` it, so that sums in f32 stay short and threads share them.
    fn weigh(&self, cell: usize, above: Option<usize>) {
        let (Party { tree, grids, .. }, key) = (self.party, |grid| Rows { cell, grid }.key());
        let is_large = self.party.points(cell) >= TASK_POINTS;
        let finest = above.max((0..grids.len()).rfind(|&grid| self.is_wanted[key(Some(grid))]));
        if let Some([front, back]) = self.party.halves(cell) {
            both(is_large, || self.weigh(front, finest), || self.weigh(back, finest));
        }
        for grid in (0..grids.len()).rev() {
            if self.is_wanted[key(Some(grid))] || is_large && finest == Some(grid) {
                let mut parts = Vec::new();
                self.collect(cell, grid, &mut parts);
                self.nodes[key(Some(grid))]
                    .get_or_init(|| grids[grid].gather(&tree.cells[cell].bounds, &parts));
            }
        }
    }

    /// The fewest rows that stand for a cell's points so far, and whether they hold weights. A grid coarser than `least` cannot.
    fn collect<'a>(&'a self, cell: usize, least: usize, parts: &mut Vec<(&'a [Point], bool)>) {
        let weighed = |grid| self.nodes[Rows { cell, grid: Some(grid) }.key()].get();
        match ((least..self.party.grids.len()).find_map(weighed), self.party.halves(cell)) {
            (Some(own), _) => parts.push((own, true)),
            (None, Some(halves)) => halves.into_iter().for_each(|half| self.collect(half, least, parts)),
            (None, None) => parts.push((self.party.tree.points_of(cell), false)),
        }
    }
}

pub struct Descent<'a> {
    pub party: Party<'a>,
    /// [rows, width], and a table of the places in it. Rows that met none have none.
    pub sums: &'a [f32],
    pub places: &'a [Range<usize>],
    pub width: usize,
}

/// Values at the nodes of a grid in a box.
type Known<'a> = (&'a Grid, &'a Bounds, &'a [f32]);

impl Descent<'_> {
    /// Writes the sums at a cell's points, in the tree's order. `above` has what the cells round it have found, on ever coarser grids.
    pub fn write(&self, cell: usize, above: &[Known], out: &mut [f32]) {
        let Party { tree, grids, .. } = self.party;
        let sums = |grid| {
            let Range { start, end } = self.places[Rows { cell, grid }.key()];
            &self.sums[start * self.width..end * self.width]
        };
        let mut found = Vec::from_iter((0..grids.len()).map(|grid| sums(Some(grid)).to_vec()));
        let (mut above, bounds) = (above.to_vec(), &tree.cells[cell].bounds);
        for (grid, values) in grids.iter().zip(&mut found).filter(|(_, values)| !values.is_empty()) {
            // A grid carries the values of those that are no finer.
            while let Some((from, round, known)) = above.pop_if(|(from, ..)| from.len() <= grid.len()) {
                from.interpolate(round, known, &grid.points(bounds), values);
            }
            above.push((grid, bounds, values));
        }
        let Some([front, back]) = self.party.halves(cell) else {
            out[..sums(None).len()].copy_from_slice(sums(None));
            return above
                .iter()
                .for_each(|(from, round, known)| from.interpolate(round, known, tree.points_of(cell), out));
        };
        let is_large = self.party.points(cell) >= TASK_POINTS;
        let (first, second) = out.split_at_mut(self.party.points(front) * self.width);
        both(is_large, || self.write(front, &above, first), || self.write(back, &above, second));
    }
}

fn both(in_parallel: bool, first: impl FnOnce() + Send, second: impl FnOnce() + Send) {
    if in_parallel {
        rayon::join(first, second);
    } else {
        first();
        second();
    }
}
