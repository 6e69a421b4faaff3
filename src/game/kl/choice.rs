//! Which estimator a `kl` gets, where the script does not say.

use super::bridge::Bridge;
use super::split::{Split, bumps_of, divergence};
use super::trained::Trained;
use super::{KlSettings, settings::Estimator};
use crate::base::linalg::{Spectrum, log_mean_exp};
use crate::base::{Result, bad_input, warning};
use crate::device::cpu;
use crate::device::random::Key;
use crate::game::density::{Bump, Mixture};
use crate::game::{Coupling, Distribution, Guess, Sampler};
use crate::options::Edition;
use std::sync::Arc;

/// The split serves up to this weight, in units of the target's narrowest variance.
const MOST_STIFFNESS: f64 = 10.0;
/// With fewer of the target's points than this among the population, the dual form has too little to learn from.
const LEAST_REACHING: f64 = 100.0;
/// The points to which a mixture is fitted, for a target that has no smooth density.
const FITTED_POINTS: usize = 8192;

/// Where in a game a `kl` stands.
pub struct Setting<'a> {
    pub label: &'a str,
    pub weight: f64,
    /// The game's initial distribution, if this is its terminal cost and it has no other `kl` there.
    pub alone_from: Option<&'a Distribution>,
    pub is_only_cost: bool,
    pub edition: Edition,
    /// The horizon, where the players follow a feedback policy.
    pub feedback: Option<f64>,
}

/// The settings are those that the script leaves open, and those for a solve that needs a classifier in rounds.
pub fn coupling(
    setting: Setting,
    target: &Distribution,
    [settings, for_rounds]: &[KlSettings; 2],
) -> Result<Arc<dyn Coupling>> {
    let Setting { label, weight, alone_from, is_only_cost, edition, feedback } = setting;
    alone_from
        .map_or(Ok(()), |initial| initial.check_transport(target))
        .map_err(|error| error.within(label))?;
    if weight < 0.0 {
        return Err(bad_input!("{label} has the weight {weight}, and must have a positive one"));
    }
    let (is_current, bumps) = (edition.default(2, false, true), bumps_of(target, 1.0));
    let train = |settings: &KlSettings| {
        alone_from
            .map(|initial| {
                Trained::new(label, weight, [initial, target], settings.clone(), is_only_cost, edition)
            })
            .transpose()
    };
    let mut trained = train(settings)?;
    if let Some(trained) = trained.as_mut().filter(|_| for_rounds.in_rounds != settings.in_rounds) {
        trained.in_rounds = train(for_rounds)?.map(|other| Arc::new(other) as _);
    }
    // At transport's weights the population ends on the target, whatever Gaussians say of small or flat sets.
    let (notes, target, alone_from) = (target.warnings(), &target.tame(), alone_from.map(Distribution::tame));
    let alone_from = alone_from.as_ref();
    let is_soft = |initial: &&Distribution| {
        settings.is_open && is_current && weight < MOST_STIFFNESS * initial.separation(target)
    };
    let guess = trained.as_ref().and_then(Trained::guess);
    let reaching =
        alone_from.filter(is_soft).zip(guess).map(|(initial, guess)| reaching(initial, target, guess));
    let reaching = reaching.transpose()?.flatten().filter(|count| *count < LEAST_REACHING);
    let is_light = || -> Result<bool> {
        let narrowest = bumps.iter().flatten().map(|bump| Ok(Spectrum::of(&bump.covariance)?.values[0]));
        let narrowest = narrowest.collect::<Result<Vec<f64>>>()?.into_iter().reduce(f64::min);
        Ok(narrowest.is_some_and(|variance| weight <= MOST_STIFFNESS * variance))
    };
    // Nothing then bends the population, and the split is exact.
    let stays_gaussian = is_only_cost
        && feedback.is_none()
        && target.is_gaussian()
        && alone_from.filter(is_soft).is_some_and(Distribution::is_gaussian);
    let wants_split = settings.estimator == Estimator::Density
        || settings.is_open && is_current && (reaching.is_some() || stays_gaussian || is_light()?);
    let trained = match trained {
        Some(trained) if !wants_split && let Some((initial, horizon)) = alone_from.zip(feedback) => {
            return Ok(Arc::new(Bridge::new(
                label,
                weight,
                [initial, target],
                horizon,
                settings,
                trained.warnings(),
            )?));
        }
        Some(trained) if !wants_split => return Ok(Arc::new(trained)),
        None if !settings.is_open && !wants_split => {
            return Err(bad_input!(
                "{label}: a network can only learn a game's one terminal `kl`; leave out its options to have the density fitted"
            ));
        }
        trained => trained.map(|trained| Arc::new(trained) as _),
    };

    let is_exact = bumps.is_some();
    let mut fitted = divergence(label, weight, &bumps.map_or_else(|| fitted_bumps(target), Ok)?);
    fitted.warnings.extend(trained.as_ref().map_or(notes, |trained: &Arc<dyn Coupling>| trained.warnings()));
    if let Some(count) = reaching {
        fitted.warnings.push(warning!(
            "effective_sample_size",
            "only about {count:.0} points of the target of {label} lie among the population, so its density there is \
             extrapolated from fitted Gaussians; raise the weight, or give more points or a built-in distribution"
        ));
    } else if !is_exact && (target.point_count().is_none() || target.dimension() > 3) {
        fitted.warnings.push(warning!(
            "approximate_target",
            "{label} needs its target's density, so a mixture of Gaussians was fitted to that, which blurs edges and fine \
             structure; give the target as a `mixture` of `gaussian`s that you trust"
        ));
    }
    Ok(Arc::new(Split {
        fitted,
        trained,
        settings: serde_json::json!({ "estimator": Estimator::Density, "weight": weight }),
    }))
}

fn fitted_bumps(target: &Distribution) -> Result<Vec<Bump>> {
    let count = match target {
        Distribution::Samples(samples) if samples.set.masses.is_none() => {
            samples.set.points.rows().min(FITTED_POINTS)
        }
        _ => FITTED_POINTS,
    };
    let points = Sampler::points(&cpu::open(), target, count, Key::new(0))?;
    Ok(Mixture::fit(&points.values, points.width(), None, 2e-3).0)
}

/// The effective number of a target's points among the guessed population, if that is a small share of them.
fn reaching(initial: &Distribution, target: &Distribution, guess: &Guess) -> Result<Option<f64>> {
    let Distribution::Samples(samples) = target else { return Ok(None) };
    let (map, (mean, covariance)) = (guess.inverse_map.map(f64::recip), target.mean_and_covariance());
    let population = Bump::new(1.0, guess.end.clone(), &map * initial.mean_and_covariance().1 * &map);
    let (fitted, rows) = (Bump::new(1.0, mean, covariance), samples.set.points.rows());
    let log_ratio = |row: usize| {
        let point = samples.set.points.row(row);
        population.log_density(point) - fitted.log_density(point) + samples.set.mass(row).ln()
    };
    let logs: Vec<f64> = (0..rows).step_by(rows.div_ceil(FITTED_POINTS)).map(log_ratio).collect();
    let share = (2.0 * (log_mean_exp(&logs, 1.0) - log_mean_exp(&logs, 0.5))).exp();
    Ok((share * (rows as f64) < 0.2 * samples.set.effective_count()).then_some(share * rows as f64))
}
