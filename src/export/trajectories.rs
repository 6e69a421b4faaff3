//! The paths of one population, for the forms that hold nothing else.

use crate::base::{Array, Result, bad_input};
use crate::report::plot::Source;
use crate::store::{Branch, RUN_FILE, Summary, Values, h5};
use std::path::Path;

pub struct Trajectories {
    /// If several were solved together.
    pub population: Option<String>,
    pub times: Vec<f64>,
    /// [particles, times, coordinates], and the same of the controls, if they were stored.
    pub states: Array,
    pub controls: Option<Array>,
    /// The coordinates' names, or none.
    pub columns: Vec<String>,
}

impl Trajectories {
    /// Of each population of a solve, or else of itself.
    pub fn of(run: &Path, solve: &Summary, source: Option<Source>) -> Result<Vec<Self>> {
        if solve.populations.is_empty() {
            return Ok(vec![Self::read(&solve.folder(run), None, source)?]);
        }
        solve
            .populations
            .iter()
            .map(|each| Self::read(&each.folder(run), each.name.clone(), source))
            .collect()
    }

    fn read(folder: &Path, population: Option<String>, source: Option<Source>) -> Result<Self> {
        let branch = Branch::open(folder)?;
        let source =
            source.unwrap_or(if branch.has("rollout") { Source::Rollout } else { Source::Particles });
        if !branch.has(source.dataset()) {
            let (folder, name) = (folder.display(), source.dataset());
            return Err(bad_input!(
                "{folder} has stored no /{name} yet; wait for the solve, or finish it with --resume"
            ));
        }
        let misshapen =
            |name: &str| h5::damaged(&folder.join(RUN_FILE), format!("/{name} does not fit the others"));
        let Values::Double(times) = branch.variable("time")?.values else { return Err(misshapen("time")) };
        let paths = |name: &str, rows: Option<usize>| {
            let variable = branch.variable(name)?;
            match (variable.values, &variable.shape[..]) {
                (Values::Single(values), &[count, nodes, width])
                    if width > 0 && nodes == times.len() && rows.is_none_or(|rows| rows == count) =>
                {
                    Ok(Array::new(variable.shape, values))
                }
                _ => Err(misshapen(name)),
            }
        };
        let states = paths(source.dataset(), None)?;
        let has_controls = source == Source::Rollout && branch.has("controls");
        let controls = has_controls.then(|| paths("controls", Some(states.rows()))).transpose()?;
        let columns = if branch.columns.len() == states.shape[2] { branch.columns } else { Vec::new() };
        Ok(Self { population, times, states, controls, columns })
    }
}
