//! Couplings and games, as scripts write them. A closure is traced once the game gives it a dimension.

use super::api::{Api, bind};
use super::arrays::Table;
use super::distributions::distribution;
use super::fault::{Fallible, Fault};
use super::habits;
use super::networks::{self, KL_OPTIONS, NETWORK_OPTIONS};
use super::options::{self, OptionSpec, Options};
use super::session::Session;
use super::value::{self, Trace, Value};
use crate::base::{Result, bad_input};
use crate::formula::{Id, Node, Source, TIME};
use crate::game::{self, Distribution, Form, Game, Quantity, Term, kl};
use rhai::{Dynamic, FnPtr, NativeCallContext};
use std::sync::Arc;

/// A weighted sum of costs.
#[derive(Clone)]
pub struct Coupling(Vec<Part>);

#[derive(Clone)]
struct Part {
    label: String,
    weight: f64,
    kind: Kind,
}

#[derive(Clone)]
enum Kind {
    Potential(Closure),
    Kernel(Closure),
    Moments { features: Closure, cost: Closure },
    Density { cost: Closure, bandwidth: Option<f64> },
    Kl(Box<(Distribution, kl::Settings)>),
}

#[derive(Clone)]
struct Closure {
    function: FnPtr,
    takes_time: bool,
}

const GAME_OPTIONS: &[OptionSpec] = &[
    (
        "initial",
        "required",
        "Where the players start: a distribution, or a solution, for its population at time 1.",
    ),
    ("running", "none", "The coupling that is paid along the way."),
    ("terminal", "none", "The coupling that is paid at time 1."),
];

const DENSITY_OPTIONS: &[OptionSpec] = &[(
    "bandwidth",
    "Scott's rule",
    "The standard deviation of the estimate's Gaussian bumps. The default follows each coordinate's spread through time.",
)];

/// A copy that later assignments to captured variables do not reach, as in a loop that builds a sum of couplings.
fn frozen(value: &Dynamic, depth: usize) -> Dynamic {
    let mut value = value.flatten_clone();
    if depth > 0 {
        let freeze = |inner: &mut Dynamic| *inner = frozen(inner, depth - 1);
        if let Some(mut function) = value.write_lock::<FnPtr>() {
            function.iter_curry_mut().for_each(freeze);
        }
        if let Ok(mut items) = value.as_array_mut() {
            items.iter_mut().for_each(freeze);
        }
        if let Ok(mut map) = value.as_map_mut() {
            map.values_mut().for_each(freeze);
        }
    }
    value
}

impl Closure {
    /// `arguments` are those that the closure must take, which the time may follow.
    fn new(session: &Session, given: &Dynamic, arguments: &[&str]) -> Result<Self> {
        let usage = arguments.join(", ");
        let function: FnPtr = value::cast(&frozen(given, 12), &format!("a closure such as `|{usage}| …`"))?;
        let sources = session.sources();
        let takes = |count: usize| {
            sources.arities.get(function.fn_name()).map(|known| known.get(&(function.curry().len() + count)))
        };
        match (takes(arguments.len()), takes(arguments.len() + 1)) {
            (Some(None), Some(None)) => {
                Err(bad_input!("this closure must take `|{usage}|`, or `|{usage}, t|` to depend on the time"))
            }
            (Some(None), Some(Some(last))) if ["y", "m", "p", "rho", "mu"].contains(&last.as_str()) => {
                Err(bad_input!(
                    "after `{usage}` this closure can only take the time, which `{last}` does not seem to be: name it `t`, \
                     or, to depend on the population, use `kernel(|x, y| …)`, `moments` or `density`"
                ))
            }
            (plain, _) => Ok(Self { takes_time: plain == Some(None), function }),
        }
    }

    fn call(&self, context: &NativeCallContext, trace: &Trace, arguments: &[&Value]) -> Fallible<Value> {
        let time = Value::Symbol(trace.build(|graph| graph.input(Source::Shared, TIME))?);
        let arguments = arguments.iter().copied().chain(self.takes_time.then_some(&time));
        let arguments: Vec<Dynamic> = arguments.cloned().map(Value::into_dynamic).collect();
        let result = self.function.call_raw(context, None, arguments)?;
        if result.is_unit() {
            return Err(
                bad_input!("the closure gives no value; end it with the expression for the cost").into()
            );
        }
        Value::of(&result)
    }

    fn cost(&self, context: &NativeCallContext, trace: &Trace, arguments: &[&Value]) -> Fallible<Id> {
        let result = self.call(context, trace, arguments)?;
        Ok(trace.node(if let [only] = result.items() { only } else { &result })?)
    }
}

impl Part {
    fn trace(&self, context: &NativeCallContext, dimension: usize) -> Fallible<Term> {
        let trace = Trace::default();
        let inputs = |source, count| {
            let symbols =
                (0..count).map(|index| trace.build(|graph| graph.input(source, index)).map(Value::Symbol));
            symbols.collect::<Result<_>>().map(Value::Vector)
        };
        let form = || -> Fallible<Arc<dyn Form>> {
            let x = inputs(Source::X, dimension)?;
            Ok(match &self.kind {
                Kind::Potential(cost) => Arc::new(game::Potential(cost.cost(context, &trace, &[&x])?)),
                Kind::Kernel(kernel) => Arc::new(game::Kernel(kernel.cost(
                    context,
                    &trace,
                    &[&x, &inputs(Source::Y, dimension)?],
                )?)),
                Kind::Moments { features, cost } => {
                    let traced = features.call(context, &trace, &[&inputs(Source::Y, dimension)?])?;
                    let features = traced
                        .items()
                        .iter()
                        .map(|feature| trace.node(feature))
                        .collect::<Result<Vec<_>>>()?;
                    let means = inputs(Source::Y, features.len())?;
                    let means = if matches!(traced, Value::Vector(_)) { &means } else { &means.items()[0] };
                    Arc::new(game::Moments { cost: cost.cost(context, &trace, &[&x, means])?, features })
                }
                Kind::Density { cost, bandwidth } => {
                    let cost = cost.cost(context, &trace, &[&x, &inputs(Source::Y, 1)?.items()[0]])?;
                    Arc::new(game::Density { cost, bandwidth: *bandwidth })
                }
                Kind::Kl(_) => {
                    return Err(bad_input!(
                        "it is learned from the particles' ends, so it can only be a game's terminal cost; \
                         for an entropy along the way, use `density(|x, p| ln(p))`"
                    )
                    .into());
                }
            })
        };
        let form = form().map_err(|fault| {
            if let Fault::Ours(error) = fault { error.within(&self.label).into() } else { fault }
        })?;
        Ok(Term { label: self.label.clone(), weight: self.weight, graph: Arc::new(trace.graph()), form })
    }
}

impl Coupling {
    fn single(session: &Session, context: &NativeCallContext, kind: Kind) -> Self {
        let label =
            format!("the `{}` at {}", context.fn_name(), session.sources().place(context.call_position()));
        Self(vec![Part { label, weight: 1.0, kind }])
    }

    fn scaled(mut self, factor: f64) -> Self {
        self.0.iter_mut().for_each(|part| part.weight *= factor);
        self
    }

    fn of(given: &Dynamic) -> Result<Self> {
        // So that a sum can start from 0, as in a loop.
        if value::real(given) == Ok(0.0) {
            return Ok(Self(Vec::new()));
        }
        let remedy = match given.flatten_clone() {
            given if given.is_array() => "; join couplings with `+`",
            given if given.is::<Distribution>() => "; to end near a distribution, use `kl(target)`",
            _ => "",
        };
        value::cast(given, "a coupling, such as `potential(|x| …)` or `kernel(|x, y| …)`,")
            .map_err(|error| error.reword(|text| text + remedy))
    }

    /// The parts that count: a weight of zero switches one off.
    fn parts(&self) -> impl Iterator<Item = &Part> {
        self.0.iter().filter(|part| part.weight != 0.0)
    }
}

fn game(session: &Session, context: &NativeCallContext, given: &Dynamic) -> Fallible<Game> {
    for key in given.flatten_clone().try_cast::<rhai::Map>().unwrap_or_default().keys() {
        if let Some(reason) = habits::for_game_option(key) {
            return Err(bad_input!("`game` has no option `{key}`: {reason}").into());
        }
    }
    let given = Options::new("game", given, &[GAME_OPTIONS])?;
    let initial = given.get("initial", |value| Ok(value.clone()))?;
    let initial =
        distribution(&initial.ok_or_else(|| {
            bad_input!("a game needs `initial`, the distribution where the players start")
        })?)?;
    let mut game = Game { initial, running: Vec::new(), terminal: Vec::new(), kl: None };
    for part in given.get("running", Coupling::of)?.iter().flat_map(Coupling::parts) {
        game.running.push(part.trace(context, game.dimension())?);
    }
    for part in given.get("terminal", Coupling::of)?.iter().flat_map(Coupling::parts) {
        match &part.kind {
            Kind::Kl(parts) => {
                let (target, settings) = (**parts).clone();
                game.set_kl(kl::Kl { label: part.label.clone(), weight: part.weight, target, settings })?;
            }
            _ => game.terminal.push(part.trace(context, game.dimension())?),
        }
    }
    if session.is_rehearsal() {
        game.running.iter().chain(&game.terminal).for_each(|term| warn_if_flat(term, game.dimension()));
    }
    Ok(game)
}

fn warn_if_flat(term: &Term, dimension: usize) {
    if term.plan(dimension, 2).gradient.nodes == [Node::Constant(0)] {
        tracing::warn!(
            "{} has no slope in x, so it moves no player; smooth a step or a wall with `sigmoid` or `softplus`",
            term.label
        );
    }
}

fn evaluate(
    session: &Session,
    context: &NativeCallContext,
    quantity: Quantity,
    arguments: &[Dynamic],
) -> Fallible<Table> {
    let (coupling, at) = (Coupling::of(&arguments[0])?, Table::points(&arguments[1])?);
    let population = arguments.get(2).map_or(Ok(at.clone()), Table::points)?;
    let time = arguments.get(3).map_or(Ok(0.0), options::time)?;
    let (rows, dimension) = (at.array.rows(), at.array.width());
    if population.array.width() != dimension {
        return Err(bad_input!(
            "the points have {dimension} coordinates, and the population {}",
            population.array.width()
        )
        .into());
    }
    let terms: Vec<Term> =
        coupling.parts().map(|part| part.trace(context, dimension)).collect::<Fallible<_>>()?;
    if session.is_rehearsal() {
        return Ok(Table::pending(&quantity.shape(rows, dimension)));
    }
    Ok(game::evaluate(&session.device, &terms, quantity, &at.array, &population.array, time)?.into())
}

fn density(
    session: &Session,
    context: &NativeCallContext,
    cost: &Dynamic,
    given: &Dynamic,
) -> Fallible<Coupling> {
    let bandwidth =
        Options::new("density", given, &[DENSITY_OPTIONS])?.get("bandwidth", options::positive)?;
    Ok(Coupling::single(
        session,
        context,
        Kind::Density { cost: Closure::new(session, cost, &["x", "p"])?, bandwidth },
    ))
}

fn kl(
    session: &Session,
    context: &NativeCallContext,
    target: &Dynamic,
    given: &Dynamic,
) -> Fallible<Coupling> {
    let target = distribution(target)?;
    let settings = networks::read_kl(given, target.dimension())?;
    Ok(Coupling::single(session, context, Kind::Kl(Box::new((target, settings)))))
}

pub fn register(api: &mut Api) {
    api.section = "Couplings and games";
    api.engine.register_type_with_name::<Coupling>("coupling").register_type_with_name::<Game>("game");

    api.document(
        &["potential(|x| …)", "potential(|x, t| …)"],
        "A cost that ignores the population. Every coupling's closure may take the time `t` last.",
    );
    bind!(api, "potential", |session, context, cost: Dynamic| {
        Ok(Coupling::single(session, &context, Kind::Potential(Closure::new(session, &cost, &["x"])?)))
    });

    api.document(
        &["kernel(|x, y| …)"],
        "F(x) = ∫ K(x, y) dρ(y). K need not be symmetric, and the gradient is in x alone.",
    );
    bind!(api, "kernel", |session, context, cost: Dynamic| {
        Ok(Coupling::single(session, &context, Kind::Kernel(Closure::new(session, &cost, &["x", "y"])?)))
    });

    api.document(
        &["moments(|y| …, |x, m| …)"],
        "F(x) = f(x, m), where m is the population's mean of the first closure's number or vector.",
    );
    bind!(api, "moments", |session, context, features: Dynamic, cost: Dynamic| {
        let (features, cost) =
            (Closure::new(session, &features, &["y"])?, Closure::new(session, &cost, &["x", "m"])?);
        Ok(Coupling::single(session, &context, Kind::Moments { features, cost }))
    });

    let entry = api.document(
        &["density(|x, p| …)", "density(|x, p| …, options)"],
        "F(x) = f(x, p), where p is a kernel density estimate of the population at x.",
    );
    entry.options.push(("", DENSITY_OPTIONS));
    bind!(api, "density", |session, context, cost: Dynamic| density(
        session,
        &context,
        &cost,
        &Options::none()
    ));
    bind!(api, "density", |session, context, cost: Dynamic, given: Dynamic| density(
        session, &context, &cost, &given
    ));

    let entry = api.document(&["kl(target)", "kl(target, options)"], "G(x) = ln dρ/dν (x) for a target distribution ν, learned from samples. A game may have one, in its terminal cost.");
    entry.options.extend([("", KL_OPTIONS), ("", NETWORK_OPTIONS)]);
    bind!(api, "kl", |session, context, target: Dynamic| kl(session, &context, &target, &Options::none()));
    bind!(api, "kl", |session, context, target: Dynamic, given: Dynamic| kl(
        session, &context, &target, &given
    ));

    api.document(
        &["coupling + coupling", "coupling - coupling", "number * coupling", "coupling / number"],
        "Couplings add and scale. The number 0 stands for no cost, so a sum can start from it.",
    );
    let sum = |a: Coupling, b: Coupling| Coupling([a.0, b.0].concat());
    bind!(api, "+", |_, _, a: Coupling, b: Dynamic| Ok(sum(a, Coupling::of(&b)?)));
    bind!(api, "+", |_, _, a: Dynamic, b: Coupling| Ok(sum(Coupling::of(&a)?, b)));
    bind!(api, "*", |_, _, _a: Coupling, _b: Coupling| Fallible::<Coupling>::Err(
        bad_input!("couplings add and scale, but do not multiply; write the product inside one closure")
            .into()
    ));
    bind!(api, "-", |_, _, a: Coupling, b: Dynamic| Ok(sum(a, Coupling::of(&b)?.scaled(-1.0))));
    bind!(api, "-", |_, _, a: Coupling| Ok(a.scaled(-1.0)));
    bind!(api, "*", |_, _, a: Coupling, factor: Dynamic| Ok(a.scaled(value::real(&factor)?)));
    bind!(api, "*", |_, _, factor: Dynamic, a: Coupling| Ok(a.scaled(value::real(&factor)?)));
    bind!(api, "/", |_, _, a: Coupling, divisor: Dynamic| Ok(
        a.scaled(value::real(&(1.0 / value::real(&divisor)?).into())?)
    ));

    let entry = api.document(
        &["game(options)"],
        "A game in which each player minimises ∫ ½|v|² + running dt + terminal, over the time from 0 to 1.",
    );
    entry.options.push(("", GAME_OPTIONS));
    bind!(api, "game", |session, context, given: Dynamic| game(session, &context, &given));

    api.document(
        &["gradient(coupling, at, population)", "value(coupling, at, population)", "gradient(coupling, at, population, t)", "value(coupling, at, population, t)"],
        "A formula coupling's gradients or values at some points, as a table. The time is 0 unless given; with the population left out, the points are their own.",
    );
    for (name, quantity) in [("gradient", Quantity::Gradient), ("value", Quantity::Value)] {
        bind!(api, name, |session, context, a: Dynamic, b: Dynamic| evaluate(
            session,
            &context,
            quantity,
            &[a, b]
        ));
        bind!(api, name, |session, context, a: Dynamic, b: Dynamic, c: Dynamic| evaluate(
            session,
            &context,
            quantity,
            &[a, b, c]
        ));
        bind!(api, name, |session, context, a: Dynamic, b: Dynamic, c: Dynamic, d: Dynamic| evaluate(
            session,
            &context,
            quantity,
            &[a, b, c, d]
        ));
    }
}
