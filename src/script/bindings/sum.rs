//! A weighted sum of couplings, which scripts build before any game gives it a dimension.

use super::api::{Api, bind};
use crate::base::{Result, bad_input, warning};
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
struct Part {
    /// The function that made it.
    kind: String,
    label: String,
    weight: f64,
    make: Arc<Maker>,
}

type Maker = dyn Fn(&Place) -> Fallible<Arc<dyn game::Coupling>> + Send + Sync;

/// Where a part is put to use.
pub struct Place<'a> {
    context: &'a NativeCallContext<'a>,
    pub label: &'a str,
    pub weight: f64,
    pub dimension: usize,
    /// Of the players' coordinates, if they have any.
    pub names: &'a [String],
    /// The game's initial distribution, if this is the only part of its kind in the terminal cost.
    pub alone_from: Option<&'a Distribution>,
    /// The game has no other cost.
    pub is_only_cost: bool,
}

impl Place<'_> {
    /// `tracer` gets the player's position.
    pub fn trace<F: Form + 'static>(
        &self,
        tracer: impl FnOnce(&NativeCallContext, &Trace, &Value) -> Fallible<F>,
    ) -> Fallible<Term> {
        let (trace, &Self { label, weight, dimension, .. }) = (Trace::default(), self);
        let form = trace
            .inputs(Source::X, dimension)
            .map_err(Fault::from)
            .and_then(|x| tracer(self.context, &trace, &x));
        let form =
            form.map_err(
                |fault| if let Fault::Ours(error) = fault { error.within(label).into() } else { fault },
            )?;
        let warnings =
            trace.notes().iter().map(|note| warning!("argument_names", "{label}: {note}")).collect();
        Ok(Term {
            warnings,
            label: label.to_string(),
            weight,
            dimension,
            graph: Arc::new(trace.graph()),
            form: Arc::new(form),
        })
    }
}

impl Coupling {
    pub fn new(
        session: &Session,
        context: &NativeCallContext,
        make: impl Fn(&Place) -> Fallible<Arc<dyn game::Coupling>> + Send + Sync + 'static,
    ) -> Fallible<Self> {
        let kind = context.fn_name().to_string();
        let label = format!("the `{kind}` at {}", session.sources().place(context.call_position()));
        Ok(Self(vec![Part { kind, label, weight: 1.0, make: Arc::new(make) }]))
    }

    pub fn formula<F: Form + 'static>(
        session: &Session,
        context: &NativeCallContext,
        tracer: impl Fn(&NativeCallContext, &Trace, &Value) -> Fallible<F> + Send + Sync + 'static,
    ) -> Fallible<Self> {
        Self::new(session, context, move |place| Ok(Arc::new(place.trace(&tracer)?)))
    }

    /// Each part as a coupling. `ending` is the initial distribution of the game whose terminal cost this is.
    pub fn placed(
        &self,
        context: &NativeCallContext,
        (dimension, names): (usize, &[String]),
        ending: Option<&Distribution>,
        is_only_sum: bool,
    ) -> Fallible<Vec<Arc<dyn game::Coupling>>> {
        let place = |Part { kind, label, weight, make }: &Part| {
            let alone_from = ending.filter(|_| self.parts().filter(|other| other.kind == *kind).count() == 1);
            make(&Place {
                context,
                label,
                weight: *weight,
                dimension,
                names,
                alone_from,
                is_only_cost: is_only_sum && self.parts().count() == 1,
            })
        };
        self.parts().map(place).collect()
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

    pub fn is_zero(&self) -> bool {
        self.parts().count() == 0
    }

    /// The parts that count: a weight of zero switches one off.
    fn parts(&self) -> impl Iterator<Item = &Part> {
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
