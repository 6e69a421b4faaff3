//! `solve`.

use super::api::{Api, bind, functions};
use super::epoch;
use super::solution::{Kind, Solution};
use crate::base::Result;
use crate::game::{Game, Motion};
use crate::options::read;
use crate::script::language::fault::Fallible;
use crate::script::run::plan::Work;
use crate::script::run::recorder::Stage;
use crate::script::run::session::Session;
use crate::settings::{FeedbackSettings, Settings, Storage};
use crate::solver::{FeedbackSolver, Solver, pilot};
use crate::store::{SolveInfo, potentials};
use crate::transport;
use rhai::{Dynamic, NativeCallContext};
use std::sync::Arc;

/// What `check` says of a solve, which has these numbers of particles, steps and epochs.
fn describe(
    game: &Game,
    storage: &Storage,
    [particles, steps, epochs]: [usize; 3],
    network: &str,
) -> Result<String> {
    let title = storage.name.as_ref().map_or("solve".to_string(), |name| format!("solve {name}"));
    let mut text = format!(
        "{title}: {particles} particles, {steps} steps, {}, up to {epochs} epochs",
        crate::base::words::counted(game.dimension(), "dimension")
    );
    for (role, couplings) in [("running", &game.running), ("terminal", &game.terminal)] {
        for coupling in couplings {
            text += &format!("\n  {role}: {}: {}", coupling.label(), coupling.describe()?);
        }
    }
    Ok(format!("{text}\n  {network}"))
}

fn solve_for_feedback(
    session: &Arc<Session>,
    game: &Game,
    motion: &Arc<Motion>,
    given: &Dynamic,
) -> Fallible<Solution> {
    let (device, settings) = (&session.device, FeedbackSettings::of_solve(game, motion, given)?);
    let FeedbackSettings { particles, steps, epochs, dimension, controls, ref storage, .. } = settings;
    let architecture = &settings.flow.network.architecture;
    let weights = architecture.costate(dimension)?.weight_count();
    let network = format!(
        "{}\n  feedback policy: affine, with {weights} parameters more if it is curved{}",
        motion.describe(),
        if settings.are_steps_fixed { "" } else { "\n  time grid: refined as far as the game needs" }
    );
    let stage = Stage {
        name: storage.name.as_deref(),
        info: SolveInfo {
            horizon: game.horizon,
            ..SolveInfo::of_flow("feedback", steps, storage, serde_json::json!(settings))
        },
        epochs,
        description: describe(game, storage, [particles, steps, epochs], &network)?,
        work: Work::of_network(settings.network_flops()?, architecture),
        memory: (FeedbackSolver::memory(device, game, motion, &settings)?, "`particles`, `batch` or `steps`"),
    };
    Solution::of(
        session,
        stage,
        storage,
        Kind { particles, dimension, controls: Some(controls) },
        |mut recorder| {
            if let Some(results) = recorder.finished()? {
                return Ok(results);
            }
            potentials::save(&recorder.folder, game)?;
            let mut solver = FeedbackSolver::new(device, game, motion, &settings, recorder.key)?;
            let outcome = recorder.restore(&mut solver).and_then(|()| solver.solve(&mut recorder))?;
            Ok(recorder.end(outcome)?)
        },
    )
}

fn solve(
    session: &Arc<Session>,
    context: &NativeCallContext,
    game: &Dynamic,
    given: &Dynamic,
) -> Fallible<Solution> {
    let game: Game = read::cast(game, "a game, made by `game(#{ … })`,")?;
    if let Some(motion) = &game.motion {
        return solve_for_feedback(session, &game, motion, given);
    }
    let device = &session.device;
    let (game, asked) = Settings::of_solve(&game, given, session.edition())?;
    let name = asked.storage.name.as_deref();
    let fly = || pilot::fly(device, &game, &asked, session.key_of(name));
    let (settings, flown) = match (!session.is_rehearsal()).then(|| session.store().stored_settings(name)) {
        None => (asked.clone(), None),
        Some(Some(stored)) => (pilot::recall(&asked, &stored), None),
        Some(None) => fly().map(|(settings, paths)| (settings, Some(paths)))?,
    };
    let weights = settings.flow.network.architecture.velocity(settings.dimension)?.weight_count();
    let remedy = "`particles` or `steps`, or the networks' sizes (`anderson: 0` also saves about half)";
    let stage = Stage {
        name: settings.storage.name.as_deref(),
        info: SolveInfo {
            horizon: game.horizon,
            ..SolveInfo::of_flow("particles", settings.steps, &settings.storage, serde_json::json!(settings))
        },
        epochs: settings.epochs,
        description: describe(
            &game,
            &settings.storage,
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
        Ok(recorder.end(outcome)?)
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
    let meaning = "A game with noise, dynamics, an effort, a control limit, a discount or a coupling through controls gets a \
                   feedback policy, and has these options instead.";
    api.document(&["solve(game, options)"], meaning).options = FeedbackSettings::specs();
}
