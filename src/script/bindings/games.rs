//! `game`, and couplings evaluated outside any game.

use super::api::{Api, bind, functions};
use super::distributions::distribution;
use super::motion::Moving;
use super::sum::{Coupling, Role};
use crate::base::bad_input;
use crate::feedback::probe;
use crate::game::Game;
use crate::game::formulas::{self, Quantity};
use crate::options::{read, schema};
use crate::script::language::fault::Fallible;
use crate::script::language::habits;
use crate::script::language::table::Table;
use crate::script::run::session::Session;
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

fn game(session: &Session, context: &NativeCallContext, given: &Dynamic) -> Fallible<Game> {
    for key in given.flatten_clone().try_cast::<rhai::Map>().unwrap_or_default().keys() {
        if let Some(reason) = habits::for_game_option(key) {
            return Err(bad_input!("`game` has no option `{key}`: {reason}").into());
        }
    }
    let Statement { initial, running, terminal, moving } = Statement::read("game", given)?;
    let initial = distribution(&initial)?;
    let (dimension, horizon) = (initial.dimension(), moving.horizon);
    let place = |is_feedback: bool| -> Fallible<Game> {
        let role = Role {
            controls: moving.control_count(dimension),
            names: initial.names(),
            horizon,
            is_feedback,
            ..Role::plain(dimension)
        };
        // The plain game is solved over the time from 0 to 1.
        let factor = if is_feedback { 1.0 } else { horizon };
        let along = running.placed(context, Role { factor: factor * factor, ..role })?;
        let at_end = terminal.placed(
            context,
            Role { factor, ending: Some(&initial), is_only_sum: running.is_zero(), ..role },
        )?;
        Ok(Game { horizon, ..Game::new(along, at_end, initial.clone()) })
    };
    let motion = (!moving.is_left_out()).then(|| moving.motion(session, context, dimension)).transpose()?;
    let plain = motion.as_ref().is_none_or(|(_, is_plain)| *is_plain).then(|| place(false)).transpose()?;
    let game = match plain.filter(|plain| !plain.couplings().any(|coupling| coupling.reads_controls())) {
        Some(plain) => plain,
        None => {
            let motion = Arc::new(motion.map_or_else(|| moving.motion(session, context, dimension), Ok)?.0);
            probe(&motion, &initial)?;
            motion
                .warnings
                .iter()
                .filter(|_| session.is_rehearsal())
                .for_each(|warning| tracing::warn!("{}", warning.message));
            Game { motion: Some(motion), ..place(true)? }
        }
    };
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
    let time = arguments.get(3).map_or(Ok(0.0), read::not_negative)?;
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
    Ok(formulas::evaluate(&session.device, &terms, quantity, &at.array, &population.array, time)?.into())
}

pub fn register(api: &mut Api) {
    api.engine.register_type_with_name::<Game>("game");
    functions! { api;
        /// A game in which each player steers dX = dynamics dt + noise dW, and minimises the mean of ∫ effort + running dt +
        /// terminal.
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
