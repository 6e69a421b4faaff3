//! `solve`.

use super::api::{Api, bind, functions};
use super::solution::{Kind, Solution};
use super::{epoch, games, policies};
use crate::game::Game;
use crate::script::language::fault::Fallible;
use crate::script::run::plan::Work;
use crate::script::run::recorder::Stage;
use crate::script::run::session::Session;
use crate::settings::{FeedbackSettings, Settings};
use crate::solver::{Solver, pilot};
use crate::store::{SolveInfo, potentials};
use crate::transport;
use rhai::{Dynamic, NativeCallContext};
use std::sync::Arc;

fn solve(
    session: &Arc<Session>,
    context: &NativeCallContext,
    games: &Dynamic,
    given: &Dynamic,
) -> Fallible<Dynamic> {
    if let Some(named) = games.flatten_clone().try_cast::<rhai::Map>() {
        let (names, games) = games::together(session, context, &named)?;
        let solutions = policies::solve(session, games, &names, given)?;
        return Ok(Dynamic::from_map(
            named.into_keys().zip(solutions.into_iter().map(Dynamic::from)).collect(),
        ));
    }
    Ok(Dynamic::from(match games::alone(session, context, games)? {
        game if game.motion.is_some() => policies::solve(session, vec![game], &[], given)?.swap_remove(0),
        game => move_particles(session, context, &game, given)?,
    }))
}

fn move_particles(
    session: &Arc<Session>,
    context: &NativeCallContext,
    game: &Game,
    given: &Dynamic,
) -> Fallible<Solution> {
    let device = &session.device;
    let (game, asked) = Settings::of_solve(game, given, session.edition())?;
    let name = asked.storage.name.as_deref();
    let fly = || pilot::fly(device, &game, &asked, session.key_of(name));
    let (settings, flown) = match (!session.is_rehearsal()).then(|| session.store().stored_settings(name)) {
        None => (asked.clone(), None),
        Some(Some(stored)) => (pilot::recall(&asked, &stored), None),
        Some(None) => fly().map(|(settings, paths)| (settings, Some(paths)))?,
    };
    let weights = settings.flow.network.architecture.velocity(settings.dimension)?.weight_count();
    let remedy = "`particles` or `steps`, or the networks' sizes (`anderson: 0` also saves some)";
    let stage = Stage {
        name: settings.storage.name.as_deref(),
        info: SolveInfo {
            horizon: game.horizon,
            ..SolveInfo::of_flow(
                "particles",
                settings.steps,
                game.initial.names(),
                &settings.storage,
                serde_json::json!(settings),
            )
        },
        epochs: settings.epochs,
        description: games::describe(
            &game,
            &games::title(&settings.storage),
            [settings.particles, settings.steps, settings.epochs],
            &format!("velocity field: {weights} parameters"),
        )?,
        work: Work::of_network(settings.network_flops(&game)?, &settings.flow.network.architecture),
        memory: (Solver::memory(device, &game, &settings)?, remedy),
    };
    session.plan_checkpoint(stage.memory.0, |device| {
        Solver::new(device, &game, &settings, session.key_of(name))
    })?;
    let kind = Kind { particles: settings.particles, dimension: settings.dimension, controls: None };
    let solution = Solution::of(session, stage, &settings.storage, kind, |mut recorder| {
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
            Some(body) => epoch::solve(session, context, body, (solver, game.horizon), &mut recorder)?,
            None => recorder.restore(&mut solver).and_then(|()| { solver }.solve(&mut recorder))?,
        };
        if let Some(target) = game.target() {
            transport::measure(device, &mut outcome, &game.initial, target, recorder.key)?;
        }
        Ok(recorder.end(vec![outcome])?)
    })?;
    if let Some(body) = settings.epoch.as_ref().filter(|_| session.is_rehearsal()) {
        // With steps that do nothing, to find the closure's faults before any work.
        epoch::EpochSteps::new(None, &settings, game.horizon).call(session, context, body)?;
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
    let meaning = "A game with noise, dynamics, an effort, a control limit, a discount, a domain or a coupling through controls \
                   gets a feedback policy, and has these options instead.";
    api.document(&["solve(game, options)"], meaning).options = FeedbackSettings::specs();
    api.document(
        &["solve(#{ name: game, … })", "solve(#{ name: game, … }, options)"],
        "Solves several populations together, with a feedback policy for each, and returns a map of their solutions.",
    );
}
