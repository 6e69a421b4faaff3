//! A velocity field as a safetensors file: its weights, its frame, and in the metadata how to use them.

use super::tensors::{self, COUNTS, Reader, named};
use crate::base::Result;
use crate::flow::{Frame, VelocityField};
use crate::game::Reference;
use serde_json::json;
use std::path::Path;

const MEANS: &str = "frame.means";
const SCALES: &str = "frame.scales";
const AXES: &str = "frame.axes";
/// Under another name, a reader that knows nothing of axes fails, and does not compute a wrong field.
const TURNED_MEANS: &str = "frame.turned_means";

pub fn save(path: &Path, field: &VelocityField) -> Result<()> {
    let frame = &field.frame;
    let mut tensors = tensors::of_network(&*field.architecture.velocity(frame.dimension())?, &field.weights);
    tensors.extend([
        named(frame.axes.as_ref().map_or(MEANS, |_| TURNED_MEANS), &frame.means),
        named(SCALES, &frame.scales),
    ]);
    tensors.extend(frame.axes.iter().map(|axes| named(AXES, axes)));
    let metadata = vec![
        ("architecture", json!(field.architecture)),
        ("dimension", json!(frame.dimension())),
        ("integrator", json!(field.integrator)),
        ("steps", json!(field.steps)),
        ("pace", json!(frame.pace)),
        ("gain", json!(frame.gain)),
        ("clock", json!(frame.clock)),
        ("reference", json!(field.reference)),
        ("columns", json!(field.columns)),
        ("horizon", json!(field.horizon)),
    ];
    tensors::save(path, tensors, metadata)
}

pub fn load(path: &Path) -> Result<VelocityField> {
    tensors::load(path, "velocity field", decode)
}

fn decode(file: &Reader) -> Result<VelocityField, String> {
    let (architecture, dimension) =
        (file.architecture()?, file.entry("dimension", |&dimension: &usize| dimension > 0)?);
    let axes =
        file.has(AXES).then(|| file.tensor(AXES, |shape| shape == [dimension; 2], f32::MIN)).transpose()?;
    let fits = |shape: &[usize]| matches!(shape, &[(2..), width] if width == dimension);
    let means = file.tensor(axes.as_ref().map_or(MEANS, |_| TURNED_MEANS), fits, f32::MIN)?;
    let scales = file.tensor(SCALES, |shape| shape == means.shape, f32::MIN_POSITIVE)?;
    let is_at_an_end = |known: &Option<Reference>| known.iter().all(|known| [0.0, 1.0].contains(&known.time));
    let fit_dimension =
        |columns: &[Vec<String>; 2]| columns.iter().all(|names| [0, dimension].contains(&names.len()));
    Ok(VelocityField {
        weights: file
            .weights(architecture.velocity(dimension), [MEANS, SCALES].len() + usize::from(axes.is_some()))?,
        architecture,
        frame: Frame {
            axes,
            means,
            scales,
            pace: file.entry("pace", |&pace| pace > 0.0)?,
            gain: file.entry("gain", |_| true)?,
            clock: file.entry("clock", |_| true)?,
        },
        integrator: file.entry("integrator", |_| true)?,
        steps: file.entry("steps", |steps| COUNTS.contains(steps))?,
        reference: file.entry("reference", is_at_an_end)?,
        columns: file.entry_or("columns", Default::default(), fit_dimension)?,
        horizon: file.entry_or("horizon", 1.0, |&horizon| horizon > 0.0)?,
    })
}

#[cfg(test)]
pub(super) mod property_tests;
