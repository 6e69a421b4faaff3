//! Distances between two point sets.

use crate::base::linalg::Mat;
use crate::base::{Array, Result};
use crate::device::Device;
use crate::device::random::Key;
use crate::formula::{Graph, Source, Unary};
use crate::game::formulas::{Evaluation, Quantity, Term, evaluate};
use rayon::prelude::*;
use std::sync::Arc;

const DIRECTIONS: usize = 256;
/// The most points of each set that the MMD looks at, since it costs O(n²).
const MMD_POINTS: usize = 4096;

pub fn squared_distance(a: &[f32], b: &[f32]) -> f64 {
    a.iter().zip(b).map(|(&a, &b)| (f64::from(a) - f64::from(b)).powi(2)).sum()
}

/// The root mean square, over fixed random directions, of W₂ between the two sets' projections. The sets are equally large.
pub fn sliced_wasserstein(a: &Array, b: &Array) -> f64 {
    /// The directions of one product.
    const BLOCK: usize = 16;
    let sets = [a, b]
        .map(|set| Mat::from_fn(set.rows(), set.width(), |i, j| f64::from(set.values[i * set.width() + j])));
    let direction = |index: usize| {
        let normals = (0..).flat_map(|block| Key::new(0).purpose("slices").at(index).normals(block));
        Vec::from_iter(normals.take(a.width()).map(f64::from))
    };
    let along = |block: usize| -> f64 {
        let directions = Vec::from_iter((block * BLOCK..).take(BLOCK).map(direction));
        let matrix = Mat::from_fn(a.width(), BLOCK, |i, j| directions[j][i]);
        let mut projected = sets.each_ref().map(|set| set * &matrix);
        let square = |(index, direction): (usize, &Vec<f64>)| {
            let [a, b] = projected.each_mut().map(|set| {
                set.col_as_slice_mut(index).sort_unstable_by(f64::total_cmp);
                set.col_as_slice(index)
            });
            let length: f64 = direction.iter().map(|weight| weight * weight).sum();
            a.iter().zip(b).map(|(a, b)| (a - b).powi(2)).sum::<f64>() / (length * a.len() as f64)
        };
        directions.iter().enumerate().map(square).sum()
    };
    let squares: Vec<f64> = (0..DIRECTIONS / BLOCK).into_par_iter().map(along).collect();
    (squares.iter().sum::<f64>() / DIRECTIONS as f64).sqrt()
}

/// The median squared distance between some pairs of distinct points: the scale of the MMD's kernel.
pub fn median_squared_distance(points: &Array) -> f64 {
    let count = points.rows().min(256);
    let all = (0..count).flat_map(|i| (0..i).map(move |j| squared_distance(points.row(i), points.row(j))));
    let mut squares: Vec<f64> = all.filter(|&square| square > 0.0).collect();
    squares.sort_unstable_by(f64::total_cmp);
    squares.get(squares.len() / 2).copied().unwrap_or(1.0)
}

/// The distance between the sets' mean embeddings under the kernel exp(−|x − y|² / scale).
pub fn mmd(device: &Device, a: &Array, b: &Array, scale: f64) -> Result<f64> {
    let mut graph = Graph::default();
    let pairs = graph.inputs(Source::X, a.width()).into_iter().zip(graph.inputs(Source::Y, a.width()));
    let differences: Vec<_> = pairs.map(|(x, y)| graph.subtract(x, y)).collect();
    let distance = graph.dot(&differences, &differences);
    let exponent = graph.scale(-1.0 / scale, distance);
    let bump = graph.unary(Unary::Exp, exponent);
    let kernel = [Arc::new(Term::of_kernel("the MMD's kernel", 1.0, a.width(), graph, bump)) as _];
    let [a, b] = [a, b].map(|points| points.select(0..points.rows().min(MMD_POINTS)));
    let mean = |at: &Array, population: &Array| -> Result<f64> {
        let values = evaluate(device, &kernel, Quantity::Value, at, population, &Evaluation::EXACT)?.values;
        Ok(values.iter().copied().map(f64::from).sum::<f64>() / values.len() as f64)
    };
    Ok((mean(&a, &a)? + mean(&b, &b)? - 2.0 * mean(&a, &b)?).max(0.0).sqrt())
}
