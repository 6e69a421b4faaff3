//! The map of options that a script gave: unknown keys are refused, and each value is checked under its name.

use super::read;
use crate::base::{Result, bad_input, words};
use rhai::{Dynamic, Map};

/// An option, as the reference shows it.
#[derive(Clone)]
pub struct Spec {
    /// That of an option in a nested map is `key.name`.
    pub name: String,
    pub default: String,
    pub meaning: String,
}

impl Spec {
    pub fn new(name: &str, default: String, meaning: &str) -> Self {
        Self { name: name.to_string(), default, meaning: meaning.trim().to_string() }
    }

    /// This option, which is a map, and then those in it.
    pub fn with_nested(self, inner: Vec<Self>) -> Vec<Self> {
        let inner =
            inner.into_iter().map(|spec| Self { name: format!("{}.{}", self.name, spec.name), ..spec });
        [self.clone()].into_iter().chain(inner).collect()
    }

    /// A default that depends on nothing, as a script would write it.
    pub fn words<T: serde::Serialize>(default: T) -> String {
        match serde_json::json!(default) {
            serde_json::Value::Null => "none".to_string(),
            constant => constant.to_string().trim_end_matches(".0").replace(',', ", "),
        }
    }
}

pub struct Given(Map);

impl Given {
    /// `owner` is the function or key that takes these options.
    pub fn new(owner: &str, given: &Dynamic, specs: &[Spec]) -> Result<Self> {
        let map: Map = read::cast(given, "a map of options such as `#{ name: value }`")
            .map_err(|error| error.within(format!("`{owner}`")))?;
        let known = || specs.iter().map(|spec| spec.name.as_str()).filter(|name| !name.contains('.'));
        match map.keys().find(|key| known().all(|name| name != key.as_str())) {
            Some(key) => Err(bad_input!("`{owner}` has no option `{key}`; {}", words::suggest(key, known()))),
            None => Ok(Self(map)),
        }
    }

    /// What stands for a map that was left out.
    pub fn none() -> Dynamic {
        Map::new().into()
    }

    pub fn is_empty(&self) -> bool {
        self.0.values().all(Dynamic::is_unit)
    }

    /// The option's value, read by `read`. An option set to `()` counts as left out.
    pub fn get<T>(&self, name: &str, read: impl FnOnce(&Dynamic) -> Result<T>) -> Result<Option<T>> {
        let given = self.0.get(name).filter(|value| !value.is_unit());
        given.map(read).transpose().map_err(|error| error.within(format!("`{name}`")))
    }
}
