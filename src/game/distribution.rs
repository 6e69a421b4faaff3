//! Distributions of points, described on the host.

use super::Samples;
use crate::base::linalg::{Mat, Spectrum, trace};
use crate::base::{Result, Warning, bad_input};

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
        let mixture = Self::Mixture(weights.iter().map(|weight| weight / total).zip(parts).collect());
        mixture.aligned_to(mixture.names())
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
            Self::Samples(samples) => samples.set.points.width(),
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
            Self::Samples(samples) => samples.mean_and_covariance(),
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

    /// The same distribution with each of its finite sets changed.
    fn map_samples<E>(&self, change: &dyn Fn(&Samples) -> Result<Samples, E>) -> Result<Self, E> {
        Ok(match self {
            Self::Samples(samples) => Self::Samples(change(samples)?),
            Self::Mixture(parts) => Self::Mixture(
                parts
                    .iter()
                    .map(|(weight, part)| Ok((*weight, part.map_samples(change)?)))
                    .collect::<Result<_, E>>()?,
            ),
            other => other.clone(),
        })
    }

    fn samples(&self) -> Vec<&Samples> {
        match self {
            Self::Samples(samples) => vec![samples],
            Self::Mixture(parts) => parts.iter().flat_map(|(_, part)| part.samples()).collect(),
            _ => Vec::new(),
        }
    }

    /// Without the wild rows of its files.
    pub fn tame(&self) -> Self {
        let Ok(tame) = self.map_samples::<std::convert::Infallible>(&|samples| Ok(samples.tame()));
        tame
    }

    /// A part to train on and a part to judge by, both tame. A built-in distribution serves as both.
    pub fn split(&self) -> Result<(Self, Self)> {
        let [seen, held_out] =
            [0, 1].map(|side| self.map_samples(&|samples| samples.split().map(|parts| parts[side].clone())));
        Ok((seen?, held_out?))
    }

    /// The same distribution with other points held out: one of [`Samples::FOLDS`] choices.
    pub fn fold(&self, index: usize) -> Result<Self> {
        self.map_samples(&|samples| samples.fold(index))
    }

    /// The names of its coordinates, or none.
    pub fn names(&self) -> &[String] {
        let mut all = self.samples().into_iter().map(|samples| &samples.set.columns.names[..]);
        all.find(|names| !names.is_empty()).unwrap_or_default()
    }

    /// With its columns in the order of these names.
    pub fn aligned_to(&self, names: &[String]) -> Result<Self> {
        self.map_samples(&|samples| Ok(samples.aligned_to(names)))
    }

    /// What a transport has to say of its files.
    pub fn warnings(&self) -> Vec<Warning> {
        self.samples().into_iter().flat_map(Samples::warnings).collect()
    }

    /// The Gaussian that best predicts it: of a few points, their own covariance would be mostly noise.
    pub fn fitted_gaussian(&self) -> Result<(Vec<f64>, Mat<f64>)> {
        if let Self::Samples(samples) = self {
            samples.fitted_gaussian()
        } else {
            Ok(self.mean_and_covariance())
        }
    }

    /// Refuses a pair between which no transport can be learned.
    pub fn check_transport(&self, target: &Self) -> Result<()> {
        same_length(
            &self.called("the initial distribution"),
            self.dimension(),
            &target.called("the target"),
            target.dimension(),
        )
        .map_err(|error| {
            let own = target.samples().first().and_then(|samples| samples.set.columns.unshared(self.names()));
            error.reword(|text| {
                own.map_or(text.clone(), |own| {
                    format!("{text}; only one of them has {own}, so choose with `columns`")
                })
            })
        })?;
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

    /// The number of points, if the distribution is a finite set. Unequal masses make it smaller.
    pub fn point_count(&self) -> Option<usize> {
        if let Self::Samples(samples) = self {
            Some(samples.set.effective_count().round() as usize)
        } else {
            None
        }
    }

    /// The least of those counts, among the sides that have one.
    pub fn fewest_points<'a>(sides: impl IntoIterator<Item = &'a Self>) -> Option<usize> {
        sides.into_iter().filter_map(Self::point_count).min()
    }
}

fn same_length(first: &str, first_length: usize, second: &str, second_length: usize) -> Result<()> {
    if first_length == second_length {
        return Ok(());
    }
    Err(bad_input!("the dimensions differ: {first_length} for {first}, and {second_length} for {second}"))
}
