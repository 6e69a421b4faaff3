//! A miniature of the solve, ahead of it, which chooses the options that the script has left open.

use super::judge::divergence;
use super::judge::time_grid::{self, GridError};
use super::miniature::Miniature;
use crate::base::{Error, Result, words};
use crate::device::random::Key;
use crate::device::{Device, Stack};
use crate::ensemble::{Ensemble, Paths};
use crate::game::{Game, Policy};
use crate::settings::Settings;

/// Kinks are rounded over this share of the players' moves.
const SMOOTHING: f64 = 2e-3;
/// Past this many steps, rounding to f32 costs more than the grid gains.
const MOST_STEPS: usize = 1280;
/// Past this many steps the particles become fewer, down to the fewest.
const FULL_UP_TO: usize = 80;
const FEWEST_PARTICLES: usize = 1024;
/// A grid is not refined past this many values in the trajectories, or this many pairs in one update.
const MOST_VALUES: f64 = 2e7;
const MOST_PAIRS: f64 = 1e9;

/// The settings to solve by, and the pilot's own paths if they are a good start: its densities are too coarse for that.
pub fn fly(device: &Device, game: &Game, asked: &Settings, key: Key) -> Result<(Settings, Option<Paths>)> {
    let may_refine = !asked.are_steps_fixed && !game.is_straight();
    let may_smooth = !asked.is_smoothing_fixed && game.couplings().any(|each| each.roughness().has_kinks);
    let mut settings = asked.clone();
    if !asked.has_pilot || !(may_refine || may_smooth) {
        return Ok((settings, None));
    }
    match choose(&Ensemble::new(device)?, game, &mut settings, [may_refine, may_smooth], key.purpose("pilot"))
    {
        // A game that diverges is left to the solve itself, which can say where.
        Err(Error::Failed(_)) => Ok((asked.clone(), None)),
        paths => Ok((
            on_grid(asked, settings.steps, settings.smoothing),
            Some(paths?).filter(|_| !asked.fits_density),
        )),
    }
}

/// What the pilot of an earlier process chose.
pub fn recall(asked: &Settings, stored: &serde_json::Value) -> Settings {
    let steps = stored["steps"]
        .as_u64()
        .filter(|_| !asked.are_steps_fixed)
        .map_or(asked.steps, |steps| steps as usize);
    on_grid(
        asked,
        steps,
        stored["smoothing"].as_f64().filter(|_| !asked.is_smoothing_fixed).unwrap_or(asked.smoothing),
    )
}

/// Moving particles costs most on a much finer grid. So that gets fewer of them, and fewer epochs with more training in
/// each, unless the script says how many.
fn on_grid(asked: &Settings, steps: usize, smoothing: f64) -> Settings {
    let mut settings = Settings { steps, smoothing, ..asked.clone() };
    if !asked.are_particles_fixed && asked.batch == asked.particles && steps > asked.steps {
        let particles = (asked.particles * FULL_UP_TO / steps)
            .clamp(FEWEST_PARTICLES.max(16 * asked.dimension).min(asked.particles), asked.particles);
        (settings.particles, settings.batch, settings.population) = (particles, particles, particles);
    }
    // In few dimensions a fitted density sums over all pairs at each step, which makes any finer grid costly.
    let has_pairs = asked.fits_density && asked.dimension <= 3 && steps > asked.steps;
    if asked.adapts_training
        && !asked.are_epochs_fixed
        && (has_pairs || steps > 2 * FULL_UP_TO.max(asked.steps))
    {
        let affordable = if has_pairs { 0 } else { MOST_STEPS * 3 / 2 / steps };
        settings.epochs = affordable.clamp(asked.epochs / 2, asked.epochs);
        // A wide network's updates cost as much as the particles' do.
        settings.flow.updates *= if asked.dimension <= 8 { 4 } else { 1 };
    }
    settings
}

fn choose(
    ensemble: &Ensemble,
    game: &Game,
    settings: &mut Settings,
    [may_refine, may_smooth]: [bool; 2],
    key: Key,
) -> Result<Paths> {
    let (device, rows, asked) = (&ensemble.device, Miniature::rows(settings), settings.clone());
    let mut rest = Paths::new(device, Stack { slices: 2, rows, width: settings.dimension })?;
    settings.starts(ensemble, &game.initial, rows)?.draw(key, rest.node_mut(0))?;
    game.dynamics(device).roll_out(Policy::Rest, &mut rest);
    let mut pilot = Miniature::new(ensemble, game, settings, rest.cloud(), settings.steps, key)?;
    loop {
        pilot.solve()?;
        // No grid is fine enough for players who run away.
        if !pilot.is_settled {
            divergence::check_population(&mut pilot.particles, game.guess(), "")?;
        }
        if may_smooth && settings.smoothing == 0.0 && !pilot.is_settled {
            let length = SMOOTHING * (2.0 * pilot.costs()?.kinetic).sqrt();
            // Two digits survive being stored.
            settings.smoothing = format!("{length:.1e}").parse().unwrap_or(length);
            tracing::info!(
                "particles cannot settle on the costs' kinks, so these are rounded over {}",
                words::number(settings.smoothing)
            );
            pilot =
                Miniature::new(ensemble, game, settings, pilot.particles.paths.cloud(), settings.steps, key)?;
            pilot.solve()?;
        }
        if !may_refine || !can_afford(game, &on_grid(&asked, 2 * settings.steps, 0.0)) {
            break;
        }
        let error = time_grid::measure(game, &mut pilot, key)?;
        tracing::debug!("the pilot on {} steps: {error:?}", settings.steps);
        if error.share() <= GridError::AIM {
            break;
        }
        settings.steps *= 2;
        pilot = Miniature::new(ensemble, game, settings, pilot.particles.paths.cloud(), settings.steps, key)?;
    }
    if settings.steps > asked.steps {
        tracing::info!(
            "{} steps are too coarse for this game, so the time grid is refined to {}",
            asked.steps,
            settings.steps
        );
    }
    Ok(pilot.particles.paths)
}

fn can_afford(game: &Game, settings: &Settings) -> bool {
    let nodes = settings.particles as f64 * settings.steps as f64;
    let has_pairs = game.running.iter().any(|each| each.formula().is_some_and(|plan| plan.has_pairs()));
    settings.steps <= MOST_STEPS / if settings.fits_density { 8 } else { 1 }
        && nodes * settings.dimension as f64 <= MOST_VALUES
        && (!has_pairs || nodes * settings.particles as f64 <= MOST_PAIRS)
}
