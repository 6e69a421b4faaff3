//! Points in up to three dimensions, sorted into a tree of boxes. Each box is halved across its longest side.

use std::ops::Range;

/// Three coordinates, of which the unused ones are zero, and one more number.
pub type Point = [f32; 4];
pub const AXES: usize = 3;
/// A cell with fewer points than this is not worth a task of its own.
pub const TASK_POINTS: usize = 2048;

/// The smallest box round some points.
#[derive(Clone, Copy)]
pub struct Bounds {
    pub low: [f32; AXES],
    pub high: [f32; AXES],
}

impl Bounds {
    fn of(points: &[Point]) -> Self {
        // Several boxes grow side by side, so that none waits for its last comparison.
        let (mut low, mut high) = ([points[0]; 4], [points[0]; 4]);
        let mut take = |place: usize, point: &Point| {
            low[place] = std::array::from_fn(|axis| {
                if low[place][axis] < point[axis] { low[place][axis] } else { point[axis] }
            });
            high[place] = std::array::from_fn(|axis| {
                if high[place][axis] > point[axis] { high[place][axis] } else { point[axis] }
            });
        };
        let (groups, rest) = points.as_chunks::<4>();
        groups.iter().for_each(|group| (0..4).for_each(|place| take(place, &group[place])));
        rest.iter().for_each(|point| take(0, point));
        let extreme = |ends: [Point; 4], pick: fn(f32, f32) -> f32| {
            std::array::from_fn(|axis| ends.iter().map(|end| end[axis]).fold(ends[0][axis], pick))
        };
        Self { low: extreme(low, f32::min), high: extreme(high, f32::max) }
    }

    pub fn side(&self, axis: usize) -> f32 {
        self.high[axis] - self.low[axis]
    }

    pub fn longest_side(&self) -> f32 {
        (0..AXES).map(|axis| self.side(axis)).fold(0.0, f32::max)
    }

    /// The place that is `share` of the way along a side.
    pub fn along(&self, axis: usize, share: f32) -> f32 {
        self.low[axis] + share * self.side(axis)
    }
}

pub struct Cell {
    pub bounds: Bounds,
    pub points: Range<usize>,
    /// How many cells on its second half lies, or zero in a leaf. The first half is the next cell.
    second_half: usize,
}

pub struct Cells {
    pub dimension: usize,
    /// Each cell's points are consecutive. The last number of each holds the bits of its first place.
    pub points: Vec<Point>,
    /// The root comes first.
    pub cells: Vec<Cell>,
}

impl Cells {
    /// There is none if a coordinate is not finite.
    pub fn new(values: &[f32], dimension: usize, leaf_points: usize) -> Option<Self> {
        if !values.iter().fold(true, |all, value| all & (value.abs() < f32::MAX / 4.0)) {
            return None;
        }
        let point = |(row, index): (&[f32], u32)| {
            let at = |axis: usize| row.get(axis).copied().unwrap_or(0.0);
            [at(0), at(1), at(2), f32::from_bits(index | INDEX_MARK)]
        };
        let (mut points, mut cells) =
            (Vec::from_iter(values.chunks_exact(dimension).zip(0..).map(point)), Vec::new());
        divide(&mut points, 0, leaf_points, &mut cells);
        Some(Self { dimension, points, cells })
    }

    pub fn halves(&self, cell: usize) -> Option<[usize; 2]> {
        let second = self.cells[cell].second_half;
        (second > 0).then_some([cell + 1, cell + second])
    }

    pub fn points_of(&self, cell: usize) -> &[Point] {
        &self.points[self.cells[cell].points.clone()]
    }
}

/// Keeps an index from being a subnormal number, which some processors compare slowly.
const INDEX_MARK: u32 = 1 << 30;
pub const MOST_POINTS: usize = 1 << 29;

pub fn first_place(point: &Point) -> usize {
    (point[AXES].to_bits() & !INDEX_MARK) as usize
}

fn divide(points: &mut [Point], first: usize, leaf_points: usize, cells: &mut Vec<Cell>) {
    let (bounds, count, own) = (Bounds::of(points), points.len(), cells.len());
    cells.push(Cell { bounds, points: first..first + count, second_half: 0 });
    if count <= leaf_points {
        return;
    }
    let axis = (0..AXES).find(|&axis| bounds.side(axis) == bounds.longest_side()).unwrap_or(0);
    let below = sort_below(points, axis, bounds.along(axis, 0.5));
    // Points that coincide are halved by their number.
    let (front, back) = points.split_at_mut(if below.is_multiple_of(count) { count / 2 } else { below });
    let (middle, mut later) = (first + front.len(), Vec::new());
    if count < TASK_POINTS {
        divide(front, first, leaf_points, cells);
        cells[own].second_half = cells.len() - own;
        return divide(back, middle, leaf_points, cells);
    }
    rayon::join(
        || divide(front, first, leaf_points, cells),
        || divide(back, middle, leaf_points, &mut later),
    );
    cells[own].second_half = cells.len() - own;
    cells.append(&mut later);
}

/// Moves the points below `cut` to the front, and counts them. It has no branch to guess wrong.
fn sort_below(points: &mut [Point], axis: usize, cut: f32) -> usize {
    let mut below = 0;
    for index in 0..points.len() {
        let is_below = points[index][axis] < cut;
        points.swap(below, index);
        below += usize::from(is_below);
    }
    below
}
