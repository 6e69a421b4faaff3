//! How much a map owes to the chance of which points were drawn.

use crate::base::linalg::{Mat, trace};
use crate::base::{Result, Warning, warning, words};
use crate::game::{Distribution, kl};
use crate::options::Edition;

/// Points are few if the map is this uncertain, in percent, or if there are fewer than this for each dimension.
const MOST: f64 = 1.0;
const FEW: usize = 20;

/// The L2-UVP that chance alone gives even the Gaussian map, where a side is a finite set; and a warning if that is much.
///
/// The maps of two halves differ by four times the squared error that the map of all the points has.
pub fn check(sides: &[Distribution; 2]) -> Result<(Option<f64>, Option<Warning>)> {
    let Some(points) = Distribution::fewest_points(sides) else {
        return Ok((None, None));
    };
    let ((mean, covariance), size) = (sides[0].fitted_gaussian()?, sides[0].dimension());
    let (weight, turns) =
        (1e6 * sides[0].separation(&sides[1]), (200_000 / (points * size).max(1)).clamp(1, 16));
    let mut squares = 0.0;
    for turn in 0..turns {
        let halves = |side: &Distribution| match side {
            Distribution::Samples(samples) => Ok(samples.halves(turn)?.map(Distribution::Samples)),
            _ => Result::<_>::Ok([side.clone(), side.clone()]),
        };
        let (sources, targets) = (halves(&sides[0])?, halves(&sides[1])?);
        let map = |half: usize| -> Result<[Mat<f64>; 2]> {
            let guess = kl::gaussian_map(&sources[half], &targets[half], weight, Edition::LATEST)?;
            let matrix = guess.inverse_map.map(f64::recip);
            let centre = Mat::from_fn(size, 1, |i, _| guess.end[i])
                + &matrix * Mat::from_fn(size, 1, |i, _| mean[i] - guess.start[i]);
            Ok([matrix, centre])
        };
        let ([first, here], [second, there]) = (map(0)?, map(1)?);
        let slopes = first - second;
        squares += trace(&(&slopes * &covariance * &slopes)) + (here - there).squared_norm_l2();
    }
    let error = squares / (4 * turns) as f64;
    let share = 100.0 * error / trace(&sides[1].fitted_gaussian()?.1);
    let has_masses =
        |side: &Distribution| matches!(side, Distribution::Samples(samples) if samples.set.masses.is_some());
    let counted = if sides.iter().any(has_masses) { ", counted by their masses," } else { "" };
    let few = warning!(
        "few_points",
        "{points} points{counted} are few in {size} dimensions: by chance alone, a mapped point is typically off by at least {}, which \
         is an L2-UVP of {share:.1}%; give more points, or fewer columns",
        words::number(error.sqrt())
    );
    Ok((Some(share), (share > MOST || points < FEW * size).then_some(few)))
}
