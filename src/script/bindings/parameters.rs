//! `param`: values that `--set` overrides.

use super::api::{Api, bind};
use crate::base::{Result, bad_input, words};
use crate::options::read::{self, expected};
use crate::script::run::session::Session;
use rhai::Dynamic;
use serde_json::Value as Json;

fn to_json(value: &Dynamic) -> Result<Json> {
    let value = value.flatten_clone();
    Ok(match value.type_name() {
        "()" => Json::Null,
        "bool" => value.as_bool().unwrap_or_default().into(),
        "i64" => value.as_int().unwrap_or_default().into(),
        "f64" => read::real(&value)?.into(),
        "string" => value.to_string().into(),
        "array" => value.cast::<rhai::Array>().iter().map(to_json).collect::<Result<_>>()?,
        _ => return Err(expected("a number, text, true, false, `()` or an array of these", &value)),
    })
}

fn from_json(json: &Json) -> Dynamic {
    match json {
        Json::Bool(truth) => (*truth).into(),
        Json::Number(number) => {
            number.as_i64().map_or_else(|| number.as_f64().unwrap_or(f64::NAN).into(), Dynamic::from_int)
        }
        Json::String(text) => text.into(),
        Json::Array(items) => Dynamic::from_array(items.iter().map(from_json).collect()),
        Json::Null | Json::Object(_) => Dynamic::UNIT,
    }
}

fn has_map(json: &Json) -> bool {
    json.is_object() || json.as_array().is_some_and(|items| items.iter().any(has_map))
}

/// Reads the text of a `--set` as the kind of value that the default is. A default of `()` takes any kind.
fn parse(text: &str, default: &Json) -> Option<Json> {
    let trimmed = text.trim();
    let real = || trimmed.parse::<f64>().ok().filter(|number| number.is_finite());
    let whole = || {
        let spelt_as_real = real().filter(|number| number.fract() == 0.0 && number.abs() < 1e15);
        trimmed.parse().ok().or(spelt_as_real.map(|number| number as i64)).map(Json::from)
    };
    let truth = || trimmed.to_lowercase().parse::<bool>().ok().map(Json::from);
    match default {
        Json::String(_) => Some(text.into()),
        Json::Bool(_) => truth(),
        Json::Number(number) if number.is_f64() => real().map(Json::from),
        Json::Number(_) => whole().or_else(|| real().map(Json::from)),
        Json::Array(items) => {
            let inner = trimmed.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(trimmed);
            let item = |text: &str| parse(text.trim(), items.first().unwrap_or(&Json::Null));
            let by_commas = || inner.trim().split_terminator(',').map(item).collect();
            let as_json = || serde_json::from_str(&format!("[{inner}]")).ok().filter(|json| !has_map(json));
            if inner.contains(['[', '"']) { as_json() } else { by_commas() }
        }
        _ if trimmed.starts_with('[') => parse(text, &Json::Array(Vec::new())),
        _ => whole().or_else(|| real().map(Json::from)).or_else(truth).or_else(|| Some(text.into())),
    }
}

fn param(
    session: &Session,
    name: &Dynamic,
    default: Option<&Dynamic>,
    choices: Option<&Dynamic>,
) -> Result<Dynamic> {
    let name = read::text(name)?;
    let default = default.map(to_json).transpose()?;
    let value = match (session.assignments.get(&name), default) {
        (None, Some(default)) => default,
        (None, None) => return Err(bad_input!("this script needs `--set {name}=VALUE`")),
        (Some(text), None) => text.as_str().into(),
        (Some(text), Some(default)) => parse(text, &default).ok_or_else(|| {
            bad_input!("--set {name}={text}: this needs a value like its default, {default}")
        })?,
    };
    if let Some(Json::Array(choices)) = choices.map(to_json).transpose()?
        && !choices.contains(&value)
    {
        let plain = |json: &Json| json.as_str().map_or_else(|| json.to_string(), str::to_string);
        let names: Vec<String> = choices.iter().map(plain).collect();
        let remedy = words::suggest(&plain(&value), names.iter().map(String::as_str));
        return Err(bad_input!("parameter `{name}` cannot be {value}; {remedy}"));
    }
    session.with_store(|run| {
        run.provenance.parameters.insert(name.clone(), value.clone());
        Ok(())
    })?;
    let mut state = session.state();
    let ended = state.solves.len() - usize::from(state.is_solving);
    state.read_after.entry(name.clone()).or_insert(ended);
    Ok(from_json(state.parameters.entry(name).and_modify(|known| known.clone_from(&value)).or_insert(value)))
}

pub fn register(api: &mut Api) {
    api.section = "Parameters";
    api.document(
        &["param(name, default)", "param(name, default, choices)", "param(name)"],
        "A value that `--set name=value` overrides, read as the kind of value that the default is. A default of `()` takes any kind, \
         and as an option's value means that option's own default. Without a default it is text that must be set.",
    );
    bind!(api, "param", |session, _, name: Dynamic| Ok(param(session, &name, None, None)?));
    bind!(api, "param", |session, _, name: Dynamic, default: Dynamic| Ok(param(
        session,
        &name,
        Some(&default),
        None
    )?));
    bind!(api, "param", |session, _, name: Dynamic, default: Dynamic, choices: Dynamic| {
        Ok(param(session, &name, Some(&default), Some(&choices))?)
    });
}

#[cfg(test)]
mod property_tests;
