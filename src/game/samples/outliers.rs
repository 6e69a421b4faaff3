//! Wild rows: a few points beyond a gap that the tail of the others does not explain, unless they form a cluster.
//!
//! If distances from the centre have a tail of index α, the k-th largest exceeds the next by a factor g with the chance
//! g^(−kα) (Rényi, 1953). The α comes from the distances below the gap, so a heavy tail excuses wide gaps.

use crate::base::Array;

/// Of the rows, at most this share are wild. Each column's scale is the distance within which the rest lie.
const MOST: f64 = 0.05;
/// The gap is at least this factor wide, and has at most this chance.
const LEAST_GAP: f64 = 3.0;
const CHANCE: f64 = 1e-5;
/// A small set says little of its tail. But even Cauchy's leaves a gap this wide only once in as many draws.
const SURE_GAP: f64 = 300.0;
/// The most distances from which the tail's index is estimated.
const TAIL: usize = 50;
/// A cluster has at least this many points, each within this share of their distance from the centre of one of them.
const CLUSTER: usize = 4;
const TIGHT: f64 = 0.5;
/// The most rows from which the centre and the scales are taken.
const SAMPLE: usize = 20_000;

/// In rising order.
pub fn find(points: &Array) -> Vec<usize> {
    let (count, ruler) = (points.rows(), Ruler::of(points));
    let mut far: Vec<(f64, usize)> =
        (0..count).map(|row| (ruler.distance(points.row(row), &ruler.centre), row)).collect();
    far.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
    let is_gap = |beyond: usize| {
        let tail = &far[beyond..count.min(beyond + TAIL.min(count / 3) + 1)];
        let gap = far[beyond - 1].0 / tail[0].0;
        if tail.len() < 5 || gap < LEAST_GAP || tail[tail.len() - 1].0 == 0.0 {
            return false;
        }
        let spacings =
            tail.windows(2).zip(beyond + 1..).map(|(pair, rank)| rank as f64 * (pair[0].0 / pair[1].0).ln());
        // The estimate of α is itself uncertain, which makes the chance a power and not an exponential.
        gap > SURE_GAP
            || (1.0 + beyond as f64 * gap.ln() / spacings.sum::<f64>()).powi(1 - tail.len() as i32) < CHANCE
    };
    let most = ((MOST * count as f64).ceil() as usize).min(count - 1);
    let beyond = &far[..(1..=most).rev().find(|&beyond| is_gap(beyond)).unwrap_or(0)];
    let is_wild =
        |&&(distance, row): &&(f64, usize)| !ruler.has_cluster(points, row, TIGHT * distance, beyond);
    let mut wild: Vec<usize> = beyond.iter().filter(is_wild).map(|(_, row)| *row).collect();
    wild.sort_unstable();
    wild
}

/// Distances in which each column has its own scale.
struct Ruler {
    centre: Vec<f32>,
    scales: Vec<f64>,
}

impl Ruler {
    fn of(points: &Array) -> Self {
        let quantile = |values: &mut Vec<f32>, level: f64| {
            let at = (level * (values.len() - 1) as f64) as usize;
            *values.select_nth_unstable_by(at, f32::total_cmp).1
        };
        let measure = |column: usize| {
            let stride = points.width() * points.rows().div_ceil(SAMPLE);
            let mut values: Vec<f32> = points.values[column..].iter().step_by(stride).copied().collect();
            let centre = quantile(&mut values, 0.5);
            values.iter_mut().for_each(|value| *value = (*value - centre).abs());
            let share = values.iter().filter(|&&value| value > 0.0).count() as f64 / values.len() as f64;
            (centre, (f64::from(quantile(&mut values, 1.0 - 1.2 * MOST)), share))
        };
        let (centre, scales): (_, Vec<_>) = (0..points.width()).map(measure).unzip();
        // A column that mostly holds one value, as counts do, has no scale of its own to be judged by.
        let widest = scales.iter().map(|(scale, _)| *scale).fold(f64::MIN_POSITIVE.sqrt(), f64::max);
        Self {
            centre,
            scales: scales
                .iter()
                .map(|&(scale, share)| if share > 0.5 && scale > 0.0 { scale } else { widest })
                .collect(),
        }
    }

    fn offsets<'a>(&'a self, a: &'a [f32], b: &'a [f32]) -> impl Iterator<Item = f64> + 'a {
        a.iter().zip(b).zip(&self.scales).map(|((&a, &b), scale)| (f64::from(a) - f64::from(b)).abs() / scale)
    }

    fn distance(&self, a: &[f32], b: &[f32]) -> f64 {
        self.offsets(a, b).map(|offset| offset * offset).sum::<f64>().sqrt()
    }

    /// Rows that share one sentinel, such as −9999, lie together too. But a cluster varies in the column that sets it apart.
    fn has_cluster(&self, points: &Array, row: usize, radius: f64, others: &[(f64, usize)]) -> bool {
        const MOST_LOOKS: usize = 2000;
        let point = points.row(row);
        let column = self
            .offsets(point, &self.centre)
            .zip(0..)
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .map_or(0, |(_, column)| column);
        let nearest =
            others.partition_point(|(distance, _)| *distance > radius / TIGHT).saturating_sub(MOST_LOOKS / 2);
        let mut values = vec![point[column]];
        for other in others[nearest..].iter().take(MOST_LOOKS).map(|(_, other)| points.row(*other)) {
            if values.len() < CLUSTER
                && !values.contains(&other[column])
                && self.distance(point, other) < radius
            {
                values.push(other[column]);
            }
        }
        values.len() >= CLUSTER
    }
}
