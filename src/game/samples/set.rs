//! A finite set as a distribution, and the parts of it that a transport trains on and judges by.

use super::{outliers, parts, shrinkage};
use crate::base::linalg::{Mat, weighted_moments};
use crate::base::{Result, Warning, bad_input, warning};
use crate::data::points::PointSet;
use crate::device::random::Key;
use std::sync::{Arc, OnceLock};

#[derive(Clone, Debug)]
pub struct Samples {
    /// The file, or other words for where the points came from.
    pub origin: String,
    pub set: PointSet,
    /// Each column may mean something by itself, as those of an image's latents do not.
    pub has_own_columns: bool,
    /// Whether a transport leaves out wild rows.
    drops_outliers: bool,
    /// The columns that had to be paired with others of different names.
    mismatch: Option<String>,
    found: Arc<Found>,
}

/// What is worked out once, for all copies.
#[derive(Debug, Default)]
struct Found {
    /// The wild rows, and the set without them if there are any.
    wild: OnceLock<Option<(Vec<usize>, Samples)>>,
    halves: OnceLock<Result<[Samples; 2]>>,
    moments: OnceLock<(Vec<f64>, Mat<f64>)>,
    gaussian: OnceLock<Result<(Vec<f64>, Mat<f64>)>>,
}

impl Samples {
    pub const FEWEST: usize = 20;
    /// The parts into which the points that are trained on can be divided, each to be held out in its turn.
    pub const FOLDS: usize = 3;
    const MOST_HELD_OUT: usize = 20_000;

    pub fn new(origin: &str, set: impl Into<PointSet>) -> Self {
        Self {
            origin: origin.to_string(),
            set: set.into(),
            has_own_columns: true,
            drops_outliers: false,
            mismatch: None,
            found: Arc::default(),
        }
    }

    pub fn of_latents(origin: &str, set: impl Into<PointSet>) -> Self {
        Self { has_own_columns: false, ..Self::new(origin, set) }
    }

    pub fn dropping_outliers(self, drops_outliers: bool) -> Self {
        Self { drops_outliers, found: Arc::default(), ..self }
    }

    /// A set that is trained on whole, since it brings other points to be judged by.
    pub fn judged_by(self, held_out: Self) -> Self {
        let found = Found { halves: Ok([self.clone(), held_out]).into(), ..Found::default() };
        Self { found: Arc::new(found), ..self }
    }

    pub fn aligned_to(&self, names: &[String]) -> Self {
        let matched = self.set.columns.matched_to(names);
        let mismatch = matched.differences.or(self.mismatch.clone());
        match matched.order {
            Some(order) => {
                Self { set: self.set.with_columns(&order), mismatch, found: Arc::default(), ..self.clone() }
            }
            None => Self { mismatch, ..self.clone() },
        }
    }

    fn wild(&self) -> Option<&(Vec<usize>, Self)> {
        let find = || {
            let wild = Some(outliers::find(&self.set.points)).filter(|wild| !wild.is_empty())?;
            let tame =
                Vec::from_iter((0..self.set.points.rows()).filter(|row| wild.binary_search(row).is_err()));
            Some((wild, Self::new(&self.origin, self.set.select(&tame))))
        };
        self.found.wild.get_or_init(|| self.drops_outliers.then(find)?).as_ref()
    }

    pub fn tame(&self) -> Self {
        self.wild().map_or(self, |(_, tame)| tame).clone()
    }

    pub fn warnings(&self) -> Vec<Warning> {
        let origin = &self.origin;
        let wild = self.wild().map(|(wild, _)| {
            let (count, places) = (wild.len(), self.set.places(wild));
            warning!(
                "outliers",
                "{origin} has {count} {} far beyond all the others, which the transport leaves out: {places}; correct or remove \
                 what is wrong, or set `outliers` to \"keep\"",
                if count == 1 { "point" } else { "points" }
            )
        });
        let mismatch = self.mismatch.as_ref().map(|pairs| {
            warning!(
                "column_names",
                "{origin} names its columns otherwise than the file that it goes with, so their order paired {pairs}; rename \
                 them, or list this file's in `columns`"
            )
        });
        wild.into_iter().chain(mismatch).collect()
    }

    /// Each point's rank among the distinct ones, their number, and how many of them are held out.
    fn ranks(&self) -> Result<(Vec<usize>, usize, usize)> {
        let (ranks, distinct) = parts::ranks(&self.set.points);
        if distinct < Self::FEWEST {
            return Err(bad_input!(
                "{} has {distinct} distinct points among its {} rows; learning a transport needs at least {}, and thousands do better",
                self.origin,
                ranks.len(),
                Self::FEWEST
            ));
        }
        Ok((ranks, distinct, (distinct / 10).min(Self::MOST_HELD_OUT)))
    }

    /// The points to train on, and a tenth that is held out.
    pub fn split(&self) -> Result<&[Self; 2]> {
        let halves = self.found.halves.get_or_init(|| {
            let tame = self.tame();
            let (ranks, _, held_out) = tame.ranks()?;
            let halves =
                parts::divide(&tame.set, &ranks, 0..held_out).map_err(|error| error.within(&self.origin))?;
            Ok(halves.map(|set| Self::new(&self.origin, set)))
        });
        halves.as_ref().map_err(Clone::clone)
    }

    /// Holds out another part, which shares no point with the usual tenth.
    pub fn fold(&self, index: usize) -> Result<Self> {
        let tame = self.tame();
        let (ranks, distinct, first) = tame.ranks()?;
        let bound = |index: usize| first + (distinct - first) * index / Self::FOLDS;
        let [seen, held_out] = parts::divide(&tame.set, &ranks, bound(index)..bound(index + 1))?;
        let [seen, held_out] = [seen, held_out].map(|set| Self::new(&self.origin, set));
        Ok(seen.judged_by(held_out))
    }

    /// Each distinct point once, with the mass of all its copies.
    pub fn merged(&self) -> PointSet {
        let (ranks, distinct) = parts::ranks(&self.set.points);
        let (mut rows, mut masses) = (vec![0; distinct], vec![0.0; distinct]);
        for (row, &rank) in ranks.iter().enumerate() {
            (rows[rank], masses[rank]) = (row, masses[rank] + self.set.mass(row));
        }
        let mut merged = self.set.select(&rows);
        merged.masses = Some(masses.into());
        merged
    }

    /// Two halves at random. Each `turn` gives others.
    pub fn halves(&self, turn: usize) -> Result<[Self; 2]> {
        let (mut ranks, distinct) = parts::ranks(&self.set.points);
        let key = Key::new(0).purpose("halves").at(turn);
        ranks.iter_mut().for_each(|rank| *rank = key.shuffled(*rank as u64, distinct as u64) as usize);
        Ok(parts::divide(&self.set, &ranks, 0..distinct / 2)?.map(|set| Self::new(&self.origin, set)))
    }

    pub fn mean_and_covariance(&self) -> (Vec<f64>, Mat<f64>) {
        self.found
            .moments
            .get_or_init(|| weighted_moments(&self.set.points, |row| self.set.mass(row)))
            .clone()
    }

    pub fn fitted_gaussian(&self) -> Result<(Vec<f64>, Mat<f64>)> {
        self.found.gaussian.get_or_init(|| shrinkage::moments(&self.set, self.mean_and_covariance())).clone()
    }
}
