//! Each kind of coupling, as scripts write it.

use super::api::{Api, bind, functions};
use super::distributions::distribution;
use super::sum::{Coupling, Place};
use crate::base::{Result, bad_input};
use crate::formula::Source;
use crate::game::Distribution;
use crate::game::density::Fitted;
use crate::game::formulas::{Bandwidth, Density, DensitySettings, Kernel, Moments, Potential};
use crate::game::kl::{self, KlSettings, Setting};
use crate::script::language::closure::Closure;
use crate::script::language::value::Value;
use rhai::Dynamic;
use std::sync::Arc;

pub fn register(api: &mut Api) {
    api.section = "Couplings and games";
    functions! { api;
        /// A cost that ignores the population. Every coupling's closure may take the time `t` last.
        "potential(|x| …)", "potential(|x, t| …)" => (|session, context, cost: Dynamic| {
            let cost = Closure::new(&session.sources(), &cost, &["x"])?;
            Coupling::formula(session, &context, move |context, trace, x| {
                Ok(Potential(cost.cost(context, trace, &[x])?))
            })
        });

        /// F(x) = ∫ K(x, y) dρ(y). K need not be symmetric, and the gradient is in x alone.
        "kernel(|x, y| …)" => (|session, context, kernel: Dynamic| {
            let kernel = Closure::new(&session.sources(), &kernel, &["x", "y"])?;
            Coupling::formula(session, &context, move |context, trace, x| {
                Ok(Kernel(kernel.cost(context, trace, &[x, &trace.inputs(Source::Y, x.items().len())?])?))
            })
        });

        /// F(x) = f(x, m), where m is the population's mean of the first closure's number or vector.
        "moments(|y| …, |x, m| …)" => (|session, context, features: Dynamic, cost: Dynamic| {
            let features = Closure::new(&session.sources(), &features, &["y"])?;
            let cost = Closure::new(&session.sources(), &cost, &["x", "m"])?;
            Coupling::formula(session, &context, move |context, trace, x| {
                let traced = features.call(context, trace, &[&trace.inputs(Source::Y, x.items().len())?])?;
                let features =
                    traced.items().iter().map(|feature| trace.node(feature)).collect::<Result<Vec<_>>>()?;
                let means = trace.inputs(Source::Y, features.len())?;
                let means = if matches!(traced, Value::Vector(_)) { &means } else { &means.items()[0] };
                Ok(Moments { cost: cost.cost(context, trace, &[x, means])?, features })
            })
        });

        /// F(x) = f(x, p), where p is the population's density at x.
        "density(|x, p| …)", "density(|x, p| …, options)" with DensitySettings
        => (|session, context, cost: Dynamic, [given]| {
            let settings = DensitySettings::read("density", &given, session.edition())?;
            let cost = Closure::new(&session.sources(), &cost, &["x", "p"])?;
            Coupling::new(session, &context, move |place| {
                let mut term = place.trace(|context, trace, x| {
                    let density = trace.inputs(Source::Y, 1)?;
                    Ok(Density { cost: cost.cost(context, trace, &[x, &density.items()[0]])?, settings })
                })?;
                term.warnings.extend(settings.bandwidth.warning(place.label));
                let is_fitted = settings.bandwidth == Bandwidth::Fitted;
                Ok(if is_fitted { Arc::new(Fitted::of_density(term)) } else { Arc::new(term) })
            })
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
            Coupling::new(session, &context, move |&Place { label, weight, dimension, names, alone_from, is_only_cost, .. }| {
                if alone_from.is_none() && dimension != target.dimension() {
                    let found = target.dimension();
                    Err(bad_input!("{label}: its target has {found} dimensions, and the players {dimension}"))?;
                }
                let sizes = alone_from.filter(|_| is_only_cost).into_iter().flat_map(|initial| [initial, &target]);
                let settings = read(edition.default(4, None, Distribution::fewest_points(sizes)))?;
                Ok(kl::coupling(Setting { label, weight, alone_from, is_only_cost, edition }, &target.aligned_to(names)?, &settings)?)
            })
        });
    }
}
