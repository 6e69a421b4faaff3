//! Up the population's tree, to weigh the grids' nodes; and down the points' tree, to interpolate what the grids have found.

use super::cells::{Cells, Point, TASK_POINTS};
use super::grid::Grid;
use std::ops::Range;
use std::sync::OnceLock;

/// The weighted nodes of each cell that is wanted and no leaf.
pub fn ascend(tree: &Cells, grid: &Grid, is_wanted: &[bool]) -> Vec<OnceLock<Vec<Point>>> {
    let pass = Ascent { tree, grid, is_wanted, nodes: tree.cells.iter().map(|_| OnceLock::new()).collect() };
    pass.weigh(0, false);
    pass.nodes
}

struct Ascent<'a> {
    tree: &'a Cells,
    grid: &'a Grid,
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
            let mut parts = Vec::new();
            self.collect(cell, &mut parts);
            self.nodes[cell].get_or_init(|| self.grid.gather(&self.tree.cells[cell].bounds, &parts));
        }
    }

    /// The fewest rows that stand for a cell's points so far, and whether they hold weights.
    fn collect<'a>(&'a self, cell: usize, parts: &mut Vec<(&'a [Point], bool)>) {
        match (self.nodes[cell].get(), self.tree.halves(cell)) {
            (Some(nodes), _) => parts.push((nodes, true)),
            (None, Some(halves)) => halves.into_iter().for_each(|half| self.collect(half, parts)),
            (None, None) => parts.push((self.tree.points_of(cell), false)),
        }
    }
}

pub struct Descent<'a> {
    pub tree: &'a Cells,
    pub grid: &'a Grid,
    /// [rows, width], and the rows that belong to each cell's nodes, or to a leaf's points. A cell that met none has none.
    pub sums: &'a [f32],
    pub rows: &'a [Range<usize>],
    pub width: usize,
}

impl Descent<'_> {
    /// Adds to `out` the sums at a cell's points, in the tree's order. `above` is the nearest cell round it that has
    /// values at its nodes.
    pub fn add(&self, cell: usize, above: Option<(usize, &[f32])>, out: &mut [f32]) {
        let Self { tree, grid, width, .. } = *self;
        let own = &self.sums[self.rows[cell].start * width..self.rows[cell].end * width];
        let inherit = |points: &[Point], out: &mut [f32]| {
            above
                .into_iter()
                .for_each(|(above, values)| grid.interpolate(&tree.cells[above].bounds, values, points, out));
        };
        let Some([front, back]) = tree.halves(cell) else {
            out[..own.len()].copy_from_slice(own);
            return inherit(tree.points_of(cell), out);
        };
        let mut values = own.to_vec();
        let above = if values.is_empty() {
            above
        } else {
            inherit(&grid.points(&tree.cells[cell].bounds), &mut values);
            Some((cell, &values[..]))
        };
        let is_large = tree.points_of(cell).len() >= TASK_POINTS;
        let (first, second) = out.split_at_mut(tree.points_of(front).len() * width);
        both(is_large, || self.add(front, above, first), || self.add(back, above, second));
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
