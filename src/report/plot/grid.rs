//! A function's values over the unit square, as a picture or as contours.

use super::canvas::{Colour, Point};
use image::RgbImage;

/// The nodes are evenly spaced and include the edges. An axis with one node has no extent.
pub struct Grid {
    pub counts: [usize; 2],
    /// Row by row, from the bottom.
    pub values: Vec<f64>,
}

/// The two nodes around a share of an axis, with the weight of each.
pub fn neighbours(share: f64, count: usize) -> [(usize, f64); 2] {
    let position = share * (count - 1) as f64;
    let below = (position as usize).min(count.saturating_sub(2));
    let rest = position - below as f64;
    [(below, 1.0 - rest), ((below + 1).min(count - 1), rest)]
}

impl Grid {
    pub fn of(counts: [usize; 2], mut function: impl FnMut(Point) -> f64) -> Self {
        let mut grid = Self { counts, values: Vec::new() };
        grid.values = (0..counts[0] * counts[1]).map(|index| function(grid.node(index))).collect();
        grid
    }

    pub fn node(&self, index: usize) -> Point {
        let place = [index % self.counts[0], index / self.counts[0]];
        [0, 1].map(|axis| place[axis] as f64 / (self.counts[axis] - 1).max(1) as f64)
    }

    /// The four nodes around a point, with their weights in a bilinear interpolation.
    pub fn corners(&self, [u, v]: Point) -> [(usize, f64); 4] {
        let (across, up) = (neighbours(u, self.counts[0]), neighbours(v, self.counts[1]));
        [(0, 0), (0, 1), (1, 0), (1, 1)]
            .map(|(i, j)| (up[j].0 * self.counts[0] + across[i].0, across[i].1 * up[j].1))
    }

    pub fn peak(&self) -> f64 {
        self.values.iter().copied().fold(0.0, f64::max)
    }

    pub fn picture(&self, size: Point, colour: impl Fn(f64) -> Colour) -> RgbImage {
        let ([width, height], columns) = (size.map(|length| length as usize), self.counts[0]);
        let across: Vec<_> = (0..width).map(|x| neighbours((x as f64 + 0.5) / size[0], columns)).collect();
        let mut pixels = Vec::with_capacity(width * height);
        for y in 0..height {
            let [(below, a), (above, b)] = neighbours(1.0 - (y as f64 + 0.5) / size[1], self.counts[1]);
            let blend =
                |x: usize| a * self.values[below * columns + x] + b * self.values[above * columns + x];
            let row: Vec<f64> = (0..columns).map(blend).collect();
            pixels
                .extend(across.iter().map(|&[(left, a), (right, b)]| colour(a * row[left] + b * row[right])));
        }
        RgbImage::from_raw(width as u32, height as u32, pixels.into_flattened()).expect("the sizes agree")
    }

    /// The segments along which the function crosses a level, by marching squares.
    pub fn contour(&self, level: f64) -> Vec<[Point; 2]> {
        let (columns, mut segments) = (self.counts[0], Vec::new());
        for cell in (0..columns * (self.counts[1] - 1)).filter(|cell| (cell + 1) % columns != 0) {
            let around = [cell, cell + 1, cell + 1 + columns, cell + columns, cell];
            let crossing = |edge: &[usize]| {
                let (from, to) = (self.values[edge[0]] - level, self.values[edge[1]] - level);
                ((from < 0.0) != (to < 0.0) && (from + to).is_finite()).then(|| {
                    let (start, end) = (self.node(edge[0]), self.node(edge[1]));
                    [0, 1].map(|axis| start[axis] + from / (from - to) * (end[axis] - start[axis]))
                })
            };
            let crossings: Vec<Point> = around.windows(2).filter_map(crossing).collect();
            segments.extend_from_slice(crossings.as_chunks::<2>().0);
        }
        segments
    }
}
