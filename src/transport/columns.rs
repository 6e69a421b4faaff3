//! Narrow columns, which count for so little in the cost and in the distances that their errors would not show there.

use crate::base::{Array, Result, Warning, warning};
use crate::device::Device;
use crate::device::random::Key;
use crate::flow::VelocityField;
use crate::game::{Distribution, Sampler};

/// A column is narrow if the widest has this many times its variance.
const NARROW: f64 = 100.0;
const MOST_POINTS: usize = 8192;
/// The mean squared gap between quantiles that passes, as a share of the variance, beside this many over the number of points.
const MOST_GAP: f64 = 0.01;
const CHANCE: f64 = 30.0;

/// Warns of the narrow column whose mapped values are least like the target's, if they are unlike them.
pub fn check(
    device: &Device,
    field: &VelocityField,
    sides: &[Distribution; 2],
    key: Key,
) -> Result<Option<Warning>> {
    let variances: Vec<f64> =
        sides[1].fitted_gaussian()?.1.diagonal().column_vector().iter().copied().collect();
    let widest = variances.iter().copied().fold(0.0, f64::max);
    let narrow = Vec::from_iter(
        (0..variances.len()).filter(|&column| (1e-14 * widest..widest / NARROW).contains(&variances[column])),
    );
    if narrow.is_empty() || matches!(&sides[1], Distribution::Samples(samples) if !samples.has_own_columns) {
        return Ok(None);
    }
    let count = sides.iter().filter_map(Distribution::point_count).fold(MOST_POINTS, usize::min);
    let draw = |side: usize| Sampler::points(device, &sides[side], count, key.at(side));
    let (ends, goals) = (field.carry(device, &draw(0)?, 0.0, 1.0)?, draw(1)?);
    let gaps = narrow.into_iter().map(|column| {
        let pairs = quantiles(&ends, column).into_iter().zip(quantiles(&goals, column));
        (
            pairs.clone().map(|(end, goal)| (end - goal).powi(2)).sum::<f64>()
                / (pairs.len() as f64 * variances[column]),
            column,
        )
    });
    let worst =
        gaps.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|(gap, _)| *gap > MOST_GAP + CHANCE / count as f64);
    Ok(worst.map(|(gap, column)| {
        warning!(
            "uneven_columns",
            "column {} of the target varies {:.0} times less than the widest, and the map misses its values by {:.0}% of their \
             spread; if it matters, give the columns like scales",
            sides[1].names().get(column).map_or(column.to_string(), |name| format!("`{name}`")),
            (widest / variances[column]).sqrt(),
            100.0 * gap.sqrt()
        )
    }))
}

/// From 5% to 95%, since chance moves the tails far more.
fn quantiles(points: &Array, column: usize) -> Vec<f64> {
    let mut values: Vec<f32> = points.values[column..].iter().step_by(points.width()).copied().collect();
    values.sort_unstable_by(f32::total_cmp);
    (1..20).map(|level| f64::from(values[values.len() * level / 20])).collect()
}
