//! Each kind of coupling, as scripts write it.

use super::api::{Api, bind, functions};
use super::distributions::distribution;
use super::sum::{Coupling, Place, Role};
use crate::base::{Result, bad_input};
use crate::formula::{Source, Whose};
use crate::game::Distribution;
use crate::game::formulas::{Bandwidth, DensitySettings};
use crate::game::kl::{self, KlSettings, Setting};
use crate::options::read;
use crate::script::language::closure::Closure;
use crate::script::language::fault::Fallible;
use crate::script::language::trace::Trace;
use crate::script::language::value::Value;
use crate::script::run::session::Session;
use rhai::{Dynamic, NativeCallContext};

fn whose(session: &Session, trace: &Trace, name: Option<&Dynamic>) -> Result<Whose> {
    let Some(name) = name else { return Ok(None) };
    let name = read::text(name).map_err(|error| error.within("a population's name"))?;
    session.state().wants_populations = !trace.knows_populations();
    trace.population(&name)
}

fn average(
    session: &Session,
    context: &NativeCallContext,
    name: Option<&Dynamic>,
    item: &Dynamic,
) -> Fallible<Dynamic> {
    let trace = Trace::current("average")?;
    let (whose, (item, count)) =
        (whose(session, &trace, name)?, Closure::of_other(&session.sources(), item)?);
    Ok(trace.average(whose, |other| item.call(context, &trace, &other.each_ref()[..count]))?.into_dynamic())
}

fn density_at(session: &Session, name: Option<&Dynamic>, point: &Dynamic) -> Fallible<Dynamic> {
    let trace = Trace::current("density_at")?;
    Ok(trace.density_at(whose(session, &trace, name)?, &Value::of(point)?)?.into_dynamic())
}

pub fn register(api: &mut Api) {
    api.section = "Couplings and games";
    functions! { api;
        /// A cost of the player's state. Every closure of a game may take the time `t` last, and may call `average` and
        /// `density_at`.
        "potential(|x| …)", "potential(|x, t| …)" => (|session, context, cost: Dynamic| {
            let cost = Closure::new(&session.sources(), &cost, &["x"])?;
            Coupling::formula(session, &context, move |context, trace, x| cost.cost(context, trace, &[x]))
        });

        /// The population's mean of a number or vector, where y is another player's state and v its control. It may also
        /// involve the x and u of the closure around it. One that factors costs O(n), and any other O(n²), but for
        /// a large crowd in up to three coordinates.
        "average(|y| …)", "average(|y, v| …)" => (|session, context, item: Dynamic| average(session, &context, None, &item));

        /// The population's fitted density at a point, which may be any function of one player's state.
        "density_at(x)" => (|session, _, point: Dynamic| density_at(session, None, &point));

        /// The same mean over the population of this name, where several are solved together.
        "average(name, |y| …)", "average(name, |y, v| …)"
        => (|session, context, name: Dynamic, item: Dynamic| average(session, &context, Some(&name), &item));

        /// The density of the population of this name, at a point of its space.
        "density_at(name, x)" => (|session, _, name: Dynamic, point: Dynamic| density_at(session, Some(&name), &point));

        /// Short for `potential(|x| average(|y| K(x, y)))`. K need not be symmetric, and the gradient is in x alone.
        "kernel(|x, y| …)" => (|session, context, kernel: Dynamic| {
            let kernel = Closure::new(&session.sources(), &kernel, &["x", "y"])?;
            Coupling::formula(session, &context, move |context, trace, x| {
                let mean = trace.average(None, |[y, _]| Ok(Value::Symbol(trace.symbol(kernel.cost(context, trace, &[x, &y])?))))?;
                Ok(trace.node(&mean)?)
            })
        });

        /// Short for `potential(|x| f(x, average(φ)))`, where φ is the first closure and f the second.
        "moments(|y| …, |x, m| …)" => (|session, context, features: Dynamic, cost: Dynamic| {
            let features = Closure::new(&session.sources(), &features, &["y"])?;
            let cost = Closure::new(&session.sources(), &cost, &["x", "m"])?;
            Coupling::formula(session, &context, move |context, trace, x| {
                cost.cost(context, trace, &[x, &trace.average(None, |[y, _]| features.call(context, trace, &[&y]))?])
            })
        });

        /// Short for `potential(|x| f(x, density_at(x)))`, with a choice of how the density is estimated.
        "density(|x, p| …)", "density(|x, p| …, options)" with DensitySettings
        => (|session, context, cost: Dynamic, [given]| {
            let bandwidth = DensitySettings::read("density", &given, session.edition())?.bandwidth;
            let (cost, bandwidth) =
                (Closure::new(&session.sources(), &cost, &["x", "p"])?, Some(bandwidth).filter(|given| *given != Bandwidth::Fitted));
            Coupling::new(session, &context, move |place| place.trace(bandwidth.filter(|_| !place.role.is_social), |context, trace, x| {
                let placeholder = trace.with(|expression| expression.layout.placeholder());
                let density = match bandwidth {
                    Some(bandwidth) if place.role.is_social => {
                        Value::Symbol(trace.symbol(trace.with(|expression| bandwidth.as_average(expression))?))
                    }
                    Some(_) => Value::Symbol(trace.build(|graph| graph.input(Source::Y, placeholder))?),
                    None => trace.density_at(None, x)?,
                };
                cost.cost(context, trace, &[x, &density])
            }))
        });

        /// F(x) = ln dρ/dν (x) for a target distribution ν, whose mean is the KL divergence.
        "kl(target)", "kl(target, options)" with KlSettings => (|session, context, target: Dynamic, [given]| {
            let (target, edition) = (distribution(&target)?, session.edition());
            let (given, width) = (given.flatten_clone(), target.dimension());
            let read = move |points| -> Result<_> {
                let read = |needs_rounds| KlSettings::read("kl", &given, width, needs_rounds, points);
                Ok([read(edition.default(3, true, false))?, read(true)?])
            };
            read(None)?;
            Coupling::new(session, &context, move |&Place { label, weight, role, alone_from, is_only_cost, .. }| {
                let Role { dimension, names, horizon, is_feedback, .. } = role;
                if role.domain.circles().next().is_some() {
                    Err(bad_input!("{label} cannot be used on a torus; write ln ρ/ν with `density_at` and the target's periodic density"))?;
                }
                if alone_from.is_none() && dimension != target.dimension() {
                    let found = target.dimension();
                    Err(bad_input!("{label}: its target has {found} dimensions, and the players {dimension}"))?;
                }
                let sizes = alone_from.filter(|_| is_only_cost).into_iter().flat_map(|initial| [initial, &target]);
                let settings = read(edition.default(4, None, Distribution::fewest_points(sizes)))?;
                let setting = Setting { label, weight, alone_from, is_only_cost, edition, feedback: is_feedback.then_some(horizon) };
                Ok(vec![kl::coupling(setting, &target.aligned_to(names)?, &settings)?])
            })
        });
    }
}
