//! Distributions of points, described on the host.

use crate::base::linalg::{Mat, Spectrum, mean_and_covariance, trace};
use crate::base::{Array, Result, bad_input};
use std::sync::{Arc, OnceLock};

#[derive(Clone, Debug)]
pub enum Distribution {
    /// Independent coordinates.
    Diagonal {
        mean: Vec<f64>,
        variances: Vec<f64>,
    },
    Gaussian {
        mean: Vec<f64>,
        covariance: Mat<f64>,
    },
    Uniform {
        low: Vec<f64>,
        high: Vec<f64>,
    },
    /// The weights sum to one.
    Mixture(Vec<(f64, Distribution)>),
    Samples(Samples),
}

#[derive(Clone, Debug)]
pub struct Samples {
    /// The file, or other words for where the points came from.
    pub origin: String,
    pub points: Arc<Array>,
    /// The result of `split`, which all copies share.
    halves: Arc<OnceLock<Result<(Samples, Samples)>>>,
}

impl Distribution {
    pub fn diagonal(mean: Vec<f64>, variances: Vec<f64>) -> Result<Self> {
        same_length("the mean", mean.len(), "the variances", variances.len())?;
        match variances.iter().position(|&variance| variance <= 0.0) {
            None => Ok(Self::Diagonal { mean, variances }),
            Some(index) => Err(bad_input!(
                "variance {index} is {}, but variances must be positive; for a coordinate that is all but fixed, use a tiny one such as 1e-12",
                variances[index]
            )),
        }
    }

    pub fn gaussian(mean: Vec<f64>, rows: &[Vec<f64>]) -> Result<Self> {
        let size = mean.len();
        if rows.len() != size || rows.iter().any(|row| row.len() != size) {
            return Err(bad_input!(
                "the mean has {size} coordinates, so the covariance needs {size} rows of {size} numbers"
            ));
        }
        for (i, j) in (0..size).flat_map(|i| (0..i).map(move |j| (i, j))) {
            if (rows[i][j] - rows[j][i]).abs() > 1e-6 * (rows[i][i] * rows[j][j]).abs().sqrt() {
                let (lower, upper) = (rows[i][j], rows[j][i]);
                return Err(bad_input!(
                    "the covariance must be symmetric, but [{i}][{j}] is {lower} and [{j}][{i}] is {upper}"
                ));
            }
        }
        let covariance = Mat::from_fn(size, size, |i, j| rows[i][j]);
        let values = Spectrum::of(&covariance)?.values;
        if values[0] <= 1e-14 * values[size - 1] {
            return Err(bad_input!(
                "the covariance is not positive definite: its smallest eigenvalue is {:.3e}; shrink the entries off the diagonal, or enlarge the diagonal",
                values[0]
            ));
        }
        Ok(Self::Gaussian { mean, covariance })
    }

    pub fn uniform(low: Vec<f64>, high: Vec<f64>) -> Result<Self> {
        same_length("the low corner", low.len(), "the high corner", high.len())?;
        match (0..low.len()).find(|&index| low[index] >= high[index]) {
            None => Ok(Self::Uniform { low, high }),
            Some(index) => Err(bad_input!(
                "coordinate {index} runs from {} to {}; the low corner must be below the high one",
                low[index],
                high[index]
            )),
        }
    }

    pub fn mixture(parts: Vec<Distribution>, weights: &[f64]) -> Result<Self> {
        if parts.is_empty() || parts.len() != weights.len() {
            return Err(bad_input!(
                "a mixture needs at least one part and a weight for each, but has {} parts and {} weights",
                parts.len(),
                weights.len()
            ));
        }
        let total: f64 = weights.iter().sum();
        if total <= 0.0 || weights.iter().any(|&weight| weight < 0.0) {
            return Err(bad_input!(
                "a mixture's weights must not be negative or all zero, but are {weights:?}"
            ));
        }
        for (index, part) in parts.iter().enumerate() {
            same_length("part 0", parts[0].dimension(), &format!("part {index}"), part.dimension())?;
        }
        Ok(Self::Mixture(weights.iter().map(|weight| weight / total).zip(parts).collect()))
    }

    /// The dark squares of a board on [−half_width, half_width]², of which the lower left is one.
    pub fn checkerboard(squares: usize, half_width: f64) -> Self {
        let edge = |index: usize| half_width * (2.0 * index as f64 / squares as f64 - 1.0);
        let dark = (0..squares).flat_map(|i| (i % 2..squares).step_by(2).map(move |j| (i, j)));
        let square =
            |(i, j)| Self::Uniform { low: vec![edge(i), edge(j)], high: vec![edge(i + 1), edge(j + 1)] };
        let weight = 1.0 / (squares * squares).div_ceil(2) as f64;
        Self::Mixture(dark.map(|place| (weight, square(place))).collect())
    }

    pub fn dimension(&self) -> usize {
        match self {
            Self::Diagonal { mean, .. } | Self::Gaussian { mean, .. } => mean.len(),
            Self::Uniform { low, .. } => low.len(),
            Self::Mixture(parts) => parts[0].1.dimension(),
            Self::Samples(samples) => samples.points.width(),
        }
    }

    pub fn mean_and_covariance(&self) -> (Vec<f64>, Mat<f64>) {
        let size = self.dimension();
        let diagonal = |entry: &dyn Fn(usize) -> f64| {
            Mat::from_fn(size, size, |i, j| if i == j { entry(i) } else { 0.0 })
        };
        match self {
            Self::Diagonal { mean, variances } => (mean.clone(), diagonal(&|i| variances[i])),
            Self::Gaussian { mean, covariance } => (mean.clone(), covariance.clone()),
            Self::Uniform { low, high } => (
                (0..size).map(|i| (low[i] + high[i]) / 2.0).collect(),
                diagonal(&|i| (high[i] - low[i]).powi(2) / 12.0),
            ),
            Self::Samples(samples) => mean_and_covariance(&samples.points),
            Self::Mixture(parts) => {
                let parts: Vec<_> =
                    parts.iter().map(|(weight, part)| (weight, part.mean_and_covariance())).collect();
                let mean: Vec<f64> =
                    (0..size).map(|i| parts.iter().map(|(weight, part)| *weight * part.0[i]).sum()).collect();
                let covariance = Mat::from_fn(size, size, |i, j| {
                    let each = parts.iter().map(|(weight, (centre, covariance))| {
                        *weight * (covariance[(i, j)] + (centre[i] - mean[i]) * (centre[j] - mean[j]))
                    });
                    each.sum()
                });
                (mean, covariance)
            }
        }
    }

    /// The mean squared distance between independent points of the two.
    pub fn separation(&self, other: &Self) -> f64 {
        let ((start, from), (end, to)) = (self.mean_and_covariance(), other.mean_and_covariance());
        trace(&from) + trace(&to) + start.iter().zip(end).map(|(a, b)| (a - b).powi(2)).sum::<f64>()
    }

    /// Whether it is a mixture whose parts all lie many standard deviations apart.
    pub fn has_separate_groups(&self) -> bool {
        let Self::Mixture(parts) = self else { return false };
        let moments: Vec<_> = parts.iter().map(|(_, part)| part.mean_and_covariance()).collect();
        let are_apart = |(first, second): (usize, usize)| {
            let ((a, of_a), (b, of_b)) = (&moments[first], &moments[second]);
            let gap = Mat::from_fn(a.len(), 1, |i, _| a[i] - b[i]);
            gap.squared_norm_l2().powi(2) > 25.0 * (gap.transpose() * (of_a + of_b) * &gap)[(0, 0)]
        };
        parts.len() > 1 && (0..parts.len()).flat_map(|a| (0..a).map(move |b| (a, b))).all(are_apart)
    }

    pub fn is_gaussian(&self) -> bool {
        matches!(self, Self::Diagonal { .. } | Self::Gaussian { .. })
    }

    /// Whether it is made of Gaussians alone.
    pub fn is_smooth(&self) -> bool {
        match self {
            Self::Mixture(parts) => parts.iter().all(|(_, part)| part.is_smooth()),
            other => other.is_gaussian(),
        }
    }

    /// A part to train on and a part to judge by. A built-in distribution serves as both.
    pub fn split(&self) -> Result<(Self, Self)> {
        match self {
            Self::Samples(samples) => {
                let (train, test) = samples.halves.get_or_init(|| samples.split()).clone()?;
                Ok((Self::Samples(train), Self::Samples(test)))
            }
            Self::Mixture(parts) => {
                let halves = parts
                    .iter()
                    .map(|(weight, part)| part.split().map(|(a, b)| ((*weight, a), (*weight, b))));
                let (train, test) = halves.collect::<Result<_>>()?;
                Ok((Self::Mixture(train), Self::Mixture(test)))
            }
            _ => Ok((self.clone(), self.clone())),
        }
    }

    /// Refuses a pair between which no transport can be learned.
    pub fn check_transport(&self, target: &Self) -> Result<()> {
        same_length(
            &self.called("the initial distribution"),
            self.dimension(),
            &target.called("the target"),
            target.dimension(),
        )?;
        self.split().and(target.split()).map(drop)
    }

    /// How a message names it, given its role.
    fn called(&self, role: &str) -> String {
        if let Self::Samples(samples) = self {
            format!("{role} ({})", samples.origin)
        } else {
            role.to_string()
        }
    }

    /// The number of points, if the distribution is a finite set.
    pub fn point_count(&self) -> Option<usize> {
        if let Self::Samples(samples) = self { Some(samples.points.rows()) } else { None }
    }
}

impl Samples {
    pub const FEWEST: usize = 20;
    const MOST_HELD_OUT: usize = 20_000;

    pub fn new(origin: &str, points: Arc<Array>) -> Self {
        Self { origin: origin.to_string(), points, halves: Arc::default() }
    }

    /// A set that is trained on whole, since it brings other points to be judged by.
    pub fn judged_by(self, held_out: Self) -> Self {
        Self { halves: Arc::new(Ok((self.clone(), held_out)).into()), ..self }
    }

    /// Holds out a tenth. Rows are chosen by their values, so copies of a point fall on one side,
    /// and neither the seed nor the order of the file matters.
    fn split(&self) -> Result<(Self, Self)> {
        let hash = |row: usize| {
            let mix = |hash: u64, value: &f32| {
                let mixed = (hash ^ u64::from((value + 0.0).to_bits())).wrapping_mul(0x9E37_79B9_7F4A_7C15);
                mixed ^ (mixed >> 29)
            };
            self.points.row(row).iter().fold(1, mix).wrapping_mul(0xBF58_476D_1CE4_E5B9)
        };
        let hashes: Vec<u64> = (0..self.points.rows()).map(hash).collect();
        let mut distinct = hashes.clone();
        distinct.sort_unstable();
        distinct.dedup();
        if distinct.len() < Self::FEWEST {
            return Err(bad_input!(
                "{} has {} distinct points among its {} rows; learning a transport needs at least {}, and thousands do better",
                self.origin,
                distinct.len(),
                hashes.len(),
                Self::FEWEST
            ));
        }
        let bound = distinct[(distinct.len() / 10).min(Self::MOST_HELD_OUT)];
        let side = |held_out: bool| {
            let rows = (0..hashes.len()).filter(|&row| (hashes[row] < bound) == held_out);
            Self::new(&self.origin, self.points.select(rows).into())
        };
        Ok((side(false), side(true)))
    }
}

fn same_length(first: &str, first_length: usize, second: &str, second_length: usize) -> Result<()> {
    if first_length == second_length {
        return Ok(());
    }
    Err(bad_input!("the dimensions differ: {first_length} for {first}, and {second_length} for {second}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_point_is_either_trained_on_or_held_out() {
        let points = Array::new(vec![200, 1], (0..200).map(|value| value as f32).collect());
        let (seen, held_out) = Samples::new("a ramp", Arc::new(points)).split().unwrap();
        let mut both = [&seen.points.values[..], &held_out.points.values].concat();
        both.sort_by(f32::total_cmp);
        assert_eq!(both, (0..200).map(|value| value as f32).collect::<Vec<_>>());
        assert_eq!(held_out.points.rows(), 20);
    }
}
