//! Safetensors files of f32, whose metadata holds JSON.

use crate::base::{Array, Result, bad_input, failed, files};
use crate::nn::{Architecture, Model};
use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::collections::HashMap;
use std::path::Path;

/// The steps, and the widths of layers, that a script can ask for.
pub const COUNTS: std::ops::RangeInclusive<usize> = 1..=1 << 20;

/// A name, a shape and values.
pub type Tensor<'a> = (String, Vec<usize>, &'a [f32]);

pub fn named<'a>(name: &str, array: &'a Array) -> Tensor<'a> {
    (name.to_string(), array.shape.clone(), &array.values)
}

pub fn of_network<'a>(model: &dyn Model, mut weights: &'a [f32]) -> Vec<Tensor<'a>> {
    let tensor = |parameter: crate::nn::Parameter| {
        let values;
        (values, weights) = weights.split_at(parameter.len());
        (parameter.name, parameter.shape, values)
    };
    model.parameters().into_iter().map(tensor).collect()
}

pub fn save(path: &Path, tensors: Vec<Tensor>, metadata: Vec<(&str, Value)>) -> Result<()> {
    let metadata = metadata.into_iter().chain([("format_version", json!(super::FORMAT_VERSION))]);
    let metadata = metadata.map(|(name, value)| (name.to_string(), value.to_string())).collect();
    let views = tensors.into_iter().map(|(name, shape, values)| {
        Ok((name, TensorView::new(Dtype::F32, shape, bytemuck::cast_slice(values))?))
    });
    let bytes =
        views.collect::<Result<Vec<_>, _>>().and_then(|views| safetensors::serialize(views, Some(metadata)));
    let bytes = bytes.map_err(|error| failed!("cannot encode {}: {error}", path.display()))?;
    files::replace_with_bytes(path, &bytes)
}

/// Its methods fail with what is wrong with the file.
pub struct Reader<'a> {
    pub tensors: SafeTensors<'a>,
    metadata: HashMap<String, String>,
}

/// `what` is the kind of thing that the file should hold.
pub fn load<T>(path: &Path, what: &str, decode: impl FnOnce(&Reader) -> Result<T, String>) -> Result<T> {
    let bytes = std::fs::read(path).map_err(|error| bad_input!("cannot read {}: {error}", path.display()))?;
    let damaged = |cause: String| {
        bad_input!("{} is not a whole {what} of mfgflow: {cause}; copy it again", path.display())
    };
    let header = SafeTensors::read_metadata(&bytes).map_err(|error| damaged(error.to_string()))?.1;
    let tensors = SafeTensors::deserialize(&bytes).map_err(|error| damaged(error.to_string()))?;
    let reader = Reader { tensors, metadata: header.metadata().clone().unwrap_or_default() };
    super::check_version(path, reader.entry("format_version", |_| true).map_err(damaged)?)?;
    decode(&reader).map_err(damaged)
}

impl Reader<'_> {
    pub fn entry<T: DeserializeOwned>(&self, name: &str, fits: impl FnOnce(&T) -> bool) -> Result<T, String> {
        let text = self.metadata.get(name).ok_or_else(|| format!("its metadata has no `{name}`"))?;
        let value =
            serde_json::from_str(text).map_err(|error| format!("its `{name}` is unreadable: {error}"))?;
        Some(value).filter(fits).ok_or_else(|| format!("its `{name}` is out of range"))
    }

    /// One that older files lack.
    pub fn entry_or<T: DeserializeOwned>(
        &self,
        name: &str,
        older: T,
        fits: impl FnOnce(&T) -> bool,
    ) -> Result<T, String> {
        if self.metadata.contains_key(name) { self.entry(name, fits) } else { Ok(older) }
    }

    pub fn has(&self, name: &str) -> bool {
        self.tensors.tensor(name).is_ok()
    }

    pub fn tensor(
        &self,
        name: &str,
        fits: impl FnOnce(&[usize]) -> bool,
        least: f32,
    ) -> Result<Array, String> {
        let view = self.tensors.tensor(name).map_err(|_| format!("it has no tensor `{name}`"))?;
        let (kind, shape) = (view.dtype(), view.shape());
        if kind != Dtype::F32 || !fits(shape) {
            return Err(format!(
                "`{name}` is {kind:?} of shape {shape:?}, which does not fit its architecture"
            ));
        }
        let array = Array::new(shape, bytemuck::pod_collect_to_vec(view.data()));
        let is_sound = array.values.iter().all(|value| (least..=f32::MAX).contains(value));
        is_sound.then_some(array).ok_or_else(|| format!("`{name}` is not finite, or is out of range"))
    }

    pub fn architecture(&self) -> Result<Architecture, String> {
        self.entry("architecture", |architecture| match architecture {
            Architecture::Mlp { hidden, .. } => hidden.iter().all(|width| COUNTS.contains(width)),
            Architecture::Convolutional { .. } => true,
        })
    }

    /// A network's weights. The file may hold this many `others` beside them.
    pub fn weights(
        &self,
        model: Result<std::sync::Arc<dyn Model>>,
        others: usize,
    ) -> Result<Vec<f32>, String> {
        let (parameters, mut weights) = (model.map_err(|error| error.to_string())?.parameters(), Vec::new());
        for parameter in &parameters {
            weights.extend(self.tensor(&parameter.name, |shape| shape == parameter.shape, f32::MIN)?.values);
        }
        match self.tensors.len() > parameters.len() + others {
            true => Err("it has tensors that its architecture has no place for".into()),
            false => Ok(weights),
        }
    }
}
