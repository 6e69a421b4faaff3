//! The keys of `game` that say how players move.

use super::domains::Domain;
use crate::base::{Result, bad_input, warning};
use crate::formula::{Id, Source};
use crate::game::{self, Limit, Motion, Statement};
use crate::options::read::{self, anything, between, not_negative, one_of, positive, some};
use crate::options::schema;
use crate::script::language::closure::Closure;
use crate::script::language::fault::Fallible;
use crate::script::language::trace::{Society, Trace};
use crate::script::language::value::{Value, reals};
use crate::script::run::session::Session;
use rhai::{Dynamic, FnPtr, NativeCallContext};

#[derive(Clone, Copy, PartialEq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Objective {
    Nash,
    Social,
}

schema! {
    pub struct Moving() {
        /// The time at which the game ends. Closures, `/time`, `apply` and plots all use this time.
        horizon: f64 = option(positive, 1.0);
        /// The rate at which later costs count less: one paid at time t is multiplied by exp(−discount · t).
        discount: f64 = option(not_negative, 0.0);
        /// The standard deviation σ in dX = dynamics dt + σ dW: one number, one for each coordinate, or a closure `|x| …`
        /// that gives either.
        noise: Option<Dynamic> = option(some(anything), None => "0");
        /// The length of the control u.
        controls: Option<usize> = option(some(between(1, 1 << 16)), None => "the dimension");
        /// The drift, as a closure that gives a number for each coordinate.
        dynamics: Option<Dynamic> = option(some(anything), None => "`|x, u| u`");
        /// The running cost that involves the control, as a closure. It must be convex in u.
        effort: Option<Dynamic> = option(some(anything), None => "`|x, u| norm2(u) / 2`");
        /// The most that |u| may be; or `[low, high]` for every item of u; or a list with such a pair for each item.
        control_limit: Option<Dynamic> = option(some(anything), None => "none");
        /// Where the players can be: `walls(low, high)` or `torus(low, high)`.
        domain: Option<Domain> = option(some(Domain::of), None => "all space");
        /// "nash" for the equilibrium, or "social" for the least mean cost that a planner could give the population.
        objective: Objective = option(one_of(&[Objective::Nash, Objective::Social]), Objective::Nash);
    }
}

/// Where both readings are possible, a list is one of pairs and not two corners.
fn limit(given: &Dynamic, controls: usize) -> Fallible<Limit> {
    let Ok(items) = read::cast::<rhai::Array>(given, "") else { return Ok(Limit::Length(positive(given)?)) };
    let rows = items.iter().map(reals).collect::<Fallible<Vec<_>>>()?;
    let pairs = rows.iter().map(|row| <[f64; 2]>::try_from(&row[..]).ok()).collect::<Option<Vec<_>>>();
    let corners = match &rows[..] {
        [low, high] if [low, high].iter().all(|corner| [1, controls].contains(&corner.len())) => {
            Some((0..controls).map(|item| [low[item % low.len()], high[item % high.len()]]).collect())
        }
        _ => None,
    };
    let is_sound =
        |bounds: &Vec<[f64; 2]>| bounds.len() == controls && bounds.iter().all(|[low, high]| low < high);
    let bounds = pairs.filter(is_sound).or(corners.filter(is_sound)).ok_or_else(|| {
        bad_input!("give the most that |u| may be, or `[low, high]` with low below high, or a list of {controls} such pairs")
    })?;
    Ok(Limit::Bounds(bounds))
}

impl Moving {
    pub fn control_count(&self, dimension: usize) -> usize {
        self.controls.unwrap_or(dimension)
    }

    pub fn domain(&self, dimension: usize) -> Result<game::Domain> {
        let domain = self.domain.as_ref().map(|domain| domain.of_dimension(dimension)).transpose();
        domain.map(Option::unwrap_or_default).map_err(|error| error.within("`domain`"))
    }

    pub fn is_social(&self) -> bool {
        self.objective == Objective::Social
    }

    /// Also returns whether it is plain: no more than x′ = u at the cost ½ |u|².
    pub fn motion(
        &self,
        session: &Session,
        context: &NativeCallContext,
        dimension: usize,
        society: Option<&Society>,
    ) -> Fallible<(Motion, bool)> {
        let controls = self.control_count(dimension);
        let trace = Trace::new(dimension, controls, self.horizon, society);
        let ([x, u], mut warnings) = (trace.player(None, None)?, Vec::new());
        let mut call = |key: &str, given: &Dynamic, arguments: &[&Value]| -> Fallible<Value> {
            let known = trace.notes().len();
            let closure = Closure::new(&session.sources(), given, &["x", "u"][..arguments.len()])?;
            let value = closure.call(context, &trace, arguments)?;
            warnings.extend(
                trace.notes()[known..].iter().map(|note| warning!("argument_names", "`{key}`: {note}")),
            );
            Ok(value)
        };
        let (velocity, zero) = (trace.nodes(&u)?, trace.node(&Value::Integer(0))?);
        let kinetic = trace.with(|expression| {
            let square = expression.graph.dot(&velocity, &velocity);
            expression.graph.scale(0.5, square)
        });

        let drift = within("dynamics", || match &self.dynamics {
            None if controls == dimension => Ok(velocity.clone()),
            None => Err(bad_input!(
                "`controls` is {controls} and the dimension {dimension}, so give the drift as `|x, u| […]`"
            )
            .into()),
            Some(given) => match trace.nodes(&call("dynamics", given, &[&x, &u])?)? {
                drift if drift.len() == dimension => Ok(drift),
                drift => Err(bad_input!(
                    "the drift has the length {}, and a player's state {dimension}; give one number for each coordinate, and \
                     set `controls` if u has another length than x",
                    drift.len()
                ))?,
            },
        })?;
        let effort = within("effort", || match &self.effort {
            None => Ok(kinetic),
            Some(given) => call("effort", given, &[&x, &u])
                .and_then(|value| Ok(trace.node(if let [only] = value.items() { only } else { &value })?)),
        })?;
        let noise = within("noise", || {
            let value = match &self.noise {
                None => Value::Integer(0),
                Some(given) if given.flatten_clone().is::<FnPtr>() => call("noise", given, &[&x])?,
                Some(given) => Value::of(given)?,
            };
            spread(&trace, &value, dimension).map_err(Into::into)
        })?;
        let limit = within("control_limit", || {
            self.control_limit.as_ref().map_or(Ok(Limit::None), |given| limit(given, controls))
        })?;

        let expression = trace.with(|expression| expression.clone());
        let domain = self.domain(dimension)?;
        let is_plain = domain.is_space()
            && (&drift, effort, &limit, self.discount) == (&velocity, kinetic, &Limit::None, 0.0)
            && noise.iter().all(|&item| item == zero);
        let is_control = |&(_, source, index): &(Id, Source, usize)| {
            source == Source::X && (dimension..dimension + controls).contains(&index)
        };
        let read = expression.graph.inputs_of(&[&drift[..], &expression.items()].concat());
        if !read.iter().any(is_control) && session.is_rehearsal() {
            tracing::warn!("`dynamics` does not read u, so no control moves a player");
        }
        let statement = Statement {
            expression,
            drift,
            noise,
            effort,
            limit,
            horizon: self.horizon,
            discount: self.discount,
            domain,
            others: Society::others(society).to_vec(),
            is_social: self.is_social(),
            has_sharp_densities: session.edition().default(8, false, true),
        };
        Ok((Motion::new(statement, warnings)?, is_plain))
    }

    pub fn is_left_out(&self) -> bool {
        let formulas = [&self.noise, &self.dynamics, &self.effort, &self.control_limit];
        formulas.iter().all(|given| given.is_none())
            && self.controls.is_none()
            && self.domain.is_none()
            && self.discount == 0.0
    }
}

fn within<T>(key: &str, work: impl FnOnce() -> Fallible<T>) -> Fallible<T> {
    work().map_err(|fault| fault.within(&format!("`{key}`")))
}

/// The noise of each coordinate.
fn spread(trace: &Trace, noise: &Value, dimension: usize) -> Result<Vec<Id>> {
    if let Some(negative) = noise.items().iter().filter_map(Value::real).find(|item| *item < 0.0) {
        return Err(bad_input!(
            "{negative} is negative; the noise is a standard deviation, so give 0 or more"
        ));
    }
    match noise {
        Value::Vector(items) if items.iter().any(|item| matches!(item, Value::Vector(_))) => Err(bad_input!(
            "each coordinate's noise is independent, so give one number for each and not a matrix; for correlated noise, \
             write the game in coordinates in which it is not"
        )),
        Value::Vector(items) if items.len() != dimension => Err(bad_input!(
            "it has {} items, and a player's state {dimension}; give one number, or one for each coordinate",
            items.len()
        )),
        _ => Ok(trace.nodes(noise)?.into_iter().cycle().take(dimension).collect()),
    }
}
