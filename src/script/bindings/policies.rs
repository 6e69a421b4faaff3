//! Solving for feedback policies: of one game, or of named populations together.

use super::games::{describe, title};
use super::solution::{Kind, Solution};
use crate::base::square::Pattern;
use crate::base::{Result, bad_input};
use crate::game::Game;
use crate::script::language::fault::Fallible;
use crate::script::run::plan::Work;
use crate::script::run::recorder::Stage;
use crate::script::run::session::Session;
use crate::settings::FeedbackSettings;
use crate::solver::{FeedbackSolver, Problem};
use crate::store::{SolveInfo, potentials};
use rhai::Dynamic;
use std::sync::Arc;

fn description(Problem { game, motion, settings }: &Problem, name: Option<&String>) -> Result<String> {
    let network = format!(
        "{}\n  feedback policy: affine, with {} parameters more if it is curved{}",
        motion.describe(),
        settings.model()?.weight_count(),
        if settings.are_steps_fixed { "" } else { "\n  time grid: refined as far as the game needs" }
    );
    let title = [title(&settings.storage), name.map_or(String::new(), |name| format!(", population {name}"))]
        .concat();
    describe(game, &title, [settings.particles, settings.steps, settings.epochs], &network)
}

fn info(Problem { game, settings, .. }: &Problem) -> SolveInfo {
    let info = SolveInfo::of_flow(
        "feedback",
        settings.steps,
        game.initial.names(),
        &settings.storage,
        serde_json::json!(settings),
    );
    SolveInfo { horizon: game.horizon, ..info }
}

/// A game that is solved alone has no name.
pub fn solve(
    session: &Arc<Session>,
    games: Vec<Game>,
    names: &[String],
    given: &Dynamic,
) -> Fallible<Vec<Solution>> {
    let problem = |game: Game| {
        let motion = game.motion.clone().ok_or_else(|| bad_input!("this game has no feedback policy"))?;
        Ok(Problem {
            settings: FeedbackSettings::of_solve(&game, &motion, given, session.edition())?,
            motion,
            game,
        })
    };
    let problems = games.into_iter().map(problem).collect::<Result<Vec<_>>>()?;
    let (device, first, all) =
        (&session.device, &problems[0].settings, || problems.iter().map(|problem| &problem.settings));
    let descriptions =
        problems.iter().enumerate().map(|(place, problem)| description(problem, names.get(place)));
    let remedy = match all().any(|settings| settings.slopes == Pattern::Full && settings.dimension > 100) {
        true => "`particles`, `batch` or `steps`, or set `slopes: \"diagonal\"`",
        false => "`particles`, `batch` or `steps`",
    };
    let stage = Stage {
        name: first.storage.name.as_deref(),
        info: match names {
            [] => info(&problems[0]),
            _ => SolveInfo::of_populations(
                first.epochs,
                names.iter().cloned().zip(problems.iter().map(info)).collect(),
            ),
        },
        epochs: first.epochs,
        description: descriptions.collect::<Result<Vec<_>>>()?.join("\n"),
        work: Work::of_network(
            all().map(FeedbackSettings::network_flops).sum::<Result<_>>()?,
            &first.flow.network.architecture,
        ),
        memory: (FeedbackSolver::memory(device, &problems)?, remedy),
    };
    let kind = |settings: &FeedbackSettings| Kind {
        particles: settings.particles,
        dimension: settings.dimension,
        controls: Some(settings.controls),
    };
    Solution::of_each(session, stage, &first.storage, &Vec::from_iter(all().map(kind)), |mut recorder| {
        if let Some(results) = recorder.finished()? {
            return Ok(results);
        }
        let mut solver = FeedbackSolver::new(device, &problems, recorder.key)?;
        recorder.restore(&mut solver)?;
        for ((folder, _), problem) in session.store().parts().into_iter().zip(&problems) {
            potentials::save(&folder, &problem.game)?;
        }
        let outcomes = solver.solve(&mut recorder)?;
        Ok(recorder.end(outcomes)?)
    })
}
