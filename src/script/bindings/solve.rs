//! `solve`.

use super::api::{Api, bind, functions};
use super::epoch;
use super::solution::Solution;
use crate::base::Result;
use crate::game::Game;
use crate::options::read;
use crate::script::language::fault::Fallible;
use crate::script::run::plan::Work;
use crate::script::run::recorder::Stage;
use crate::script::run::session::Session;
use crate::settings::Settings;
use crate::solver::{Solver, pilot};
use crate::store::{SolveInfo, potentials};
use crate::transport;
use rhai::{Dynamic, NativeCallContext};
use std::sync::Arc;

/// What `check` says of a solve.
fn describe(game: &Game, settings: &Settings) -> Result<String> {
    let Settings { particles, steps, epochs, dimension, .. } = *settings;
    let title = settings.storage.name.as_ref().map_or("solve".to_string(), |name| format!("solve {name}"));
    let mut text = format!(
        "{title}: {particles} particles, {steps} steps, {dimension} dimensions, up to {epochs} epochs"
    );
    for (role, couplings) in [("running", &game.running), ("terminal", &game.terminal)] {
        for coupling in couplings {
            text += &format!("\n  {role}: {}: {}", coupling.label(), coupling.describe()?);
        }
    }
    let weights = settings.flow.network.architecture.velocity(dimension)?.weight_count();
    Ok(format!("{text}\n  velocity field: {weights} parameters"))
}

fn solve(
    session: &Arc<Session>,
    context: &NativeCallContext,
    game: &Dynamic,
    given: &Dynamic,
) -> Fallible<Solution> {
    let game: Game = read::cast(game, "a game, made by `game(#{ … })`,")?;
    let device = &session.device;
    let (game, asked) = Settings::of_solve(&game, given, session.edition())?;
    let name = asked.storage.name.as_deref();
    let fly = || pilot::fly(device, &game, &asked, session.key_of(name));
    let (settings, flown) = match (!session.is_rehearsal()).then(|| session.store().stored_settings(name)) {
        None => (asked.clone(), None),
        Some(Some(stored)) => (pilot::recall(&asked, &stored), None),
        Some(None) => fly().map(|(settings, paths)| (settings, Some(paths)))?,
    };
    let remedy = "`particles` or `steps`, or the networks' sizes (`anderson: 0` also saves about half)";
    let stage = Stage {
        name: settings.storage.name.as_deref(),
        info: SolveInfo::of_flow("particles", settings.steps, &settings.storage, serde_json::json!(settings)),
        epochs: settings.epochs,
        description: describe(&game, &settings)?,
        work: Work::of_network(settings.network_flops(&game)?, &settings.flow.network.architecture),
        memory: (Solver::memory(device, &game, &settings)?, remedy),
    };
    session.plan_checkpoint(stage.memory.0, |device| {
        Solver::new(device, &game, &settings, session.key_of(name))
    })?;
    let sizes = [settings.particles, settings.dimension];
    let solution = Solution::of(session, stage, &settings.storage, sizes, |mut recorder| {
        // An `epoch` closure may have changed the script's variables, which only its checkpoint can give back.
        if settings.epoch.is_none()
            && let Some(results) = recorder.finished()?
        {
            return Ok(results);
        }
        potentials::save(&recorder.folder, &game)?;
        let mut solver = Solver::new(device, &game, &settings, recorder.key)?;
        // A process that goes on from before the first checkpoint needs the pilot's paths again.
        let flown = if flown.is_none() && !recorder.has_checkpoint() { Some(fly()?.1) } else { flown };
        solver.pilot = flown.flatten();
        let mut outcome = match &settings.epoch {
            Some(body) => epoch::solve(session, context, body, solver, &mut recorder)?,
            None => recorder.restore(&mut solver).and_then(|()| solver.solve(&mut recorder))?,
        };
        if let Some(target) = game.target() {
            transport::measure(device, &mut outcome, &game.initial, target, recorder.key)?;
        }
        Ok(recorder.end(outcome)?)
    })?;
    if let Some(body) = settings.epoch.as_ref().filter(|_| session.is_rehearsal()) {
        // With steps that do nothing, to find the closure's faults before any work.
        epoch::EpochSteps::new(None, &settings).call(session, context, body)?;
    }
    Ok(solution)
}

pub fn register(api: &mut Api) {
    api.section = "Solving";
    functions! { api;
        /// Finds the equilibrium, stores it, and returns the solution.
        "solve(game)", "solve(game, options)" with Settings
        => (|session, context, game: Dynamic, [given]| solve(session, &context, &game, &given));
    }
}
