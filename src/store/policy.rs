//! A feedback policy as a safetensors file: its costate, the formulas of its motion, and the population that those read.

use super::steps::{self, Step};
use super::tensors::{self, COUNTS, Reader, named};
use crate::base::{Array, Result};
use crate::feedback::{Feedback, Piece, Timeline};
use crate::formula::{Average, Expression, Id, MOST_DENSITIES, MOST_DEPTH, Source, Tape};
use crate::game::{Limit, Motion, Statement};
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::path::Path;

const TABLE: &str = "costate.table";
const GAINS: &str = "costate.gains";
const POPULATION: &str = "population";

/// Each number is the index of a step.
#[derive(Serialize, Deserialize)]
struct Formulas {
    steps: Vec<Step>,
    drift: Vec<usize>,
    noise: Vec<usize>,
    effort: usize,
    /// Each with its depth.
    averages: Vec<(usize, usize)>,
    density_places: Vec<Vec<usize>>,
}

impl Formulas {
    fn of(Statement { expression, drift, noise, effort, .. }: &Statement) -> Self {
        let Expression { graph, layout, averages } = expression;
        let tape = Tape::new(
            graph,
            &[drift, noise, &[*effort][..], &expression.items(), &layout.places.concat()].concat(),
        );
        let mut outputs = tape.outputs.iter().map(|output| output.index());
        let mut take = |count: usize| Vec::from_iter(outputs.by_ref().take(count));
        Self {
            steps: steps::encode(&tape, 1.0),
            drift: take(drift.len()),
            noise: take(noise.len()),
            effort: take(1)[0],
            averages: averages.iter().map(|average| average.depth).zip(take(averages.len())).collect(),
            density_places: layout.places.iter().map(|place| take(place.len())).collect(),
        }
    }

    /// The expression, and its drift, noise and effort.
    fn decode(&self, dimension: usize, controls: usize) -> Option<(Expression, [Vec<Id>; 3])> {
        let mut expression = Expression::new(dimension, controls);
        let (places, first) = (self.density_places.len(), expression.layout.placeholder());
        let row = expression.layout.log_density(places);
        let ids = steps::decode(&mut expression.graph, &self.steps, [row, first + 1 + self.averages.len()])?;
        let nodes = |steps: &[usize], count: usize| {
            steps
                .iter()
                .map(|&step| ids.get(step).copied())
                .collect::<Option<Vec<Id>>>()
                .filter(|nodes| nodes.len() == count)
        };
        let graph = &expression.graph;
        for (index, &(depth, item)) in self.averages.iter().enumerate() {
            let (item, stride) = (*ids.get(item)?, first / MOST_DEPTH);
            let is_known = |input: usize| {
                if input < first {
                    input / stride <= depth && input % stride < row
                } else {
                    (first + 1..=first + index).contains(&input)
                }
            };
            (depth < MOST_DEPTH
                && graph
                    .inputs_of(&[item])
                    .iter()
                    .all(|&(_, source, input)| source != Source::Y || is_known(input)))
            .then_some(())?;
            expression.averages.push(Average { depth, item });
        }
        expression.layout.places =
            self.density_places.iter().map(|place| nodes(place, dimension)).collect::<Option<_>>()?;
        let reads_state =
            |&(_, source, index): &(Id, Source, usize)| source != Source::Y && index < dimension;
        let roots =
            [nodes(&self.drift, dimension)?, nodes(&self.noise, dimension)?, nodes(&[self.effort], 1)?];
        let is_sound = places <= MOST_DENSITIES
            && graph.inputs_of(&expression.layout.places.concat()).iter().all(reads_state)
            && graph
                .inputs_of(&roots.concat())
                .iter()
                .all(|&(_, source, index)| source != Source::Y || index > first);
        is_sound.then_some((expression, roots))
    }
}

pub fn save(path: &Path, policy: &Feedback) -> Result<()> {
    let (motion, table) = (&policy.motion, policy.timeline.table());
    let gains = Array::new([policy.gains.len()], policy.gains.clone());
    let mut tensors =
        tensors::of_network(&*policy.architecture.costate(motion.dimension())?, &policy.weights);
    tensors.extend([named(TABLE, &table), named(GAINS, &gains)]);
    tensors.extend(policy.population.iter().map(|population| named(POPULATION, population)));
    let metadata = vec![
        ("architecture", json!(policy.architecture)),
        ("dimension", json!(motion.dimension())),
        ("controls", json!(motion.controls())),
        ("horizon", json!(motion.statement.horizon)),
        ("discount", json!(motion.statement.discount)),
        ("control_limit", json!(motion.statement.limit)),
        ("formulas", json!(Formulas::of(&motion.statement))),
        ("times", json!(policy.timeline.times)),
        ("columns", json!(policy.columns)),
    ];
    tensors::save(path, tensors, metadata)
}

pub fn load(path: &Path) -> Result<Feedback> {
    tensors::load(path, "feedback policy", decode)
}

fn decode(file: &Reader) -> Result<Feedback, String> {
    let count = |name: &str| file.entry(name, |count| COUNTS.contains(count));
    let (architecture, dimension, controls) = (file.architecture()?, count("dimension")?, count("controls")?);
    let times = file.entry("times", |times: &Vec<f64>| {
        matches!(times[..], [0.0, .., 1.0]) && times.is_sorted_by(|a, b| a < b)
    })?;
    let table = file.tensor(TABLE, |shape| shape == [times.len(), Piece::len(dimension)], f32::MIN)?;
    let formulas = file.entry("formulas", |_: &Formulas| true)?.decode(dimension, controls);
    let (expression, [drift, noise, effort]) = formulas.ok_or("its `formulas` are malformed")?;
    let fits = |shape: &[usize]| matches!(shape, &[nodes, (1..), width] if nodes == times.len() && width == dimension + controls);
    let population =
        expression.reads_population().then(|| file.tensor(POPULATION, fits, f32::MIN)).transpose()?;
    let statement = Statement {
        expression,
        drift,
        noise,
        effort: effort[0],
        limit: file.entry(
            "control_limit",
            |limit| !matches!(limit, Limit::Bounds(bounds) if bounds.len() != controls),
        )?,
        horizon: file.entry("horizon", |&horizon| horizon > 0.0)?,
        discount: file.entry("discount", |_| true)?,
    };
    Ok(Feedback {
        weights: file.weights(
            architecture.costate(dimension),
            [TABLE, GAINS].len() + usize::from(population.is_some()),
        )?,
        gains: file.tensor(GAINS, |shape| shape == [dimension], f32::MIN)?.values,
        columns: file.entry("columns", |names: &Vec<String>| [0, dimension].contains(&names.len()))?,
        motion: Motion::new(statement, Vec::new()).map_err(|error| error.to_string())?.into(),
        timeline: Timeline::of_table(times, &table.values, dimension),
        architecture,
        population,
        steps: None,
    })
}

#[cfg(test)]
mod property_tests;
