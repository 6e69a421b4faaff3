//! `game`, and couplings evaluated outside any game.

use super::api::{Api, bind, functions};
use super::distributions::distribution;
use super::motion::Moving;
use super::sum::{Coupling, Role};
use crate::base::{Result, bad_input};
use crate::feedback::probe;
use crate::game::formulas::{self, Evaluation, Quantity};
use crate::game::{self, Distribution, Habitat};
use crate::options::{Given, read, schema};
use crate::script::language::closure::frozen;
use crate::script::language::fault::Fallible;
use crate::script::language::habits;
use crate::script::language::table::Table;
use crate::script::language::trace::Society;
use crate::script::run::session::Session;
use crate::settings::Storage;
use crate::store::check_name;
use rhai::{Dynamic, NativeCallContext};
use std::sync::Arc;

schema! {
    struct Statement() {
        /// Where the players start: a distribution, or a solution, for its population at the end.
        initial: Dynamic = option(read::anything,
            Err(bad_input!("a game needs `initial`, the distribution where the players start"))? => "required");
        /// The coupling that is paid along the way.
        running: Coupling = option(Coupling::of, Coupling::default() => "none");
        /// The coupling that is paid at the end.
        terminal: Coupling = option(Coupling::of, Coupling::default() => "none");
        moving: Moving = group();
    }
}

/// What `game` returns. One that names other populations can only be traced when they are solved together.
#[derive(Clone)]
struct Game {
    given: Dynamic,
    alone: Option<game::Game>,
}

fn state(session: &Session, context: &NativeCallContext, given: &Dynamic) -> Fallible<Game> {
    for key in given.flatten_clone().try_cast::<rhai::Map>().unwrap_or_default().keys() {
        if let Some(reason) = habits::for_game_option(key) {
            return Err(bad_input!("`game` has no option `{key}`: {reason}").into());
        }
    }
    session.state().wants_populations = false;
    let alone = match trace(session, context, given, None) {
        Err(_) if session.state().wants_populations => None,
        game => Some(game?),
    };
    alone.iter().for_each(|game| remark_on(session, game));
    Ok(Game { given: frozen(given), alone })
}

/// `company` holds all populations, and where each starts.
fn trace(
    session: &Session,
    context: &NativeCallContext,
    given: &Dynamic,
    company: Option<(&Society, &[Distribution])>,
) -> Fallible<game::Game> {
    let Statement { initial, running, terminal, moving } = Statement::read("game", given)?;
    let (initial, (society, starts)) = (distribution(&initial)?, company.unzip());
    let (dimension, horizon, domain) =
        (initial.dimension(), moving.horizon, moving.domain(initial.dimension())?);
    let place = |is_feedback: bool| -> Fallible<game::Game> {
        let role = Role {
            controls: moving.control_count(dimension),
            names: initial.names(),
            horizon,
            is_feedback,
            domain: &domain,
            society,
            is_social: moving.is_social(),
            ..Role::plain(dimension)
        };
        // The plain game is solved over the time from 0 to 1.
        let factor = if is_feedback { 1.0 } else { horizon };
        let along = running.placed(context, Role { factor: factor * factor, ..role })?;
        let at_end = terminal.placed(
            context,
            Role { factor, ending: Some(&initial), is_only_sum: running.is_zero(), ..role },
        )?;
        Ok(game::Game { horizon, ..game::Game::new(along, at_end, initial.clone()) })
    };
    let trace_motion = || moving.motion(session, context, dimension, society);
    let motion = (!moving.is_left_out() || society.is_some()).then(trace_motion).transpose()?;
    let is_plain = society.is_none() && motion.as_ref().is_none_or(|(_, is_plain)| *is_plain);
    let plain = is_plain.then(|| place(false)).transpose()?;
    if let Some(plain) = plain.filter(|plain| !plain.couplings().any(|coupling| coupling.reads_controls())) {
        return Ok(plain);
    }
    let motion = Arc::new(motion.map_or_else(trace_motion, Ok)?.0);
    probe(&motion, &initial, starts.unwrap_or_default())?;
    Ok(game::Game { motion: Some(motion), ..place(true)? })
}

/// Says in a rehearsal what can be doubted before any work.
fn remark_on(session: &Session, game: &game::Game) {
    if !session.is_rehearsal() {
        return;
    }
    game.motion
        .iter()
        .flat_map(|motion| &motion.warnings)
        .for_each(|warning| tracing::warn!("{}", warning.message));
    let has_tolls = game.couplings().any(|coupling| coupling.is_toll());
    for coupling in game.couplings() {
        coupling.warnings().iter().for_each(|warning| tracing::warn!("{}", warning.message));
        if !has_tolls
            && !coupling.roughness().has_jumps
            && coupling.formula().is_some_and(|plan| plan.is_flat())
        {
            tracing::warn!("{} has no slope in x, so it moves no player", coupling.label());
        }
    }
}

pub fn alone(session: &Session, context: &NativeCallContext, given: &Dynamic) -> Fallible<game::Game> {
    let Game { given, alone } = read::cast(given, "a game, made by `game(#{ … })`,")?;
    alone.map_or_else(|| trace(session, context, &given, None), Ok)
}

/// The names and the games of populations that are solved together.
pub fn together(
    session: &Session,
    context: &NativeCallContext,
    named: &rhai::Map,
) -> Fallible<(Vec<String>, Vec<game::Game>)> {
    if named.is_empty() || named.get("initial").is_some_and(|given| !given.flatten_clone().is::<Game>()) {
        return Err(bad_input!("a game, made by `game(#{{ … }})`, is needed; or a map of named games, as in `#{{ prey: game(…), hunters: game(…) }}`").into());
    }
    let (mut games, mut habitats, mut starts, mut horizons) =
        (Vec::new(), Vec::<Habitat>::new(), Vec::new(), Vec::new());
    for (name, given) in named {
        check_name("a population", name)?;
        // Some file systems do not tell letter cases apart.
        if let Some(known) = habitats.iter().find(|known| known.name.to_lowercase() == name.to_lowercase()) {
            return Err(bad_input!(
                "the populations `{}` and `{name}` differ only in letter case; rename one",
                known.name
            )
            .into());
        }
        let game: Game = read::cast(given, "a game, made by `game(#{ … })`,")
            .map_err(|error| error.within(format!("population `{name}`")))?;
        let Statement { initial, moving, .. } = Statement::read("game", &game.given)?;
        let dimension = starts.push_mut(distribution(&initial)?).dimension();
        habitats.push(Habitat {
            name: name.to_string(),
            dimension,
            controls: moving.control_count(dimension),
            domain: moving.domain(dimension)?,
        });
        if *horizons.push_mut(moving.horizon) != horizons[0] {
            return Err(bad_input!(
                "`{}` has the horizon {}, and `{name}` has {}; give all populations the same `horizon`",
                habitats[0].name,
                horizons[0],
                moving.horizon
            )
            .into());
        }
        games.push(game);
    }
    let traced = |(place, Game { given, alone }): (usize, &Game)| {
        let society = Society { habitats: habitats.clone(), place };
        let game = trace(session, context, given, Some((&society, &starts)));
        let game = game.map_err(|fault| fault.within(&format!("population `{}`", habitats[place].name)))?;
        if alone.is_none() {
            remark_on(session, &game);
        }
        Ok(game)
    };
    let games = games.iter().enumerate().map(traced).collect::<Fallible<_>>()?;
    Ok((habitats.into_iter().map(|habitat| habitat.name).collect(), games))
}

pub fn title(storage: &Storage) -> String {
    storage.name.as_ref().map_or("solve".to_string(), |name| format!("solve {name}"))
}

/// What `check` says of a solve, which has these numbers of particles, steps and epochs.
pub fn describe(
    game: &game::Game,
    title: &str,
    [particles, steps, epochs]: [usize; 3],
    network: &str,
) -> Result<String> {
    let mut text = format!(
        "{title}: {particles} particles, {steps} steps, {}, up to {epochs} epochs",
        crate::base::words::counted(game.dimension(), "dimension")
    );
    for (role, couplings) in [("running", &game.running), ("terminal", &game.terminal)] {
        for coupling in couplings {
            text += &format!("\n  {role}: {}: {}", coupling.label(), coupling.describe()?);
        }
    }
    if game.sums_over_pairs() {
        text += "\n  a tree sums the pairs of a large crowd in linear time, if the kernel reads up to three coordinates";
    }
    Ok(format!("{text}\n  {network}"))
}

fn evaluate(
    session: &Session,
    context: &NativeCallContext,
    quantity: Quantity,
    arguments: &[Dynamic],
) -> Fallible<Table> {
    let (coupling, at) = (Coupling::of(&arguments[0])?, Table::points(&arguments[1])?);
    let population = arguments.get(2).map_or(Ok(at.clone()), Table::points)?;
    let read = |given| Evaluation::read("`gradient` or `value`", given, session.edition());
    let evaluation = match arguments.get(3) {
        Some(options) if options.is_map() => read(options)?,
        time => Evaluation { time: time.map_or(Ok(0.0), read::not_negative)?, ..read(&Given::none())? },
    };
    let (rows, dimension) = (at.array.rows(), at.array.width());
    if population.array.width() != dimension {
        return Err(bad_input!(
            "the points have {dimension} coordinates, and the population {}",
            population.array.width()
        )
        .into());
    }
    let terms = coupling.placed(context, Role::plain(dimension))?;
    if session.is_rehearsal() {
        return Ok(Table::pending(&quantity.shape(rows, dimension)));
    }
    Ok(formulas::evaluate(&session.device, &terms, quantity, &at.array, &population.array, &evaluation)?
        .into())
}

pub fn register(api: &mut Api) {
    api.engine.register_type_with_name::<Game>("game");
    functions! { api;
        /// A game in which each player steers dX = dynamics dt + noise dW, and minimises the mean of ∫ effort + running dt +
        /// terminal.
        "game(options)" with Statement
        => (|session, context, given: Dynamic| state(session, &context, &given));
    }

    api.document(
        &["gradient(coupling, at, population)", "value(coupling, at, population)", "gradient(coupling, at, population, t)", "value(coupling, at, population, t)",
            "gradient(coupling, at, population, options)", "value(coupling, at, population, options)"],
        "A formula coupling's gradients or values at some points, as a table. The time is 0 unless given; with the population left out, the points are their own.",
    ).options = Evaluation::specs();
    for (name, quantity) in [("gradient", Quantity::Gradient), ("value", Quantity::Value)] {
        bind!(api, name, |session, context, coupling: Dynamic, at: Dynamic| {
            evaluate(session, &context, quantity, &[coupling, at])
        });
        bind!(api, name, |session, context, coupling: Dynamic, at: Dynamic, population: Dynamic, [time = 0.0]| {
            evaluate(session, &context, quantity, &[coupling, at, population, time])
        });
    }
}
