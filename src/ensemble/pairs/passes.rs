//! Up the population's tree, to weigh the grids' nodes; and down the points' tree, to interpolate what the grids have found.

use super::cells::{Cell, Cells, Point, TASK_POINTS};
use super::grid::Grids;
use std::ops::Range;
use std::sync::OnceLock;

/// The weighted nodes of each cell that is wanted and no leaf.
pub fn ascend(tree: &Cells, grids: &Grids, is_wanted: &[bool]) -> Vec<OnceLock<Vec<Point>>> {
    let pass = Ascent { tree, grids, is_wanted, nodes: tree.cells.iter().map(|_| OnceLock::new()).collect() };
    pass.weigh(0, false);
    pass.nodes
}

struct Ascent<'a> {
    tree: &'a Cells,
    grids: &'a Grids,
    is_wanted: &'a [bool],
    nodes: Vec<OnceLock<Vec<Point>>>,
}

impl Ascent<'_> {
    /// A large cell within a wanted one gets nodes too, so that sums in f32 stay short and threads share them.
    fn weigh(&self, cell: usize, is_within_wanted: bool) {
        let Some([front, back]) = self.tree.halves(cell) else { return };
        let (is_large, is_needed) =
            (self.tree.points_of(cell).len() >= TASK_POINTS, is_within_wanted || self.is_wanted[cell]);
        both(is_large, || self.weigh(front, is_needed), || self.weigh(back, is_needed));
        if self.is_wanted[cell] || is_needed && is_large {
            let (own, mut parts) = (&self.tree.cells[cell], Vec::new());
            let grid = self.grids.of(own);
            self.collect(cell, grid.len(), &mut parts);
            self.nodes[cell].get_or_init(|| grid.gather(&own.bounds, &parts));
        }
    }

    /// The fewest rows that stand for a cell's points so far, and whether they hold weights. A grid of fewer nodes than
    /// `nodes` cannot.
    fn collect<'a>(&'a self, cell: usize, nodes: usize, parts: &mut Vec<(&'a [Point], bool)>) {
        match (self.nodes[cell].get().filter(|own| own.len() == nodes), self.tree.halves(cell)) {
            (Some(own), _) => parts.push((own, true)),
            (None, Some(halves)) => halves.into_iter().for_each(|half| self.collect(half, nodes, parts)),
            (None, None) => parts.push((self.tree.points_of(cell), false)),
        }
    }
}

pub struct Descent<'a> {
    pub tree: &'a Cells,
    pub grids: &'a Grids,
    /// [rows, width], and the rows that belong to each cell's nodes, or to a leaf's points. A cell that met none has none.
    pub sums: &'a [f32],
    pub rows: &'a [Range<usize>],
    pub width: usize,
}

impl Descent<'_> {
    /// Adds to `out` the sums at a cell's points, in the tree's order. `above` has, for each grid, the nearest cell round it
    /// that has values at those nodes. A coarser grid could not carry them.
    pub fn add(&self, cell: usize, above: &[(&Cell, &[f32])], out: &mut [f32]) {
        let Self { tree, grids, width, .. } = *self;
        let (here, own) =
            (&tree.cells[cell], &self.sums[self.rows[cell].start * width..self.rows[cell].end * width]);
        let inherit = |(from, values): (&Cell, &[f32]), points: &[Point], out: &mut [f32]| {
            grids.of(from).interpolate(&from.bounds, values, points, out);
        };
        let Some([front, back]) = tree.halves(cell) else {
            out[..own.len()].copy_from_slice(own);
            return above.iter().for_each(|&from| inherit(from, tree.points_of(cell), out));
        };
        let (mut values, mut above) = (own.to_vec(), above.to_vec());
        if !own.is_empty() {
            if let Some(from) = above.pop_if(|(_, values)| values.len() == own.len()) {
                inherit(from, &grids.of(here).points(&here.bounds), &mut values);
            }
            above.push((here, &values));
        }
        let is_large = tree.points_of(cell).len() >= TASK_POINTS;
        let (first, second) = out.split_at_mut(tree.points_of(front).len() * width);
        both(is_large, || self.add(front, &above, first), || self.add(back, &above, second));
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
