//! How good a transport is, on points that training never saw.

use super::distances::{median_squared_distance, mmd, sliced_wasserstein, squared_distance};
use super::{columns, uncertainty};
use crate::base::{Array, Result, bad_input, named, warning};
use crate::device::Device;
use crate::device::random::Key;
use crate::game::{Distribution, Sampler, Samples};
use crate::solver::Outcome;

/// The points of each side, and fewer where they are as large as images.
const POINTS: usize = 20_000;
const MOST_VALUES: usize = 1 << 21;

/// Adds the measures to the outcome. Each comes with `NAME_floor`, what chance alone gives at this number of points: the cost's standard error,
/// and the distance between two samples of the target itself.
pub fn measure(
    device: &Device,
    outcome: &mut Outcome,
    source: &Distribution,
    target: &Distribution,
    key: Key,
) -> Result<()> {
    let sides = [source.tame(), target.tame()];
    let ((_, source), (seen, target)) = (source.split()?, target.split()?);
    let most = POINTS.min(MOST_VALUES / source.dimension()).max(2);
    let count =
        [&source, &target, &seen].iter().filter_map(|side| side.point_count()).fold(most, usize::min).max(2);
    let draw = |side: &Distribution, index: u64| {
        Sampler::points(device, side, count, key.purpose("measures").child(index))
    };
    let (starts, goal, other) = (draw(&source, 0)?, draw(&target, 1)?, draw(&seen, 2)?);
    let field = outcome.strategy.field("a measure of transport")?;
    let ends = field.carry(device, &starts, 0.0, 1.0)?;

    let costs: Vec<f64> = (0..count).map(|row| squared_distance(starts.row(row), ends.row(row))).collect();
    let cost = costs.iter().sum::<f64>() / count as f64;
    let variance = costs.iter().map(|each| (each - cost).powi(2)).sum::<f64>() / (count.max(2) - 1) as f64;
    let scale = median_squared_distance(&goal);
    let measures = [
        ("held_out_points", count as f64),
        ("transport_cost", cost),
        ("transport_cost_floor", (variance / count as f64).sqrt()),
        ("sliced_wasserstein", sliced_wasserstein(&ends, &goal)),
        ("sliced_wasserstein_floor", sliced_wasserstein(&other, &goal)),
        ("mmd", mmd(device, &ends, &goal, scale)?),
        ("mmd_floor", mmd(device, &other, &goal, scale)?),
    ];
    let novelty = novelty(&ends, &goal, &seen).map(|ratio| ("novelty", ratio));
    let copying = novelty.filter(|(_, ratio)| *ratio < 0.5).map(|(_, ratio)| {
        warning!("copying", "the map sends new points close to those of the target that it was trained on (novelty {ratio:.2}); use fewer epochs, or more points")
    });
    let (uncertainty, few_points) = uncertainty::check(&sides)?;
    let uneven = columns::check(device, field, &sides, key.purpose("columns"))?;
    outcome.add(
        named(measures.into_iter().chain(novelty).chain(uncertainty.map(|share| ("map_uncertainty", share)))),
        few_points.into_iter().chain(uneven).chain(copying).collect(),
    );
    Ok(())
}

fn column_variances(points: &Array) -> impl Iterator<Item = f64> {
    (0..points.width()).map(|column| {
        let values = || points.values[column..].iter().step_by(points.width()).copied().map(f64::from);
        let mean = values().sum::<f64>() / points.rows() as f64;
        values().map(|value| (value - mean).powi(2)).sum::<f64>() / points.rows() as f64
    })
}

/// How far mapped points lie from the nearest target point seen in training, over how far real unseen
/// points do: about 1 for a map that generalises, and 0 for one that copies. Only small sets can be copied.
fn novelty(ends: &Array, unseen: &Array, seen: &Distribution) -> Option<f64> {
    const SMALL: usize = 1 << 21;
    let Distribution::Samples(Samples { set, .. }) = seen else { return None };
    let seen = &set.points;
    let median_gap = |points: &Array| {
        let nearest = |row: usize| {
            (0..seen.rows())
                .map(|other| squared_distance(points.row(row), seen.row(other)))
                .fold(f64::INFINITY, f64::min)
        };
        let mut gaps: Vec<f64> = (0..points.rows().min(128)).map(nearest).collect();
        gaps.sort_unstable_by(f64::total_cmp);
        gaps[gaps.len() / 2].sqrt()
    };
    (seen.values.len() <= SMALL).then(|| median_gap(ends) / median_gap(unseen))
}

/// 100 · E|mapped − truth|² / Var(truth) (Korotin et al., 2021).
pub fn l2_uvp(mapped: &Array, truth: &Array) -> Result<f64> {
    if mapped.shape != truth.shape {
        return Err(bad_input!(
            "the mapped points have the shape {:?}, and their true images {:?}",
            mapped.shape,
            truth.shape
        ));
    }
    let variance = column_variances(truth).sum::<f64>() * truth.rows() as f64;
    if variance == 0.0 {
        return Err(bad_input!("the true images are all one point, so there is no variance to compare with"));
    }
    Ok(100.0 * squared_distance(&mapped.values, &truth.values) / variance)
}

/// A multiple of the mean squared distance between independent points of the two, so large that a KL cost
/// of this weight leaves an error in the map that no sample could show.
pub fn transport_weight(source: &Distribution, target: &Distribution) -> Result<f64> {
    Ok(200.0 * source.tame().separation(&target.tame()))
}
