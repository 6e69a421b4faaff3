use super::{Samples, outliers};
use crate::base::Array;
use crate::base::linalg::{Mat, mean_and_covariance};
use crate::device::random::Key;
use std::sync::Arc;

fn normal(seed: u64, rows: usize, width: usize) -> Array {
    Array::new(
        [rows, width],
        (0..).flat_map(|block| Key::new(seed).normals(block)).take(rows * width).collect(),
    )
}

fn samples(points: Array) -> Samples {
    Samples::new("the points", Arc::new(points))
}

#[test]
fn each_point_is_held_out_once_among_the_tenth_and_the_folds() {
    let ramp: Vec<f32> = (0..200).map(|value| value as f32).collect();
    let whole = samples(Array::new([200, 1], ramp.clone()));
    let mut held_out = Vec::new();
    for part in
        std::iter::once(whole.clone()).chain((0..Samples::FOLDS).map(|fold| whole.fold(fold).unwrap()))
    {
        let [seen, unseen] = part.split().unwrap().each_ref().map(|half| half.set.points.values.clone());
        let mut both = [&seen[..], &unseen].concat();
        both.sort_by(f32::total_cmp);
        assert_eq!(both, ramp);
        held_out.push(unseen);
    }
    assert_eq!(Vec::from_iter(held_out.iter().map(Vec::len)), [20, 60, 60, 60]);
    let mut all = held_out.concat();
    all.sort_by(f32::total_cmp);
    assert_eq!(all, ramp);
}

#[test]
fn a_shrunk_covariance_is_nearer_to_the_truth_and_follows_each_columns_scale() {
    let (points, size) = (normal(1, 80, 40), 40);
    let distance = |covariance: &Mat<f64>| (covariance - Mat::<f64>::identity(size, size)).squared_norm_l2();
    let shrunk = samples(points.clone()).fitted_gaussian().unwrap().1;
    assert!(distance(&shrunk) < 0.1 * distance(&mean_and_covariance(&points).1));

    let (mut scaled, scale) = (points, |column: usize| [1e4, 1.0, 0.0, 1e-3][column % 4]);
    scaled.values.iter_mut().enumerate().for_each(|(at, value)| *value *= scale(at) as f32);
    let [shrunk, plain] =
        [samples(scaled.clone()).fitted_gaussian().unwrap().1, mean_and_covariance(&scaled).1];
    assert!((0..size).all(|j| (shrunk[(j, j)] - plain[(j, j)]).abs() <= 0.01 * plain[(j, j)]));
}

#[test]
fn wild_rows_are_found_in_any_column_and_dimension() {
    for (rows, width, value) in
        [(40, 1, 1e3), (60, 100, -9999.0), (300, 50, -999.0), (1000, 2, 60.0), (5000, 8, 1e30)]
    {
        let mut points = normal(2, rows, width);
        // The wild column is the narrow one.
        points
            .values
            .iter_mut()
            .enumerate()
            .filter(|(at, _)| at % width != 0)
            .for_each(|(_, value)| *value *= 1e4);
        assert_eq!(outliers::find(&points), [0; 0]);
        let wild = Vec::from_iter((7..rows).step_by(45));
        wild.iter().for_each(|row| points.values[row * width] = value);
        assert_eq!(outliers::find(&points), wild, "{rows} × {width}");
    }
}

#[test]
fn heavy_tails_clusters_and_counts_are_not_wild() {
    for seed in 0..100 {
        let (rows, width) = ([60, 300, 3000][seed as usize % 3], [1, 2, 10, 30][seed as usize % 4]);
        let (points, others) = (normal(seed, rows, width), normal(seed + 1000, rows, width));
        let shaped = |shape: &dyn Fn(usize, f32, f32) -> f32| {
            let values =
                points.values.iter().zip(&others.values).enumerate().map(|(at, (&x, &y))| shape(at, x, y));
            outliers::find(&Array::new([rows, width], values.collect()))
        };
        assert_eq!(shaped(&|_, x, y| x / y), [0; 0], "Cauchy, seed {seed}");
        assert_eq!(shaped(&|_, x, _| (2.0 * x).exp()), [0; 0], "log-normal, seed {seed}");
        assert_eq!(
            shaped(&|at, x, _| if at < 6 * width { x + 200.0 } else { x }),
            [0; 0],
            "cluster, seed {seed}"
        );
        assert_eq!(shaped(&|_, x, _| (x - 1.0).exp().floor()), [0; 0], "counts, seed {seed}");
    }
}
