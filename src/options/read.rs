//! Readers of a script's values. Each checks the kind and the range, and says what is needed.

use crate::base::{Error, Result, bad_input, words};
use rhai::{Dynamic, FnPtr};
use serde::Serialize;
use serde_json::json;

/// The error for a value of the wrong kind.
pub fn expected(wanted: &str, found: &Dynamic) -> Error {
    let found = found.flatten_clone();
    let kind = match found.type_name() {
        "()" => "nothing".to_string(),
        "string" => format!("the text {:?}", found.to_string()),
        "i64" | "f64" | "bool" => found.to_string(),
        "array" => "an array".to_string(),
        _ if found.is::<FnPtr>() => "a closure".to_string(),
        name if name.ends_with("::Symbol") => "a value that depends on a particle".to_string(),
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

pub fn text(value: &Dynamic) -> Result<String> {
    value.flatten_clone().into_string().map_err(|_| expected("text in quotes", value))
}

/// A value of one of our own types.
pub fn cast<T: Clone + 'static>(value: &Dynamic, wanted: &str) -> Result<T> {
    value.flatten_clone().try_cast().ok_or_else(|| expected(wanted, value))
}

pub fn at_least(least: usize) -> impl Fn(&Dynamic) -> Result<usize> {
    move |given| count(given, least)
}

pub fn between(least: usize, most: usize) -> impl Fn(&Dynamic) -> Result<usize> {
    move |given| {
        let count = count(given, least).ok().filter(|&count| count <= most);
        count.ok_or_else(|| expected(&format!("a whole number from {least} to {most}"), given))
    }
}

fn real_where(given: &Dynamic, wanted: &str, holds: impl Fn(f64) -> bool) -> Result<f64> {
    real(given).ok().filter(|&number| holds(number)).ok_or_else(|| expected(wanted, given))
}

pub fn positive(given: &Dynamic) -> Result<f64> {
    real_where(given, "a positive number", |number| number > 0.0)
}

pub fn not_negative(given: &Dynamic) -> Result<f64> {
    real_where(given, "a number of at least 0", |number| number >= 0.0)
}

pub fn share(most: f64) -> impl Fn(&Dynamic) -> Result<f64> {
    move |given| {
        real_where(given, &format!("a number from 0 to {most}"), |number| (0.0..=most).contains(&number))
    }
}

pub fn decay(given: &Dynamic) -> Result<f64> {
    real_where(given, "a number of at least 0 and below 1", |number| (0.0..1.0).contains(&number))
}

/// A time that passes the horizon only by its rounding counts as the end.
pub fn time(given: &Dynamic, horizon: f64) -> Result<f64> {
    let is_inside = |number| (0.0..=horizon * (1.0 + 1e-9)).contains(&number);
    real_where(given, &format!("a time from 0 to {horizon}"), is_inside).map(|time| time.min(horizon))
}

pub fn flag(given: &Dynamic) -> Result<bool> {
    given.as_bool().map_err(|_| expected("true or false", given))
}

/// Whatever was given, for its owner to read.
pub fn anything(given: &Dynamic) -> Result<Dynamic> {
    Ok(given.clone())
}

/// A choice is named as it is stored.
pub fn name_of(choice: impl Serialize) -> String {
    json!(choice).as_str().unwrap_or_default().to_string()
}

pub fn one_of<T: Copy + Serialize>(choices: &[T]) -> impl Fn(&Dynamic) -> Result<T> {
    move |given| {
        let (name, names) = (text(given)?, choices.iter().map(name_of).collect::<Vec<_>>());
        names.iter().position(|known| *known == name).map(|index| choices[index]).ok_or_else(|| {
            bad_input!(
                "{name:?} is not a choice; {}",
                words::suggest(&name, names.iter().map(String::as_str))
            )
        })
    }
}

pub fn list<T>(read: impl Fn(&Dynamic) -> Result<T>) -> impl Fn(&Dynamic) -> Result<Vec<T>> {
    move |given| cast::<rhai::Array>(given, "an array")?.iter().map(&read).collect()
}

pub fn some<T>(read: impl Fn(&Dynamic) -> Result<T>) -> impl Fn(&Dynamic) -> Result<Option<T>> {
    move |given| read(given).map(Some)
}
