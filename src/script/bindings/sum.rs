//! A weighted sum of couplings, which scripts build before any game gives it a dimension.

use super::api::{Api, bind};
use crate::base::{Result, bad_input};
use crate::formula::Source;
use crate::game::formulas::{Form, Term};
use crate::game::{self, Distribution};
use crate::options::read;
use crate::script::language::fault::{Fallible, Fault};
use crate::script::language::value::{Trace, Value};
use crate::script::run::session::Session;
use rhai::{Dynamic, NativeCallContext};
use std::sync::Arc;

#[derive(Clone, Default)]
pub struct Coupling(Vec<Part>);

#[derive(Clone)]
pub struct Part {
    pub label: String,
    pub weight: f64,
    kind: Kind,
}

/// Traces a formula, given the player's position.
type Tracer = dyn Fn(&NativeCallContext, &Trace, &Value) -> Fallible<Arc<dyn Form>> + Send + Sync;
/// Makes a coupling of another kind, given where the players start.
type Maker = dyn Fn(&Part, &Distribution) -> Result<Arc<dyn game::Coupling>> + Send + Sync;

#[derive(Clone)]
enum Kind {
    Formula(Arc<Tracer>),
    Learned(Arc<Maker>),
}

impl Part {
    pub fn term(&self, context: &NativeCallContext, dimension: usize) -> Fallible<Term> {
        let (trace, label) = (Trace::default(), self.label.clone());
        let Kind::Formula(tracer) = &self.kind else {
            return Err(bad_input!(
                "{label}: it is learned from the particles' ends, so it can only be a game's terminal cost; \
                 for an entropy along the way, use `density(|x, p| ln(p))`"
            )
            .into());
        };
        let form =
            trace.inputs(Source::X, dimension).map_err(Fault::from).and_then(|x| tracer(context, &trace, &x));
        let form =
            form.map_err(
                |fault| if let Fault::Ours(error) = fault { error.within(&label).into() } else { fault },
            )?;
        Ok(Term { label, weight: self.weight, dimension, graph: Arc::new(trace.graph()), form })
    }

    pub fn in_game(
        &self,
        context: &NativeCallContext,
        initial: &Distribution,
        is_running: bool,
    ) -> Fallible<Arc<dyn game::Coupling>> {
        match &self.kind {
            Kind::Learned(make) if !is_running => Ok(make(self, initial)?),
            _ => Ok(Arc::new(self.term(context, initial.dimension())?)),
        }
    }
}

impl Coupling {
    pub fn formula<F: Form + 'static>(
        session: &Session,
        context: &NativeCallContext,
        tracer: impl Fn(&NativeCallContext, &Trace, &Value) -> Fallible<F> + Send + Sync + 'static,
    ) -> Fallible<Self> {
        Self::single(
            session,
            context,
            Kind::Formula(Arc::new(move |context, trace, x| Ok(Arc::new(tracer(context, trace, x)?)))),
        )
    }

    pub fn learned<C: game::Coupling + 'static>(
        session: &Session,
        context: &NativeCallContext,
        make: impl Fn(&Part, &Distribution) -> Result<C> + Send + Sync + 'static,
    ) -> Fallible<Self> {
        Self::single(
            session,
            context,
            Kind::Learned(Arc::new(move |part, initial| Ok(Arc::new(make(part, initial)?)))),
        )
    }

    fn single(session: &Session, context: &NativeCallContext, kind: Kind) -> Fallible<Self> {
        let label =
            format!("the `{}` at {}", context.fn_name(), session.sources().place(context.call_position()));
        Ok(Self(vec![Part { label, weight: 1.0, kind }]))
    }

    fn scaled(mut self, factor: f64) -> Self {
        self.0.iter_mut().for_each(|part| part.weight *= factor);
        self
    }

    pub fn of(given: &Dynamic) -> Result<Self> {
        // So that a sum can start from 0, as in a loop.
        if read::real(given) == Ok(0.0) {
            return Ok(Self(Vec::new()));
        }
        let remedy = match given.flatten_clone() {
            given if given.is_array() => "; join couplings with `+`",
            given if given.is::<Distribution>() => "; to end near a distribution, use `kl(target)`",
            _ => "",
        };
        read::cast(given, "a coupling, such as `potential(|x| …)` or `kernel(|x, y| …)`,")
            .map_err(|error| error.reword(|text| text + remedy))
    }

    /// The parts that count: a weight of zero switches one off.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.0.iter().filter(|part| part.weight != 0.0)
    }
}

pub fn register(api: &mut Api) {
    api.engine.register_type_with_name::<Coupling>("coupling");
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
    bind!(api, "*", |_, _, a: Coupling, factor: Dynamic| Ok(a.scaled(read::real(&factor)?)));
    bind!(api, "*", |_, _, factor: Dynamic, a: Coupling| Ok(a.scaled(read::real(&factor)?)));
    bind!(api, "/", |_, _, a: Coupling, divisor: Dynamic| Ok(
        a.scaled(read::real(&(1.0 / read::real(&divisor)?).into())?)
    ));
}
