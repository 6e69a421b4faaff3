//! A set of points, with what its file says of them.

use crate::base::{Array, Result, bad_input};
use crate::data::input;
use std::sync::Arc;

#[derive(Clone, Debug, Default)]
pub struct PointSet {
    /// [points, dimension]
    pub points: Arc<Array>,
    /// Each point's weight, which is positive, unless all weigh the same.
    pub masses: Option<Arc<[f64]>>,
    pub columns: Names,
    /// The file's row of each point, unless all rows are there, and for text the line of each of the file's rows.
    pub(super) rows: Option<Arc<[usize]>>,
    pub(super) lines: Arc<[usize]>,
}

impl From<Arc<Array>> for PointSet {
    fn from(points: Arc<Array>) -> Self {
        Self { points, ..Self::default() }
    }
}

impl PointSet {
    /// The chosen points, in the order given.
    pub fn select(&self, chosen: &[usize]) -> Self {
        Self {
            points: self.points.select(chosen.iter().copied()).into(),
            masses: self.masses.as_ref().map(|masses| chosen.iter().map(|&point| masses[point]).collect()),
            rows: Some(chosen.iter().map(|&point| self.row_of(point)).collect()),
            ..self.clone()
        }
    }

    /// The same points with the columns in another order.
    pub fn with_columns(&self, order: &[usize]) -> Self {
        let mut points = Array::clone(&self.points);
        for (new, old) in
            points.values.chunks_exact_mut(order.len()).zip(self.points.values.chunks_exact(order.len()))
        {
            new.iter_mut().zip(order).for_each(|(value, &column)| *value = old[column]);
        }
        let names = order.iter().filter_map(|&column| self.columns.names.get(column).cloned()).collect();
        Self { points: points.into(), columns: Names { names, ..self.columns }, ..self.clone() }
    }

    /// With these masses, and without the points that have none.
    pub fn with_masses(&self, masses: &[f32]) -> Result<Self> {
        let count = self.points.rows();
        if masses.len() != count
            || masses.iter().any(|&mass| mass < 0.0)
            || masses.iter().all(|&mass| mass == 0.0)
        {
            return Err(bad_input!(
                "`mass` needs a number for each of the {count} points, of which none is negative and some are positive"
            ));
        }
        let weighed = Self { masses: Some(masses.iter().copied().map(f64::from).collect()), ..self.clone() };
        Ok(weighed.select(&Vec::from_iter((0..count).filter(|&point| masses[point] > 0.0))))
    }

    pub fn mass(&self, point: usize) -> f64 {
        self.masses.as_ref().map_or(1.0, |masses| masses[point])
    }

    /// As many points of equal weight would give means of the same accuracy (Kish's effective size).
    pub fn effective_count(&self) -> f64 {
        let Some(masses) = &self.masses else { return self.points.rows() as f64 };
        let total: f64 = masses.iter().sum();
        masses.iter().map(|mass| (mass / total).powi(2)).sum::<f64>().recip()
    }

    fn row_of(&self, point: usize) -> usize {
        self.rows.as_ref().map_or(point, |rows| rows[point])
    }

    /// Where these points are in the file, as in "row 7 (counting from 0)".
    pub fn places(&self, points: &[usize]) -> String {
        let place = |&point: &usize| match (self.row_of(point), self.lines.get(self.row_of(point))) {
            (row, Some(line)) => format!("row {row} on line {line}"),
            (row, None) => format!("row {row}"),
        };
        format!("{} (counting rows from 0)", input::listing(&Vec::from_iter(points.iter().map(place))))
    }
}

/// What a set's columns are called.
#[derive(Clone, Debug, Default)]
pub struct Names {
    /// One for each column, or none.
    pub names: Vec<String>,
    /// The user has listed the columns, and so has fixed their order.
    pub are_listed: bool,
}

/// How a set's columns go with another's.
pub struct Match {
    /// For each of the other's columns, one of these, unless they are in order already.
    pub order: Option<Vec<usize>>,
    /// The pairs whose names differ, as in "`lat` with `latitude`".
    pub differences: Option<String>,
}

impl Names {
    /// Names that a program has made up, such as pandas' 0, 1, 2, say nothing.
    pub(super) fn new(names: Vec<String>, are_listed: bool) -> Self {
        let are_numbered = names.iter().all(|name| name.parse::<usize>().is_ok());
        Self {
            names: if are_numbered || names.contains(&String::new()) { Vec::new() } else { names },
            are_listed,
        }
    }

    /// Pairs columns of the same name, then those that differ only in case, and then the rest in their order.
    pub fn matched_to(&self, others: &[String]) -> Match {
        let own = &self.names;
        if self.are_listed || own.len() != others.len() || own == others {
            return Match { order: None, differences: None };
        }
        let (mut order, mut free) = (vec![None; own.len()], Vec::from_iter(0..own.len()));
        let rules: [fn(&str, &str) -> bool; 3] = [|a, b| a == b, str::eq_ignore_ascii_case, |_, _| true];
        for goes_with in rules {
            for (place, other) in order.iter_mut().zip(others).filter(|(place, _)| place.is_none()) {
                *place =
                    free.iter().position(|&column| goes_with(&own[column], other)).map(|at| free.remove(at));
            }
        }
        let order: Vec<usize> = order.into_iter().flatten().collect();
        let differing =
            order.iter().zip(others).filter(|(column, other)| !own[**column].eq_ignore_ascii_case(other));
        let pairs: Vec<String> =
            differing.map(|(&column, other)| format!("`{}` with `{other}`", own[column])).collect();
        Match {
            differences: (!pairs.is_empty()).then(|| input::listing(&pairs)),
            order: Some(order).filter(|order| !order.is_sorted()),
        }
    }

    /// The names that only one of the two has, for a message.
    pub fn unshared(&self, others: &[String]) -> Option<String> {
        let only = |these: &[String], those: &[String]| -> Vec<String> {
            these.iter().filter(|name| !those.contains(name)).map(|name| format!("`{name}`")).collect()
        };
        let names = [only(&self.names, others), only(others, &self.names)].concat();
        (!self.names.is_empty() && !others.is_empty() && !names.is_empty()).then(|| input::listing(&names))
    }
}
