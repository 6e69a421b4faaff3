//! The values of formulas. A vector is an ordinary Rhai array, whose items may be symbols.

use super::arrays::Table;
use super::fault::Fallible;
use super::session::lock;
use crate::base::{Error, Result, bad_input};
use crate::formula::{Graph, Id, MAX_NODES};
use rhai::{Dynamic, FnPtr, INT};
use std::sync::{Arc, Mutex};

/// The graph that a closure is leaving behind as it runs.
#[derive(Clone, Default)]
pub struct Trace(Arc<Mutex<Graph>>);

/// A number that depends on a particle.
#[derive(Clone)]
pub struct Symbol {
    pub trace: Trace,
    pub id: Id,
}

/// A comparison that depends on a particle. It is no `bool`, so `if` refuses it.
#[derive(Clone)]
pub struct Condition(pub Symbol);

#[derive(Clone)]
pub enum Value {
    Integer(INT),
    Real(f64),
    Symbol(Symbol),
    Condition(Symbol),
    Vector(Vec<Value>),
}

impl Trace {
    pub fn build(&self, make: impl FnOnce(&mut Graph) -> Id) -> Result<Symbol> {
        let mut graph = lock(&self.0);
        let id = make(&mut graph);
        if graph.size() > MAX_NODES {
            return Err(bad_input!(
                "this formula has grown past {MAX_NODES} operations, the most that one coupling may have; \
                 simplify it, or write it as a sum of several couplings"
            ));
        }
        Ok(Symbol { trace: self.clone(), id })
    }

    /// The node of a number, a symbol or a condition.
    pub fn node(&self, value: &Value) -> Result<Id> {
        match value {
            Value::Symbol(symbol) | Value::Condition(symbol) if Arc::ptr_eq(&symbol.trace.0, &self.0) => {
                Ok(symbol.id)
            }
            Value::Symbol(_) | Value::Condition(_) => {
                Err(bad_input!("this value belongs to another coupling's closure; compute it again here"))
            }
            Value::Vector(items) => Err(bad_input!(
                "a number is needed here, not a vector of {}; reduce it with `sum`, `norm2` or `dot`, or take one coordinate",
                items.len()
            )),
            number => match number.real() {
                Some(real) if (real as f32).is_finite() => Ok(lock(&self.0).constant(real)),
                real => Err(bad_input!(
                    "a constant of this formula is {:e}, which is not a finite f32",
                    real.unwrap_or(f64::NAN)
                )),
            },
        }
    }

    pub fn graph(&self) -> Graph {
        lock(&self.0).clone()
    }
}

impl Value {
    pub fn of(value: &Dynamic) -> Fallible<Self> {
        Ok(if let Ok(integer) = value.as_int() {
            Self::Integer(integer)
        } else if let Ok(real) = value.as_float() {
            Self::Real(real)
        } else if let Some(symbol) = value.read_lock::<Symbol>() {
            Self::Symbol(symbol.clone())
        } else if let Some(condition) = value.read_lock::<Condition>() {
            Self::Condition(condition.0.clone())
        } else if let Ok(items) = value.as_array_ref() {
            Self::Vector(items.iter().map(Self::of).collect::<Fallible<_>>()?)
        } else if let Some(table) = value.read_lock::<Table>() {
            table.to_value()?
        } else {
            return Err(expected("a number or a vector", value).into());
        })
    }

    pub fn real(&self) -> Option<f64> {
        match *self {
            Self::Integer(integer) => Some(integer as f64),
            Self::Real(real) => Some(real),
            _ => None,
        }
    }

    pub fn trace(&self) -> Option<&Trace> {
        match self {
            Self::Symbol(symbol) | Self::Condition(symbol) => Some(&symbol.trace),
            _ => None,
        }
    }

    /// A vector's items. A number is a vector of one.
    pub fn items(&self) -> &[Value] {
        if let Self::Vector(items) = self { items } else { std::slice::from_ref(self) }
    }

    /// Applies `scalar` item by item, repeating arguments that are not vectors.
    pub fn broadcast<const N: usize>(
        arguments: [&Value; N],
        scalar: &impl Fn([&Value; N]) -> Result<Value>,
    ) -> Result<Value> {
        let mut vectors = arguments
            .iter()
            .filter_map(|value| if let Self::Vector(items) = value { Some(items) } else { None });
        let Some(first) = vectors.next() else { return scalar(arguments) };
        let is_matrix = |items: &[Value]| matches!(items.first(), Some(Self::Vector(_)));
        for other in vectors {
            if is_matrix(other) != is_matrix(first) {
                return Err(bad_input!(
                    "arithmetic is item by item, and cannot join a matrix with a vector; their product is `dot(matrix, vector)`"
                ));
            }
            if other.len() != first.len() {
                return Err(bad_input!(
                    "these vectors have different dimensions, {} and {}",
                    first.len(),
                    other.len()
                ));
            }
        }
        let item = |index: usize| {
            arguments.map(|value| if let Self::Vector(items) = value { &items[index] } else { value })
        };
        (0..first.len())
            .map(|index| Self::broadcast(item(index), scalar))
            .collect::<Result<_>>()
            .map(Self::Vector)
    }

    pub fn into_dynamic(self) -> Dynamic {
        match self {
            Value::Integer(integer) => integer.into(),
            Value::Real(real) => real.into(),
            Value::Symbol(symbol) => Dynamic::from(symbol),
            Value::Condition(symbol) => Dynamic::from(Condition(symbol)),
            Value::Vector(items) => Dynamic::from_array(items.into_iter().map(Self::into_dynamic).collect()),
        }
    }
}

/// The error for a value of the wrong kind.
pub fn expected(wanted: &str, found: &Dynamic) -> Error {
    let found = found.flatten_clone();
    let kind = match found.type_name() {
        "()" => "nothing".to_string(),
        "string" => format!("the text {:?}", found.to_string()),
        "i64" | "f64" | "bool" => found.to_string(),
        "array" => "an array".to_string(),
        _ if found.is::<FnPtr>() => "a closure".to_string(),
        _ if found.is::<Symbol>() => "a value that depends on a particle".to_string(),
        name => {
            format!("a {}", name.rsplit("::").next().unwrap_or(name).trim_end_matches('>').to_lowercase())
        }
    };
    bad_input!("{wanted} is needed, not {kind}")
}

/// A finite number, whole or not.
pub fn real(value: &Dynamic) -> Result<f64> {
    let number = value.as_float().or_else(|_| value.as_int().map(|integer| integer as f64));
    number
        .ok()
        .filter(|number| (*number as f32).is_finite())
        .ok_or_else(|| expected("a finite number", value))
}

/// A whole number of at least `least`, which may be written as in `1e6`.
pub fn count(value: &Dynamic, least: usize) -> Result<usize> {
    const MOST: f64 = 1e15;
    match real(value) {
        Ok(number) if number > MOST => Err(bad_input!("{number:e} is far too many")),
        Ok(number) if number.fract() == 0.0 && number >= least as f64 => Ok(number as usize),
        _ => Err(expected(&format!("a whole number of at least {least}"), value)),
    }
}

/// A list of finite numbers. One number is a list of one.
pub fn reals(value: &Dynamic) -> Fallible<Vec<f64>> {
    let items: Vec<Dynamic> = Value::of(value)?.items().iter().cloned().map(Value::into_dynamic).collect();
    if items.is_empty() {
        return Err(bad_input!("the list is empty; it needs a number for each coordinate").into());
    }
    Ok(items.iter().map(real).collect::<Result<_>>()?)
}

pub fn text(value: &Dynamic) -> Result<String> {
    value.flatten_clone().into_string().map_err(|_| expected("text in quotes", value))
}

/// A value of one of our own types.
pub fn cast<T: Clone + 'static>(value: &Dynamic, wanted: &str) -> Result<T> {
    value.flatten_clone().try_cast().ok_or_else(|| expected(wanted, value))
}
