//! `game`, and couplings evaluated outside any game.

use super::api::{Api, bind, functions};
use super::distributions::distribution;
use super::sum::Coupling;
use crate::base::bad_input;
use crate::game::Game;
use crate::game::formulas::{self, Quantity};
use crate::options::{read, schema};
use crate::script::language::fault::Fallible;
use crate::script::language::habits;
use crate::script::language::table::Table;
use crate::script::run::session::Session;
use rhai::{Dynamic, NativeCallContext};

schema! {
    struct Statement() {
        /// Where the players start: a distribution, or a solution, for its population at time 1.
        initial: Dynamic = option(read::anything,
            Err(bad_input!("a game needs `initial`, the distribution where the players start"))? => "required");
        /// The coupling that is paid along the way.
        running: Coupling = option(Coupling::of, Coupling::default() => "none");
        /// The coupling that is paid at time 1.
        terminal: Coupling = option(Coupling::of, Coupling::default() => "none");
    }
}

fn game(session: &Session, context: &NativeCallContext, given: &Dynamic) -> Fallible<Game> {
    for key in given.flatten_clone().try_cast::<rhai::Map>().unwrap_or_default().keys() {
        if let Some(reason) = habits::for_game_option(key) {
            return Err(bad_input!("`game` has no option `{key}`: {reason}").into());
        }
    }
    let Statement { initial, running, terminal } = Statement::read("game", given)?;
    let initial = distribution(&initial)?;
    let coordinates = (initial.dimension(), initial.names());
    let (running, terminal) = (
        running.placed(context, coordinates, None, false)?,
        terminal.placed(context, coordinates, Some(&initial), running.is_zero())?,
    );
    let game = Game::new(running, terminal, initial);
    for coupling in game.couplings().filter(|_| session.is_rehearsal()) {
        coupling.warnings().iter().for_each(|warning| tracing::warn!("{}", warning.message));
        if !coupling.roughness().has_jumps && coupling.formula().is_some_and(|plan| plan.is_flat()) {
            tracing::warn!("{} has no slope in x, so it moves no player", coupling.label());
        }
    }
    Ok(game)
}

fn evaluate(
    session: &Session,
    context: &NativeCallContext,
    quantity: Quantity,
    arguments: &[Dynamic],
) -> Fallible<Table> {
    let (coupling, at) = (Coupling::of(&arguments[0])?, Table::points(&arguments[1])?);
    let population = arguments.get(2).map_or(Ok(at.clone()), Table::points)?;
    let time = arguments.get(3).map_or(Ok(0.0), read::time)?;
    let (rows, dimension) = (at.array.rows(), at.array.width());
    if population.array.width() != dimension {
        return Err(bad_input!(
            "the points have {dimension} coordinates, and the population {}",
            population.array.width()
        )
        .into());
    }
    let terms = coupling.placed(context, (dimension, &[]), None, false)?;
    if session.is_rehearsal() {
        return Ok(Table::pending(&quantity.shape(rows, dimension)));
    }
    Ok(formulas::evaluate(&session.device, &terms, quantity, &at.array, &population.array, time)?.into())
}

pub fn register(api: &mut Api) {
    api.engine.register_type_with_name::<Game>("game");
    functions! { api;
        /// A game in which each player minimises ∫ ½|v|² + running dt + terminal, over the time from 0 to 1.
        "game(options)" with Statement
        => (|session, context, given: Dynamic| game(session, &context, &given));
    }

    api.document(
        &["gradient(coupling, at, population)", "value(coupling, at, population)", "gradient(coupling, at, population, t)", "value(coupling, at, population, t)"],
        "A formula coupling's gradients or values at some points, as a table. The time is 0 unless given; with the population left out, the points are their own.",
    );
    for (name, quantity) in [("gradient", Quantity::Gradient), ("value", Quantity::Value)] {
        bind!(api, name, |session, context, coupling: Dynamic, at: Dynamic| {
            evaluate(session, &context, quantity, &[coupling, at])
        });
        bind!(api, name, |session, context, coupling: Dynamic, at: Dynamic, population: Dynamic, [time = 0.0]| {
            evaluate(session, &context, quantity, &[coupling, at, population, time])
        });
    }
}
