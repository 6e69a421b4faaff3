//! Square matrices that keep all their entries or only the diagonal, so that one formula serves both.

use super::linalg::{Mat, Spectrum, cholesky, row_major, weighted_mean, weighted_moments};
use super::{Array, Result, failed};
use serde::Serialize;
use std::ops::{Add, Mul, Sub};

/// Which entries of a square matrix are kept.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Pattern {
    Full,
    Diagonal,
}

#[derive(Clone, Debug)]
pub struct Square {
    pub pattern: Pattern,
    /// A diagonal is one column.
    pub entries: Mat<f64>,
}

/// Of a symmetric matrix. A diagonal one needs no vectors.
pub enum Eigenvalues {
    Full(Spectrum),
    Diagonal(Vec<f64>),
}

impl Pattern {
    /// The entries that are kept of each row.
    pub fn row_len(self, width: usize) -> usize {
        if self == Self::Full { width } else { 1 }
    }

    /// The columns that they stand in.
    pub fn columns(self, width: usize, row: usize) -> std::ops::Range<usize> {
        if self == Self::Full { 0..width } else { row..row + 1 }
    }

    /// That of a matrix which has this many entries.
    pub fn of_len(len: usize, width: usize) -> Self {
        if len == width * width { Self::Full } else { Self::Diagonal }
    }

    pub fn square(self, width: usize, entry: impl Fn(usize, usize) -> f64) -> Square {
        let entry = |i, place| entry(i, self.columns(width, i).start + place);
        Square { pattern: self, entries: Mat::from_fn(width, self.row_len(width), entry) }
    }

    pub fn diagonal(self, width: usize, entry: impl Fn(usize) -> f64) -> Square {
        self.square(width, |i, j| if i == j { entry(i) } else { 0.0 })
    }

    pub fn zeros(self, width: usize) -> Square {
        self.square(width, |_, _| 0.0)
    }

    /// From its entries, row by row.
    pub fn read(self, width: usize, values: &[impl Copy + Into<f64>]) -> Square {
        let len = self.row_len(width);
        Square { pattern: self, entries: Mat::from_fn(width, len, |i, place| values[i * len + place].into()) }
    }

    /// Drops the entries that it does not keep.
    pub fn part_of(self, matrix: &Mat<f64>) -> Square {
        self.square(matrix.nrows(), |i, j| matrix[(i, j)])
    }

    /// The mean and the unbiased covariance of points that have these masses.
    pub fn moments(self, points: &Array, mass: impl Fn(usize) -> f64) -> (Vec<f64>, Square) {
        if self == Self::Full {
            let (mean, entries) = weighted_moments(points, mass);
            return (mean, Square { pattern: self, entries });
        }
        let ((mean, freedom), mut sums) = (weighted_mean(points, &mass), vec![0.0; points.width()]);
        for row in 0..points.rows() {
            let share = mass(row) / freedom;
            for ((sum, &value), mean) in sums.iter_mut().zip(points.row(row)).zip(&mean) {
                *sum += share * (f64::from(value) - mean).powi(2);
            }
        }
        (mean, self.read(sums.len(), &sums))
    }
}

impl Square {
    pub fn width(&self) -> usize {
        self.entries.nrows()
    }

    pub fn at(&self, i: usize, j: usize) -> f64 {
        match self.pattern {
            Pattern::Full => self.entries[(i, j)],
            Pattern::Diagonal if i == j => self.entries[(i, 0)],
            Pattern::Diagonal => 0.0,
        }
    }

    /// The entry must be one that is kept.
    pub fn at_mut(&mut self, i: usize, j: usize) -> &mut f64 {
        let first = self.pattern.columns(self.width(), i).start;
        &mut self.entries[(i, j - first)]
    }

    /// Its entries, row by row.
    pub fn numbers(&self) -> Vec<f64> {
        self.entries.row_iter().flat_map(|row| row.iter().copied()).collect()
    }

    pub fn values(&self) -> Vec<f32> {
        row_major(&self.entries)
    }

    /// `function` gets the row, the column and the value of each entry.
    pub fn map(&self, function: impl Fn(usize, usize, f64) -> f64) -> Self {
        self.pattern.square(self.width(), |i, j| function(i, j, self.at(i, j)))
    }

    pub fn plus_diagonal(&self, entry: impl Fn(usize) -> f64) -> Self {
        self.map(|i, j, value| if i == j { value + entry(i) } else { value })
    }

    pub fn transpose(&self) -> Self {
        self.map(|i, j, _| self.at(j, i))
    }

    pub fn symmetric_part(&self) -> Self {
        self.map(|i, j, value| value.midpoint(self.at(j, i)))
    }

    pub fn trace(&self) -> f64 {
        (0..self.width()).map(|i| self.at(i, i)).sum()
    }

    /// Frobenius's.
    pub fn norm(&self) -> f64 {
        self.entries.norm_l2()
    }

    /// Itself times some columns.
    pub fn apply(&self, columns: &Mat<f64>) -> Mat<f64> {
        match self.pattern {
            Pattern::Full => &self.entries * columns,
            Pattern::Diagonal => {
                Mat::from_fn(self.width(), columns.ncols(), |i, j| self.entries[(i, 0)] * columns[(i, j)])
            }
        }
    }

    /// Of a symmetric matrix, if it is positive definite.
    pub fn inverse(&self) -> Option<Self> {
        match self.pattern {
            Pattern::Full => cholesky(&self.entries)
                .map(|[_, root]| Self { pattern: self.pattern, entries: root.transpose() * &root }),
            Pattern::Diagonal => self
                .numbers()
                .iter()
                .all(|value| *value > 0.0 && value.is_finite())
                .then(|| self.map(|_, _, value| value.recip())),
        }
    }

    pub fn eigenvalues(&self) -> Result<Eigenvalues> {
        match self.pattern {
            Pattern::Full => Spectrum::of(&self.entries).map(Eigenvalues::Full),
            Pattern::Diagonal if self.norm().is_finite() => Ok(Eigenvalues::Diagonal(self.numbers())),
            Pattern::Diagonal => Err(failed!("some variances are not finite")),
        }
    }
}

impl Eigenvalues {
    pub fn largest(&self) -> f64 {
        let (Self::Full(Spectrum { values, .. }) | Self::Diagonal(values)) = self;
        values.iter().copied().fold(f64::NEG_INFINITY, f64::max)
    }

    /// The matrix with `function` applied to each of them.
    pub fn map(&self, function: impl Fn(f64) -> f64) -> Square {
        match self {
            Self::Full(spectrum) => Square { pattern: Pattern::Full, entries: spectrum.map(function) },
            Self::Diagonal(values) => Pattern::Diagonal.diagonal(values.len(), |i| function(values[i])),
        }
    }

    /// The matrix to a power, with each of them raised to at least `floor` times the largest.
    pub fn power(&self, exponent: f64, floor: f64) -> Square {
        let least = floor * self.largest().max(0.0);
        self.map(|value| value.max(least).powf(exponent))
    }
}

/// For owned and borrowed operands alike.
macro_rules! operator {
    ($trait:ident, $method:ident, $entries:expr) => {
        operator!(@one $trait, $method, $entries, Square, Square);
        operator!(@one $trait, $method, $entries, Square, &Square);
        operator!(@one $trait, $method, $entries, &Square, Square);
        operator!(@one $trait, $method, $entries, &Square, &Square);
    };
    (@one $trait:ident, $method:ident, $entries:expr, $left:ty, $right:ty) => {
        impl $trait<$right> for $left {
            type Output = Square;

            fn $method(self, other: $right) -> Square {
                let entries: fn(&Square, &Square) -> Mat<f64> = $entries;
                Square { pattern: self.pattern, entries: entries(&self, &other) }
            }
        }
    };
}

operator!(Add, add, |a, b| &a.entries + &b.entries);
operator!(Sub, sub, |a, b| &a.entries - &b.entries);
operator!(Mul, mul, |a, b| a.apply(&b.entries));

impl Mul<f64> for &Square {
    type Output = Square;

    fn mul(self, factor: f64) -> Square {
        Square { pattern: self.pattern, entries: &self.entries * factor }
    }
}

impl Mul<f64> for Square {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        &self * factor
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_diagonal_acts_as_the_full_matrix_that_it_stands_for() -> Result<()> {
        let work = |pattern: Pattern| -> Result<Square> {
            let (a, b) =
                (pattern.diagonal(3, |i| [2.0, 0.5, 7.0][i]), pattern.diagonal(3, |i| i as f64 - 1.5));
            let inverse = a.inverse().ok_or_else(|| failed!("it is positive"))?;
            assert!(b.inverse().is_none());
            let mixed = (&a * &b - b.transpose() * 3.0 + inverse).plus_diagonal(|i| i as f64);
            Ok(mixed.eigenvalues()?.power(-0.5, 0.01) * mixed.trace() * a.norm())
        };
        let (full, diagonal) = (work(Pattern::Full)?, work(Pattern::Diagonal)?);
        assert!(full.map(|i, j, value| value - diagonal.at(i, j)).norm() < 1e-12 * full.norm());
        Ok(())
    }

    #[test]
    fn weighted_variances_are_those_of_a_sum_by_hand() {
        let points = Array::new([3, 2], vec![0.0, 1.0, 2.0, 1.0, 4.0, 5.0]);
        for pattern in [Pattern::Full, Pattern::Diagonal] {
            let (mean, covariance) = pattern.moments(&points, |row| [1.0, 2.0, 1.0][row]);
            assert_eq!(mean, [2.0, 2.0]);
            assert!((covariance.at(0, 0) - 8.0 / 2.5).hypot(covariance.at(1, 1) - 12.0 / 2.5) < 1e-12);
        }
    }
}
