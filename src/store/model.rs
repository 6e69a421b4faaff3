//! A velocity field as a safetensors file: its weights, its frame, and in the metadata how to use them.

use crate::base::{Array, Result, bad_input, failed, files};
use crate::flow::{Frame, VelocityField};
use crate::game::Reference;
use crate::nn::Architecture;
use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};
use serde::de::DeserializeOwned;
use serde_json::json;
use std::collections::HashMap;
use std::path::Path;

pub const MODEL_FILE: &str = "velocity.safetensors";
const MEANS: &str = "frame.means";
const SCALES: &str = "frame.scales";
const AXES: &str = "frame.axes";
/// Under another name, a reader that knows nothing of axes fails, and does not compute a wrong field.
const TURNED_MEANS: &str = "frame.turned_means";
/// The steps, and the widths of layers, that a script can ask for.
const COUNTS: std::ops::RangeInclusive<usize> = 1..=1 << 20;

type Metadata = HashMap<String, String>;

pub fn save(path: &Path, field: &VelocityField) -> Result<()> {
    let frame = &field.frame;
    let mut tensors = vec![
        (
            frame.axes.as_ref().map_or(MEANS, |_| TURNED_MEANS).to_string(),
            frame.means.shape.clone(),
            &frame.means.values[..],
        ),
        (SCALES.to_string(), frame.scales.shape.clone(), &frame.scales.values[..]),
    ];
    tensors.extend(frame.axes.iter().map(|axes| (AXES.to_string(), axes.shape.clone(), &axes.values[..])));
    let mut rest = &field.weights[..];
    for parameter in field.architecture.velocity(frame.dimension())?.parameters() {
        let values;
        (values, rest) = rest.split_at(parameter.len());
        tensors.push((parameter.name, parameter.shape, values));
    }
    // Each value of the metadata is JSON.
    let metadata = [
        ("format_version", json!(super::FORMAT_VERSION)),
        ("architecture", json!(field.architecture)),
        ("dimension", json!(frame.dimension())),
        ("integrator", json!(field.integrator)),
        ("steps", json!(field.steps)),
        ("pace", json!(frame.pace)),
        ("gain", json!(frame.gain)),
        ("clock", json!(frame.clock)),
        ("reference", json!(field.reference)),
        ("columns", json!(field.columns)),
    ];
    let metadata = metadata.into_iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    let views = tensors.into_iter().map(|(name, shape, values)| {
        Ok((name, TensorView::new(Dtype::F32, shape, bytemuck::cast_slice(values))?))
    });
    let bytes =
        views.collect::<Result<Vec<_>, _>>().and_then(|views| safetensors::serialize(views, Some(metadata)));
    let bytes = bytes.map_err(|error| failed!("cannot encode {}: {error}", path.display()))?;
    files::replace_with_bytes(path, &bytes)
}

pub fn load(path: &Path) -> Result<VelocityField> {
    let bytes = std::fs::read(path).map_err(|error| bad_input!("cannot read {}: {error}", path.display()))?;
    let damaged = |cause: String| {
        bad_input!("{} is not a whole velocity field of mfgflow: {cause}; copy it again", path.display())
    };
    let header = SafeTensors::read_metadata(&bytes).map_err(|error| damaged(error.to_string()))?.1;
    let metadata = header.metadata().clone().unwrap_or_default();
    super::check_version(path, entry(&metadata, "format_version", |_| true).map_err(damaged)?)?;
    decode(&bytes, &metadata).map_err(damaged)
}

fn entry<T: DeserializeOwned>(metadata: &Metadata, name: &str, fits: fn(&T) -> bool) -> Result<T, String> {
    let text = metadata.get(name).ok_or_else(|| format!("its metadata has no `{name}`"))?;
    let value = serde_json::from_str(text).map_err(|error| format!("its `{name}` is unreadable: {error}"))?;
    Some(value).filter(fits).ok_or_else(|| format!("its `{name}` is out of range"))
}

fn decode(bytes: &[u8], metadata: &Metadata) -> Result<VelocityField, String> {
    let tensors = SafeTensors::deserialize(bytes).map_err(|error| error.to_string())?;
    let tensor = |name: &str, fits: &dyn Fn(&[usize]) -> bool, least: f32| -> Result<Array, String> {
        let view = tensors.tensor(name).map_err(|_| format!("it has no tensor `{name}`"))?;
        let (kind, shape) = (view.dtype(), view.shape());
        if kind != Dtype::F32 || !fits(shape) {
            return Err(format!(
                "`{name}` is {kind:?} of shape {shape:?}, which does not fit its architecture"
            ));
        }
        let array = Array::new(shape, bytemuck::pod_collect_to_vec(view.data()));
        let is_sound = array.values.iter().all(|value| (least..=f32::MAX).contains(value));
        is_sound.then_some(array).ok_or_else(|| format!("`{name}` is not finite, or is out of range"))
    };
    let architecture = entry(metadata, "architecture", |architecture| match architecture {
        Architecture::Mlp { hidden, .. } => hidden.iter().all(|width| COUNTS.contains(width)),
        Architecture::Convolutional { .. } => true,
    })?;
    let dimension = entry(metadata, "dimension", |&dimension: &usize| dimension > 0)?;
    let axes = tensors
        .tensor(AXES)
        .is_ok()
        .then(|| tensor(AXES, &|shape| shape == [dimension; 2], f32::MIN))
        .transpose()?;
    let means = tensor(
        axes.as_ref().map_or(MEANS, |_| TURNED_MEANS),
        &|shape| matches!(shape, &[(2..), width] if width == dimension),
        f32::MIN,
    )?;
    let scales = tensor(SCALES, &|shape| shape == means.shape, f32::MIN_POSITIVE)?;
    let parameters = architecture.velocity(dimension).map_err(|error| error.to_string())?.parameters();
    let mut weights = Vec::new();
    for parameter in &parameters {
        weights.extend(tensor(&parameter.name, &|shape| shape == parameter.shape, f32::MIN)?.values);
    }
    if tensors.len() > parameters.len() + [MEANS, SCALES].len() + usize::from(axes.is_some()) {
        return Err("it has tensors that its architecture has no place for".into());
    }
    let frame = Frame {
        axes,
        means,
        scales,
        pace: entry(metadata, "pace", |&pace| pace > 0.0)?,
        gain: entry(metadata, "gain", |_| true)?,
        clock: entry(metadata, "clock", |_| true)?,
    };
    let integrator = entry(metadata, "integrator", |_| true)?;
    let steps = entry(metadata, "steps", |steps| COUNTS.contains(steps))?;
    let is_at_an_end = |known: &Option<Reference>| known.iter().all(|known| [0.0, 1.0].contains(&known.time));
    let reference = entry(metadata, "reference", is_at_an_end)?;
    let columns: [Vec<String>; 2] = if metadata.contains_key("columns") {
        entry(metadata, "columns", |_| true)?
    } else {
        Default::default()
    };
    if columns.iter().any(|names| ![0, dimension].contains(&names.len())) {
        return Err("its `columns` do not fit its dimension".into());
    }
    Ok(VelocityField { architecture, weights, frame, integrator, steps, reference, columns })
}

#[cfg(test)]
mod property_tests;
