//! Kernel density estimates on a grid, for pictures.

use super::axis::extremes_without_strays;
use super::canvas::Point;
use super::grid::Grid;

/// Scott's bandwidth suits a Gaussian and blurs a checkerboard, so these shares of it are tried.
const SHARPNESS: [f64; 6] = [1.4, 1.0, 0.7, 0.5, 0.35, 0.25];

/// What becomes of the mass that a blur takes past the two ends of an axis. It is lost unless said.
#[derive(Clone, Copy)]
pub struct Edges {
    pub reflect: [bool; 2],
    pub are_joined: bool,
}

/// The density of points over the unit square, with these shares of Scott's bandwidths. On a grid of
/// one column it is that of their second coordinate.
pub fn density(points: &[Point], counts: [usize; 2], edges: [Edges; 2], shares: [f64; 2]) -> Grid {
    let mut grid = Grid { counts, values: vec![0.0; counts[0] * counts[1]] };
    let cells = counts.map(|count| (count - 1).max(1) as f64);
    for point in points.iter().filter(|point| is_inside(point)) {
        for (index, weight) in grid.corners(*point) {
            grid.values[index] += weight * cells[0] * cells[1] / points.len() as f64;
        }
    }
    let axes = || (0..2).filter(|&axis| counts[axis] > 1);
    let scott = (points.len() as f64).powf(-1.0 / (axes().count() as f64 + 4.0));
    for axis in axes() {
        blur(
            &mut grid,
            axis,
            edges[axis],
            (shares[axis] * scott * spread(points, axis) * cells[axis]).max(0.7),
        );
    }
    grid
}

/// The shares of Scott's bandwidths at which half of the points predict the rest, in mean square, as well as any do.
/// Of those within a standard error of the best, it takes the widest: chance alone often favours ripples.
pub fn best_shares(points: &[Point], counts: [usize; 2], edges: [Edges; 2]) -> [f64; 2] {
    let (fitted, held_out) = points.split_at(points.len().div_ceil(2));
    let errors = |shares: [f64; 2]| {
        let grid = density(fitted, counts, edges, shares);
        let cells: usize = counts.iter().map(|count| (count - 1).max(1)).product();
        let square = grid.values.iter().map(|value| value * value).sum::<f64>() / cells as f64;
        let at = |point: &Point| grid.corners(*point).map(|(index, weight)| weight * grid.values[index]);
        let fit = |point: &Point| if is_inside(point) { at(point).into_iter().sum() } else { 0.0 };
        Vec::from_iter(held_out.iter().map(|point| square - 2.0 * fit(point)))
    };
    let best = |candidates: [[f64; 2]; SHARPNESS.len()]| {
        let (tried, total) = (candidates.map(errors), |errors: &[f64]| errors.iter().sum::<f64>());
        let least = tried.iter().min_by(|a, b| total(a).total_cmp(&total(b))).expect("some were tried");
        let is_as_good = |errors: &Vec<f64>| {
            let excess = Vec::from_iter(errors.iter().zip(least).map(|(own, least)| own - least));
            total(&excess) <= crate::base::linalg::dot(&excess, &excess).sqrt()
        };
        tried.iter().position(is_as_good).map_or([1.0; 2], |place| candidates[place])
    };
    let [across, _] = best(SHARPNESS.map(|share| [share; 2]));
    let [_, up] = best(SHARPNESS.map(|share| [across, share]));
    best(SHARPNESS.map(|share| [share, up]))
}

fn is_inside(point: &Point) -> bool {
    point.iter().all(|share| (0.0..=1.0).contains(share))
}

fn spread(points: &[Point], axis: usize) -> f64 {
    let all = || points.iter().map(|point| point[axis]).filter(|value| value.is_finite());
    let Some([low, high]) = extremes_without_strays(all()) else { return 0.0 };
    let (values, count) = (|| all().map(|value| value.clamp(low, high)), all().count() as f64);
    let mean = values().sum::<f64>() / count;
    (values().map(|value| (value - mean).powi(2)).sum::<f64>() / count).sqrt().min(1.0)
}

/// `width` is the Gaussian's standard deviation, in cells.
fn blur(grid: &mut Grid, axis: usize, edges: Edges, width: f64) {
    let (reach, stride) = ((3.5 * width).ceil() as usize, [1, grid.counts[0]][axis]);
    let bump: Vec<f64> = (0..=reach).map(|offset| (-0.5 * (offset as f64 / width).powi(2)).exp()).collect();
    let (total, count) = (2.0 * bump.iter().sum::<f64>() - 1.0, grid.counts[axis]);
    let mut blurred = vec![0.0; grid.values.len()];
    for (index, value) in grid.values.iter().enumerate().filter(|(_, value)| **value != 0.0) {
        let (place, mass) = (index / stride % count, value / total);
        let (own, last) = (place as isize, count as isize - 1);
        let [low, high] = edges.reflect;
        let images = [
            (true, own),
            (low, -own),
            (high, 2 * last - own),
            (edges.are_joined, own - last),
            (edges.are_joined, own + last),
        ];
        for (_, image) in images.into_iter().filter(|image| image.0) {
            for other in (image - reach as isize).max(0)..=last.min(image + reach as isize) {
                blurred[index + other as usize * stride - place * stride] +=
                    mass * bump[image.abs_diff(other)];
            }
        }
    }
    grid.values = blurred;
}
