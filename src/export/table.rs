//! A tidy table: one row for each particle at each time.

use super::trajectories::Trajectories;
use crate::base::{Result, files, words};
use std::fmt::Write;
use std::path::Path;

const KEYS: [&str; 3] = ["population", "particle", "time"];

/// Populations share the columns that they name alike, and leave the others empty.
pub fn write(populations: &[Trajectories], path: &Path) -> Result<()> {
    let (own, mut columns) = (Vec::from_iter(populations.iter().map(names)), Vec::new());
    for name in own.iter().flatten() {
        if !columns.contains(name) {
            columns.push(name.clone());
        }
    }
    let keys = &KEYS[usize::from(populations[0].population.is_none())..];
    let fill = |temporary: &Path| -> csv::Result<()> {
        let (mut out, mut cell) = (csv::Writer::from_path(temporary)?, String::new());
        out.write_record(keys.iter().copied().chain(columns.iter().map(String::as_str)).map(words::as_text))?;
        for (paths, own) in populations.iter().zip(&own) {
            let places =
                Vec::from_iter(columns.iter().map(|column| own.iter().position(|name| name == column)));
            let (label, mut values) = (paths.population.as_deref().map(words::as_text), Vec::new());
            for row in 0..paths.states.rows() * paths.times.len() {
                values.clear();
                for array in [&paths.states].into_iter().chain(&paths.controls) {
                    values.extend_from_slice(&array.values[row * array.shape[2]..][..array.shape[2]]);
                }
                label.iter().try_for_each(|label| out.write_field(label))?;
                out.write_field((row / paths.times.len()).to_string())?;
                out.write_field(format!("{:?}", paths.times[row % paths.times.len()]))?;
                for place in &places {
                    cell.clear();
                    place
                        .iter()
                        .for_each(|&place| write!(cell, "{:?}", values[place]).expect("text can grow"));
                    out.write_field(&cell)?;
                }
                out.write_record(None::<&[u8]>)?;
            }
        }
        Ok(out.flush()?)
    };
    files::replace(path, |temporary| fill(temporary).map_err(|error| files::cannot_write(path, error)))
}

/// Of the states and then the controls. A name that is taken gains an underscore.
fn names(paths: &Trajectories) -> Vec<String> {
    let state = |index: usize| paths.columns.get(index).cloned().unwrap_or(format!("x{index}"));
    let controls =
        paths.controls.iter().flat_map(|controls| 0..controls.shape[2]).map(|index| format!("u{index}"));
    let mut names = Vec::new();
    for mut name in (0..paths.states.shape[2]).map(state).chain(controls) {
        while KEYS.contains(&name.as_str()) || names.contains(&name) {
            name.push('_');
        }
        names.push(name);
    }
    names
}
