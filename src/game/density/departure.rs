//! How far a population is from a Gaussian, and in which directions.
//!
//! A population is exactly Gaussian if its starts are and it is an affine image of them. What no affine map of the
//! starts explains is its bend. That is about the KL divergence from a Gaussian, and has no sampling noise.

use super::axes::Axes;
use super::turning::Turning;
use crate::base::Result;
use crate::base::linalg::{Mat, Spectrum, cholesky};
use crate::game::pursuit::odd_directions;

/// Of a population, or of a direction, that counts as Gaussian.
pub const MOST_BEND: f64 = 1e-3;
/// A direction is an axis if it departs this share as far as the first, and this many times as far as the next.
const LEAST_SHARE: f64 = 0.03;
const GAP: f64 = 4.0;

/// Points in the coordinates in which they have mean 0 and covariance I.
struct Whitened {
    points: Mat<f64>,
    /// The covariance's Cholesky factor, and its inverse.
    root: Mat<f64>,
    whitening: Mat<f64>,
}

impl Whitened {
    fn of(values: &[f32], width: usize) -> Option<Self> {
        let rows = values.len() / width;
        let mean =
            |j: usize| values[j..].iter().step_by(width).map(|&x| f64::from(x)).sum::<f64>() / rows as f64;
        let means: Vec<f64> = (0..width).map(mean).collect();
        let centred = Mat::from_fn(rows, width, |i, j| f64::from(values[i * width + j]) - means[j]);
        let [root, whitening] = cholesky(&(centred.transpose() * &centred / rows as f64))?;
        Some(Self { points: centred * whitening.transpose(), root, whitening })
    }
}

pub struct Departure {
    /// Infinite if it cannot be told.
    pub bend: f64,
    /// The largest of the bend's parts along single directions, falling.
    parts: Vec<f64>,
    /// The part of the bend that comes of each coordinate's own start.
    within_coordinates: f64,
    /// How many directions a search found in which the points are not Gaussian, if there was one.
    odd_directions: Option<usize>,
    /// Linear functions of a point, each with how far it is from Gaussian.
    leads: Vec<(f64, Mat<f64>)>,
    covariance_root: Option<Mat<f64>>,
}

impl Departure {
    pub fn unknown() -> Self {
        Self {
            bend: f64::INFINITY,
            parts: Vec::new(),
            within_coordinates: 0.0,
            odd_directions: None,
            leads: Vec::new(),
            covariance_root: None,
        }
    }

    /// Of some slices of a population. Starts that are not Gaussian call for a search through the points themselves.
    pub fn of(starts: &[f32], slices: &[Vec<f32>], width: usize, are_starts_gaussian: bool) -> Result<Self> {
        let Some(starts) = Whitened::of(starts, width) else { return Ok(Self::unknown()) };
        let mut found = Self { bend: 0.0, ..Self::unknown() };
        for slice in slices {
            let Some(points) = Whitened::of(slice, width) else { return Ok(Self::unknown()) };
            found.add_bend(&starts, &points)?;
            if !are_starts_gaussian && width > Axes::MOST {
                found.search(&points);
            }
            found.covariance_root.get_or_insert(points.root);
        }
        Ok(found)
    }

    /// Of noisy players, whose starts do not explain where they are. The search alone can tell.
    pub fn of_noisy(slices: &[Vec<f32>], width: usize) -> Self {
        let mut found = Self { bend: 0.0, ..Self::unknown() };
        for slice in slices {
            let Some(points) = Whitened::of(slice, width) else { return Self::unknown() };
            found.search(&points);
            found.covariance_root.get_or_insert(points.root);
        }
        found
    }

    fn search(&mut self, points: &Whitened) {
        let odd = odd_directions(&points.points, Axes::MOST + 1);
        self.odd_directions = self.odd_directions.max(Some(odd.len()));
        self.leads.extend(odd.into_iter().map(|(size, u)| (size, points.whitening.transpose() * u)));
    }

    pub fn is_gaussian(&self) -> bool {
        self.bend < MOST_BEND && self.odd_directions == Some(0)
    }

    /// A cost that is not quadratic in a·x bends the paths. The density is then not Gaussian in a·x, nor in the
    /// function that best predicts the bend, which is another one where the coordinates are correlated.
    fn add_bend(&mut self, starts: &Whitened, points: &Whitened) -> Result<()> {
        let (rows, width) = (points.points.nrows() as f64, points.points.ncols());
        let correlations = starts.points.transpose() * &points.points / rows;
        let Spectrum { values, vectors } = Spectrum::of(&(correlations.transpose() * &correlations))?;
        let parts: Vec<f64> = values.iter().map(|explained| (1.0 - explained).max(0.0)).collect();
        for (index, &part) in parts.iter().enumerate().take(Axes::MOST + 1) {
            let direction = vectors.subcols(index, 1);
            let read = points.root.transpose() * (&starts.root * (&correlations * direction));
            let read = &read / read.norm_l2().max(1e-300);
            let across = direction - &read * (read.transpose() * direction)[(0, 0)];
            let beyond_noise = across.squared_norm_l2() - 4.0 * part * width as f64 / rows;
            self.leads.push((part, points.whitening.transpose() * read));
            if beyond_noise > 0.0 {
                self.leads.push((part * beyond_noise, points.whitening.transpose() * across));
            }
        }
        if parts.iter().sum::<f64>() > self.bend {
            (self.bend, self.parts) = (parts.iter().sum(), parts);
            let own = |j| curved_share(starts.points.col_as_slice(j), points.points.col_as_slice(j));
            self.within_coordinates = (0..width).map(own).sum();
        }
        Ok(())
    }

    /// Whether the bend is all that there is.
    pub fn is_all_bend(&self) -> bool {
        self.odd_directions.is_none()
    }

    /// What this many axes leave of it.
    pub fn beyond(&self, axes: usize) -> f64 {
        if self.odd_directions > Some(axes) {
            return f64::INFINITY;
        }
        self.bend - self.parts.iter().take(axes).sum::<f64>()
    }

    /// What a density for each coordinate leaves of it.
    pub fn between_coordinates(&self) -> f64 {
        if self.is_all_bend() { (self.bend - self.within_coordinates).max(0.0) } else { f64::INFINITY }
    }

    /// The few directions that stand out from all others, if any do, as reached from the `last` ones.
    pub fn axes(&self, last: &Axes, turning: &mut Turning) -> Result<Axes> {
        let width = last.basis.ncols();
        let Some(root) = &self.covariance_root else { return Ok(Axes::none(width)) };
        let mut pooled = Mat::<f64>::zeros(width, width);
        for (size, lead) in &self.leads {
            let white = root.transpose() * lead;
            pooled += &white * white.transpose() * (size / white.squared_norm_l2().max(1e-300));
        }
        let Spectrum { values, vectors } = Spectrum::of(&pooled)?;
        let size = |rank: usize| values[width - 1 - rank];
        let least = (2.0 * MOST_BEND).max(LEAST_SHARE * size(0));
        let stands_out = |count: &usize| size(count - 1) > least.max(GAP * size(*count));
        let count = (1..=Axes::MOST).rev().find(stands_out).unwrap_or(0);
        let last = root.transpose() * last.basis.subrows(0, last.count).transpose();
        let mut leads = turning.turn(&last, vectors.subcols(width - count, count).to_owned())?;
        root.transpose().solve_upper_triangular_in_place(&mut leads);
        let spreads: Vec<f64> = root.row_iter().map(|row| row.norm_l2()).collect();
        Ok(Axes::spanning(leads.transpose().to_owned(), &spreads))
    }
}

/// The share of the variance of `ends` that a curve through `starts` explains and a line does not. Both are whitened.
fn curved_share(starts: &[f64], ends: &[f64]) -> f64 {
    const KNOTS: [f64; 9] = [-2.2, -1.4, -0.8, -0.3, 0.0, 0.3, 0.8, 1.4, 2.2];
    let features = Mat::from_fn(starts.len(), 2 + KNOTS.len(), |row, column| match column {
        0 | 1 => starts[row].powi(column as i32),
        _ => (starts[row] - KNOTS[column - 2]).abs(),
    });
    let Some([_, whitening]) = cholesky(&(features.transpose() * &features)) else { return 0.0 };
    let parts = whitening * (features.transpose() * Mat::from_fn(ends.len(), 1, |row, _| ends[row]));
    parts.subrows(2, KNOTS.len()).squared_norm_l2() / ends.len() as f64
}
