//! The rows with which a cell meets others: its own points, or the nodes of a grid.

use super::cells::Cells;
use super::grid::{Grid, MOST_GRIDS};

/// The points, or the population.
#[derive(Clone, Copy)]
pub struct Party<'a> {
    pub tree: &'a Cells,
    pub grids: &'a [Grid],
    /// A cell with no more points than this is not halved. The tree may go deeper, for the other party's sake.
    pub leaf_points: usize,
}

#[derive(Clone, Copy)]
pub struct Rows {
    pub cell: usize,
    /// Only a leaf meets without one.
    pub grid: Option<usize>,
}

impl Rows {
    /// Its place in a party's `table`.
    pub fn key(self) -> usize {
        self.cell * (MOST_GRIDS + 1) + self.grid.unwrap_or(MOST_GRIDS)
    }
}

impl Party<'_> {
    pub fn points(&self, cell: usize) -> usize {
        self.tree.cells[cell].points.len()
    }

    pub fn halves(&self, cell: usize) -> Option<[usize; 2]> {
        self.tree.halves(cell).filter(|_| self.points(cell) > self.leaf_points)
    }

    pub fn count(&self, Rows { cell, grid }: Rows) -> usize {
        grid.map_or(self.points(cell), |grid| self.grids[grid].len())
    }

    /// An entry for each kind of rows of each cell.
    pub fn table<T: Default>(&self) -> Vec<T> {
        std::iter::repeat_with(T::default).take(self.tree.cells.len() * (MOST_GRIDS + 1)).collect()
    }
}
