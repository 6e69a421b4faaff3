//! A velocity field as a safetensors file: its weights, its frame, and in the metadata how to use them.

use crate::base::{Array, Result, bad_input, failed, files};
use crate::flow::{Frame, Integrator, VelocityField};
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

pub fn save(path: &Path, field: &VelocityField) -> Result<()> {
    let frame = &field.frame;
    let mut tensors = vec![
        (MEANS.to_string(), frame.means.shape.clone(), &frame.means.values[..]),
        (SCALES.to_string(), frame.scales.shape.clone(), &frame.scales.values[..]),
    ];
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
    ];
    let metadata = metadata.into_iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    let views = tensors.into_iter().map(|(name, shape, values)| {
        Ok((name, TensorView::new(Dtype::F32, shape, bytemuck::cast_slice(values))?))
    });
    let bytes =
        views.collect::<Result<Vec<_>, _>>().and_then(|views| safetensors::serialize(views, Some(metadata)));
    files::replace_with_bytes(
        path,
        &bytes.map_err(|error| failed!("cannot encode {}: {error}", path.display()))?,
    )
}

pub fn load(path: &Path) -> Result<VelocityField> {
    let bytes = std::fs::read(path).map_err(|error| bad_input!("cannot read {}: {error}", path.display()))?;
    let damaged =
        |cause: String| bad_input!("{} is not a whole velocity field of mfgflow: {cause}", path.display());
    let header = SafeTensors::read_metadata(&bytes).map_err(|error| damaged(error.to_string()))?.1;
    let metadata = header.metadata().clone().unwrap_or_default();
    super::check_version(path, entry(&metadata, "format_version").map_err(damaged)?)?;
    decode(&bytes, &metadata).map_err(damaged)
}

fn entry<T: DeserializeOwned>(metadata: &HashMap<String, String>, name: &str) -> Result<T, String> {
    let text = metadata.get(name).ok_or_else(|| format!("its metadata has no `{name}`"))?;
    serde_json::from_str(text).map_err(|error| format!("its `{name}` is unreadable: {error}"))
}

fn decode(bytes: &[u8], metadata: &HashMap<String, String>) -> Result<VelocityField, String> {
    let tensors = SafeTensors::deserialize(bytes).map_err(|error| error.to_string())?;
    let tensor = |name: &str, fits: &dyn Fn(&[usize]) -> bool| -> Result<Array, String> {
        let view = tensors.tensor(name).map_err(|_| format!("it has no tensor `{name}`"))?;
        if view.dtype() != Dtype::F32 || !fits(view.shape()) {
            return Err(format!(
                "`{name}` is {:?} of shape {:?}, which does not fit its architecture",
                view.dtype(),
                view.shape()
            ));
        }
        let array = Array::new(view.shape(), bytemuck::pod_collect_to_vec(view.data()));
        if array.values.iter().all(|value| value.is_finite()) {
            Ok(array)
        } else {
            Err(format!("`{name}` is not finite"))
        }
    };
    let (architecture, dimension): (Architecture, usize) =
        (entry(metadata, "architecture")?, entry(metadata, "dimension")?);
    let means = tensor(
        MEANS,
        &|shape| matches!(shape, &[nodes, width] if nodes >= 2 && width > 0 && width == dimension),
    )?;
    let scales = tensor(SCALES, &|shape| shape == means.shape)?;
    let mut weights = Vec::new();
    for parameter in architecture.velocity(dimension).map_err(|error| error.to_string())?.parameters() {
        weights.extend(tensor(&parameter.name, &|shape| shape == parameter.shape)?.values);
    }
    let frame = Frame {
        means,
        scales,
        pace: entry(metadata, "pace")?,
        gain: entry(metadata, "gain")?,
        clock: entry(metadata, "clock")?,
    };
    let integrator: Integrator = entry(metadata, "integrator")?;
    let steps: std::num::NonZeroUsize = entry(metadata, "steps")?;
    Ok(VelocityField {
        architecture,
        weights,
        frame,
        integrator,
        steps: steps.get(),
        reference: entry(metadata, "reference")?,
    })
}
