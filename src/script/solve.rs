//! `solve` and its options.

use super::api::{Api, bind};
use super::fault::Fallible;
use super::networks::{self, FLOW_OPTIONS, NETWORK_OPTIONS};
use super::options::{self, OptionSpec, Options, at_least, between, choice, name_of, some};
use super::recorder::Recorder;
use super::session::Session;
use super::solution::Solution;
use super::{steps, value};
use crate::base::{Result, words};
use crate::game::{Estimate, Game};
use crate::solver::{Ending, Quadrature, Saving, Settings, Solver, Start, UpdateRule};
use crate::store::{SolveInfo, potentials};
use crate::transport;
use rhai::{Dynamic, FnPtr, NativeCallContext};
use serde_json::json;
use std::sync::Arc;

const SOLVE_OPTIONS: &[OptionSpec] = &[
    (
        "particles",
        "4096; 2048 with an O(n²) coupling or the classifier; up to 16384 for pure transport",
        "The number of trajectories.",
    ),
    ("steps", "20; with `kl`, 12, or 8 without a running cost", "The number of time intervals."),
    (
        "epochs",
        "8; with `kl`, 50, or one for each 200 points of a smaller set",
        "The most rounds of resampling, moving the particles and matching the flow.",
    ),
    (
        "tolerance",
        "3e-5 of the forces, or what f32 resolves",
        "The residual at which the particles count as converged.",
    ),
    (
        "quadrature",
        "\"trapezoid\"",
        "The rule for the running cost: \"trapezoid\", or the paper's first-order \"left\".",
    ),
    (
        "update",
        "\"proximal\"; with `kl`, \"best_response\", or \"adam\" for the classifier",
        "How particles move: \"proximal\", the paper's \"gradient\", \"adam\", \"fictitious\" or \"best_response\".",
    ),
    (
        "updates",
        "1000; 50 in fictitious play; with `kl`, 32, or in pure transport 128 (256 up to 4 dimensions), and fewer for small sets; 100 for the classifier",
        "The most particle updates in an epoch.",
    ),
    (
        "batch",
        "all; 256 with `kl`; 2048 for the classifier",
        "The particles that move together. A proximal update sweeps through all batches, without Anderson's acceleration.",
    ),
    ("refresh_every", "1; 10 for the classifier", "The batches moved between two estimates of the costs."),
    (
        "rate",
        "adapted; 0.2 / `steps` for \"gradient\"; 0.01 of the spread for \"adam\"",
        "The step size: the proximal α, the paper's β, or Adam's rate.",
    ),
    (
        "seconds",
        "none",
        "Chooses `epochs` to fill this much wall-clock time, so that the run no longer repeats to the bit.",
    ),
    ("anderson", "20; 6 in large runs", "The steps that Anderson's acceleration remembers; 0 for none."),
    ("fictitious_weight", "2", "The p of fictitious play's weights p / (l + p)."),
    (
        "response_steps",
        "8; up to 16 with `kl` in high dimension; 20 in fictitious play",
        "The evaluations of the cost in one best response.",
    ),
    (
        "start",
        "\"gaussian\" with `kl`, else \"rest\"",
        "The first trajectories: at \"rest\", along the \"gaussian\" map, or the paper's flow matching on \"lines\".",
    ),
    ("start_updates", "2000", "The updates of the field in the start on \"lines\"."),
    ("epoch", "Algorithm 1's", "A closure `|e| …` that replaces the body of an epoch."),
];

/// The options of anything that stores a velocity field.
pub const STAGE_OPTIONS: &[OptionSpec] = &[
    ("name", "none", "Stores the solve under `/stages/NAME`. All solves of a script but one need a name."),
    ("flow", "", "The velocity field's options, as a map."),
    ("keep", "all at the end, and about 1 MB an epoch", "How many trajectories are stored."),
    ("save_every", "1", "The epochs between two stored snapshots; 0 for none."),
    ("save_as", "\"f32\"", "How trajectories are stored: \"f32\" or \"f16\"."),
];

const UPDATES: &[(&str, UpdateRule)] = &[
    ("proximal", UpdateRule::Proximal),
    ("gradient", UpdateRule::Gradient),
    ("adam", UpdateRule::Adam),
    ("fictitious", UpdateRule::Fictitious),
    ("best_response", UpdateRule::BestResponse),
];
const QUADRATURES: &[(&str, Quadrature)] =
    &[("trapezoid", Quadrature::Trapezoid), ("left", Quadrature::Left)];
const STARTS: &[(&str, Start)] =
    &[("rest", Start::Rest), ("gaussian", Start::Gaussian), ("lines", Start::Lines)];

pub fn read_saving(given: &Options) -> Result<Saving> {
    let mut saving = Saving::DEFAULT;
    given.set("keep", &mut saving.keep, some(at_least(1)))?;
    given.set("save_every", &mut saving.every, at_least(0))?;
    given.set("save_as", &mut saving.half, choice(&[("f32", false), ("f16", true)]))?;
    Ok(saving)
}

fn read_settings(game: &Game, given: &Options) -> Result<Settings> {
    let mut settings =
        Settings::defaults(game, given.get("particles", at_least(1))?, given.get("update", choice(UPDATES))?);
    given.set("steps", &mut settings.steps, between(1, 100_000))?;
    given.set("epochs", &mut settings.epochs, between(1, 999_999))?;
    given.set("seconds", &mut settings.seconds, some(options::positive))?;
    given.set("tolerance", &mut settings.tolerance, some(options::not_negative))?;
    given.set("quadrature", &mut settings.quadrature, choice(QUADRATURES))?;
    given.set("updates", &mut settings.updates, at_least(1))?;
    given.set("batch", &mut settings.batch, at_least(1))?;
    given.set("refresh_every", &mut settings.refresh_every, at_least(1))?;
    given.set("rate", &mut settings.rate, some(options::positive))?;
    given.set("anderson", &mut settings.anderson, between(0, 32))?;
    given.set("fictitious_weight", &mut settings.fictitious_weight, options::positive)?;
    given.set("response_steps", &mut settings.response_steps, at_least(2))?;
    given.set("start", &mut settings.start, choice(STARTS))?;
    given.set("start_updates", &mut settings.start_updates, at_least(1))?;
    networks::read_flow(&given.nested("flow", &[NETWORK_OPTIONS, FLOW_OPTIONS])?, &mut settings.flow)?;
    settings.saving = read_saving(given)?;
    settings.validate(game)?;
    Ok(settings)
}

fn describe(game: &Game, settings: &Settings) -> serde_json::Value {
    json!({
        "dimension": game.dimension(), "particles": settings.particles, "steps": settings.steps, "epochs": settings.epochs,
        "seconds": settings.seconds, "tolerance": settings.tolerance, "quadrature": name_of(QUADRATURES, settings.quadrature),
        "update": name_of(UPDATES, settings.update), "updates": settings.updates, "batch": settings.batch,
        "refresh_every": settings.refresh_every, "rate": settings.rate, "anderson": settings.anderson,
        "fictitious_weight": settings.fictitious_weight, "response_steps": settings.response_steps,
        "start": name_of(STARTS, settings.start), "start_updates": settings.start_updates,
        "flow": networks::describe_flow(&settings.flow), "kl": game.kl.as_ref().map(networks::describe_kl),
    })
}

/// What `check` says of a solve.
fn plan(game: &Game, settings: &Settings, name: Option<&str>) -> Result<String> {
    let Settings { particles, steps, epochs, .. } = settings;
    let (title, dimension) =
        (name.map_or("solve".to_string(), |name| format!("solve {name}")), game.dimension());
    let mut lines = vec![format!(
        "{title}: {particles} particles, {steps} steps, {dimension} dimensions, up to {epochs} epochs"
    )];
    for (role, terms) in [("running", &game.running), ("terminal", &game.terminal)] {
        let each = terms.iter().map(|term| {
            format!("{role}: {}: {}", term.label, Estimate::describe(&term.plan(dimension, *particles)))
        });
        lines.extend(each);
    }
    if let Some(kl) = &game.kl {
        let weights = kl.settings.network.scalar(dimension)?.weight_count();
        lines.push(format!("terminal: {}: a network of {weights} parameters", kl.label));
    }
    lines.push(format!(
        "velocity field: {} parameters",
        settings.flow.network.velocity(dimension)?.weight_count()
    ));
    Ok(lines.join("\n  "))
}

fn solve(
    session: &Arc<Session>,
    context: &NativeCallContext,
    game: &Dynamic,
    given: &Dynamic,
) -> Fallible<Solution> {
    let game: Game = value::cast(game, "a game, made by `game(#{ … })`,")?;
    let given = Options::new("solve", given, &[SOLVE_OPTIONS, STAGE_OPTIONS])?;
    let (settings, name) = (read_settings(&game, &given)?, given.get("name", value::text)?);
    let body: Option<FnPtr> = given.get("epoch", |body| value::cast(body, "a closure such as `|e| …`"))?;
    let (key, memory) = (session.claim(name.as_deref())?, settings.memory(&game)?);
    let remedy = "`particles` or `steps`, or the networks' sizes (`anderson: 0` also saves about half)";
    session.require_memory(memory, remedy)?;
    let shape = [
        settings.saving.keep.unwrap_or(usize::MAX).min(settings.particles),
        settings.steps + 1,
        game.dimension(),
    ];
    if session.is_rehearsal() {
        session.plan(plan(&game, &settings, name.as_deref())?, memory, settings.network_flops(&game)?);
        body.map_or(Ok(()), |body| steps::rehearse(session, context, &body, &settings, game.dimension()))?;
        return Ok(Solution::new(session, name, shape, None));
    }

    let info = SolveInfo {
        method: "particles".to_string(),
        steps: settings.steps,
        half: settings.saving.half,
        settings: describe(&game, &settings),
    };
    let mut recorder = Recorder::begin(session, name.as_deref(), info, settings.epochs)?;
    // An `epoch` closure may have changed the script's variables, which only its checkpoint can give back.
    if body.is_none()
        && let Some(results) = recorder.finished()?
    {
        return Ok(Solution::new(session, name, shape, Some(results)));
    }
    potentials::save(&recorder.folder(), &game)?;
    let mut solver = Solver::new(&session.device, &game, &settings, key)?;
    let mut outcome = match body {
        Some(body) => steps::solve(session, context, &body, solver, &mut recorder)?,
        None => recorder.restore(&mut solver).and_then(|()| solver.solve(&mut recorder))?,
    };
    if let Some(kl) = &game.kl {
        outcome.certificate.extend(transport::measure(
            &session.device,
            &outcome.field,
            &game.initial,
            &kl.target,
            key,
        )?);
    }
    let number =
        |name: &str| outcome.certificate.iter().find(|(known, _)| known == name).map_or(0.0, |entry| entry.1);
    if number("exploitability") > 0.1 * number("kinetic_cost") + 1e-5 * number("cost").abs() + 1e-9 {
        tracing::warn!(
            "a player can save {} by leaving the learned field, whose kinetic cost is {}; \
             give it more `epochs` or `particles`, and check that the costs are bounded below",
            words::number(number("exploitability")),
            words::number(number("kinetic_cost"))
        );
    }
    if outcome.status == Ending::Finished
        && settings.update == UpdateRule::Proximal
        && settings.tolerance.is_none()
    {
        tracing::warn!(
            "the residual did not reach its tolerance: the costs may have kinks (abs, norm, min, max, select) on which \
             particles sit, or need more `updates`; judge the answer by its exploitability"
        );
    }
    Ok(Solution::new(session, name, shape, Some(recorder.end(outcome)?)))
}

pub fn register(api: &mut Api) {
    api.section = "Solving";
    let entry = api.document(
        &["solve(game)", "solve(game, options)"],
        "Finds the equilibrium, stores it, and returns the solution.",
    );
    entry.options.extend([
        ("", SOLVE_OPTIONS),
        ("", STAGE_OPTIONS),
        ("flow", NETWORK_OPTIONS),
        ("flow", FLOW_OPTIONS),
    ]);
    bind!(api, "solve", |session, context, game: Dynamic| solve(session, &context, &game, &Options::none()));
    bind!(api, "solve", |session, context, game: Dynamic, given: Dynamic| solve(
        session, &context, &game, &given
    ));
}
