//! Which directions the cost's network is shown clearly, and which only faintly.
//!
//! The network works in the middle coordinates, where the Gaussian map has given both sides one mean and one covariance.

use crate::base::Result;
use crate::base::linalg::{Mat, Spectrum, row_major};
use crate::device::random::Key;
use crate::device::{Device, SpanMut, cpu};
use crate::game::pursuit::differing_directions;
use crate::game::{Distribution, Guess, Sampler};
use crate::nn::Architecture;

/// A direction with less than this share of the mean variance is narrow.
const NARROW: f64 = 0.04;
/// With this many points for each dimension, the network finds the bends by itself.
const PLENTY: usize = 600;
/// A search needs this many for each dimension, and looks at no more than `SEARCHED` of a side.
const FEWEST: usize = 8;
const SEARCHED: usize = 8192;
/// In more dimensions the search would take longer than the training.
const WIDEST: usize = 128;
const MOST_LEADS: usize = 32;
/// How clearly the other directions are shown, where a few differ.
const FAINT: f64 = 0.05;

/// Whether a set of this size is searched for the directions of its bends.
pub fn is_searched(points: usize, dimension: usize) -> bool {
    (3..=WIDEST).contains(&dimension) && (FEWEST * dimension..PLENTY * dimension).contains(&points)
}

pub struct Attention {
    /// The network's input is a row of middle coordinates times this.
    pub matrix: Mat<f64>,
    /// Functions of that input in which the two sides differ, as columns. Each has the variance 1.
    leads: Vec<Mat<f64>>,
}

impl Attention {
    pub fn even(dimension: usize) -> Self {
        Self { matrix: Mat::identity(dimension, dimension), leads: Vec::new() }
    }

    /// `sides` are the points that the network will learn from.
    pub fn of(sides: [&Distribution; 2], guess: &Guess, architecture: &Architecture) -> Result<Self> {
        let root = guess.inverse_map.map(|value| value.sqrt().recip());
        let middle = Spectrum::of(&(&root * &guess.covariance * &root / guess.middle_variance))?;
        // The network's errors are of one size in all the directions that it sees, and would swamp a narrow one.
        let wide = middle.map(|variance| (variance / NARROW).clamp(0.0, 1.0));
        let leads = match architecture {
            Architecture::Mlp { .. } => search(sides, guess, &middle)?,
            // Its inputs must stay an image.
            Architecture::Convolutional { .. } => Vec::new(),
        };
        let dimension = middle.values.len();
        if leads.is_empty() || 2 * leads.len() > dimension {
            return Ok(Self { matrix: wide, leads });
        }
        // A bend that reads one function of a point also moves another, where the coordinates are correlated.
        let (covariance, mut pooled) =
            (middle.map(|variance| variance), Mat::<f64>::zeros(dimension, dimension));
        for lead in leads.iter().flat_map(|lead| [lead.clone(), &covariance * lead]) {
            pooled += &lead * lead.transpose() / lead.squared_norm_l2();
        }
        let mut focus = Spectrum::of(&pooled)?;
        focus.values.iter_mut().for_each(|share| *share = share.max(0.0).sqrt().clamp(FAINT, 1.0));
        // The inputs get back part of the length that they lost.
        let boost =
            (dimension as f64 / focus.values.iter().map(|share| share * share).sum::<f64>()).powf(0.25);
        let inverse = focus.map(|share| (boost * share).recip());
        Ok(Self {
            matrix: wide * focus.map(|share| boost * share),
            leads: leads.iter().map(|lead| &inverse * lead).collect(),
        })
    }

    /// Has each unit of a perceptron's first layer start by reading one of the leads.
    pub fn aim(&self, device: &Device, architecture: &Architecture, weights: SpanMut) {
        // In standard deviations of a lead: how sharply a unit bends, and the range in which it does.
        const SLOPE: f64 = 2.0;
        const RANGE: f64 = 3.0;
        let Architecture::Mlp { hidden, .. } = architecture else { return };
        let Some(&units) = hidden.first().filter(|_| !self.leads.is_empty()) else { return };
        let (inputs, leads) = (self.matrix.ncols(), self.leads.len());
        let layer = Mat::from_fn(inputs + 1, units, |input, unit| {
            // A lead's units are evenly spread, and face each way in turn.
            let (lead, turn, turns) = (unit % leads, unit / leads, (units - unit % leads).div_ceil(leads));
            let (slope, place) = (
                if turn % 2 == 0 { SLOPE } else { -SLOPE },
                RANGE * ((turn as f64 + 0.5) / turns as f64 - 0.5),
            );
            slope * if input < inputs { self.leads[lead][(input, 0)] } else { -place }
        });
        device.upload(&row_major(&layer), weights);
    }
}

/// Among many directions, a network learns a small set's noise before it finds a bend. So it is told where the bends are.
fn search(sides: [&Distribution; 2], guess: &Guess, middle: &Spectrum) -> Result<Vec<Mat<f64>>> {
    let dimension = middle.values.len();
    let narrow = middle.values.partition_point(|&variance| variance < NARROW);
    let (width, fewest) = (dimension - narrow, Distribution::fewest_points(sides));
    if !fewest.is_some_and(|count| is_searched(count, width)) {
        return Ok(Vec::new());
    }
    let [whitening, colouring] = [-0.5, 0.5].map(|power| {
        Mat::from_fn(dimension, width, |i, j| {
            middle.vectors[(i, narrow + j)] * middle.values[narrow + j].powf(power)
        })
    });
    let [starts, goals] = [(sides[0], -0.5), (sides[1], 0.5)].map(|(side, power)| {
        whitened(side, &(guess.inverse_map.map(|value| value.powf(power)) * &whitening))
    });
    let Some((starts, goals)) = starts?.zip(goals?) else { return Ok(Vec::new()) };
    let found = differing_directions([&starts, &goals], &colouring.transpose().to_owned(), MOST_LEADS);
    tracing::debug!("the two sides differ from the Gaussian map along {} directions", found.len());
    Ok(found.iter().map(|(_, direction)| &whitening * direction).collect())
}

/// A side's points times `matrix`, moved as little as gives them exactly the mean 0 and the covariance I.
fn whitened(side: &Distribution, matrix: &Mat<f64>) -> Result<Option<Mat<f64>>> {
    let (rows, width) = (side.point_count().map_or(SEARCHED, |count| count.min(SEARCHED)), side.dimension());
    let points = Sampler::points(&cpu::open(), side, rows, Key::new(0).purpose("attention"))?.values;
    let mean =
        |j: usize| points[j..].iter().step_by(width).copied().map(f64::from).sum::<f64>() / rows as f64;
    let means = Vec::from_iter((0..width).map(mean));
    let points = Mat::from_fn(rows, width, |i, j| f64::from(points[i * width + j]) - means[j]) * matrix;
    let spread = Spectrum::of(&(points.transpose() * &points / rows as f64))?;
    let is_flat = spread.values[0] <= 1e-6 * spread.values[spread.values.len() - 1];
    Ok((!is_flat).then(|| points * spread.map(|variance| variance.sqrt().recip())))
}
