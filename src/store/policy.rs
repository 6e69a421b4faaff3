//! A feedback policy as a safetensors file: its costate, the formulas of its motion, and the population that those read.

use super::steps::{self, Step};
use super::tensors::{self, COUNTS, Reader, named};
use crate::base::square::Pattern;
use crate::base::{Array, Result};
use crate::feedback::{Crowd, Feedback, Piece, Timeline};
use crate::formula::{
    Average, Expression, Id, MOST_DENSITIES, MOST_DEPTH, Meaning, Place, Source, Tape, Whose,
};
use crate::game::{Domain, Habitat, Limit, Motion, Statement};
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::path::Path;
use std::sync::Arc;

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
    /// For each average and each density, the place of the population that it reads, unless that is the players' own.
    #[serde(default)]
    averages_of: Vec<Whose>,
    #[serde(default)]
    densities_of: Vec<Whose>,
}

impl Formulas {
    fn of(Statement { expression, drift, noise, effort, .. }: &Statement) -> Self {
        let Expression { graph, layout, averages } = expression;
        let tape =
            Tape::new(graph, &[drift, noise, &[*effort][..], &expression.items(), &layout.points()].concat());
        let mut outputs = tape.outputs.iter().map(|output| output.index());
        let mut take = |count: usize| Vec::from_iter(outputs.by_ref().take(count));
        Self {
            steps: steps::encode(&tape, 1.0),
            drift: take(drift.len()),
            noise: take(noise.len()),
            effort: take(1)[0],
            averages: averages.iter().map(|average| average.depth).zip(take(averages.len())).collect(),
            density_places: layout.places.iter().map(|place| take(place.point.len())).collect(),
            averages_of: averages.iter().map(|average| average.whose).collect(),
            densities_of: layout.places.iter().map(|place| place.whose).collect(),
        }
    }

    /// The expression, and its drift, noise and effort.
    fn decode(
        &self,
        dimension: usize,
        controls: usize,
        others: &[Habitat],
    ) -> Option<(Expression, [Vec<Id>; 3])> {
        let (mut expression, places) = (Expression::new(dimension, controls), self.density_places.len());
        let row = expression.layout.log_density(places);
        let ids = steps::decode(&mut expression.graph, &self.steps, [row, usize::MAX])?;
        let nodes = |steps: &[usize], count: usize| {
            steps
                .iter()
                .map(|&step| ids.get(step).copied())
                .collect::<Option<Vec<Id>>>()
                .filter(|nodes| nodes.len() == count)
        };
        // The dimension of a population, and the columns of its rows.
        let shape = |whose: Whose| {
            whose.map_or(Some([dimension, row]), |place| {
                others.get(place).map(|other| [other.dimension, other.dimension + other.controls])
            })
        };
        // For each average, and then for the roots: how many columns it reads of the player at each depth.
        let mut needs: Vec<[usize; MOST_DEPTH]> = Vec::new();
        let needs_of = |expression: &Expression, known: &[[usize; MOST_DEPTH]], roots: &[Id]| {
            let (meanings, mut own) = (expression.layout.meanings(&expression.graph, roots), [0; MOST_DEPTH]);
            for &(_, meaning) in &meanings {
                match meaning {
                    Meaning::Column(Some(depth), column) => own[depth] = own[depth].max(column + 1),
                    Meaning::Average(index) => {
                        own.iter_mut().zip(known.get(index)?).for_each(|(own, &inner)| *own = inner.max(*own))
                    }
                    Meaning::Column(None, _) => {}
                }
            }
            let inputs =
                expression.graph.inputs_of(roots).into_iter().filter(|input| input.1 != Source::Shared);
            (inputs.count() == meanings.len()).then_some(own)
        };
        for (index, &(depth, item)) in self.averages.iter().enumerate() {
            let (item, whose) = (*ids.get(item)?, self.averages_of.get(index).copied().flatten());
            let mut own = needs_of(&expression, &needs, &[item])?;
            (std::mem::take(own.get_mut(depth)?) <= shape(whose)?[1]).then_some(())?;
            needs.push(own);
            expression.averages.push(Average { depth, item, whose });
        }
        for (index, point) in self.density_places.iter().enumerate() {
            let whose = self.densities_of.get(index).copied().flatten();
            expression.layout.places.push(Place { point: nodes(point, shape(whose)?[0])?, whose });
        }
        let reads_state =
            |&(_, source, index): &(Id, Source, usize)| source != Source::Y && index < dimension;
        let roots =
            [nodes(&self.drift, dimension)?, nodes(&self.noise, dimension)?, nodes(&[self.effort], 1)?];
        let is_sound = places <= MOST_DENSITIES
            && expression.graph.inputs_of(&expression.layout.points()).iter().all(reads_state)
            && needs_of(&expression, &needs, &roots.concat())? == [0; MOST_DEPTH];
        expression.prune(&roots.concat());
        is_sound.then_some((expression, roots))
    }
}

pub fn save(path: &Path, policy: &Feedback) -> Result<()> {
    let (motion, table) = (&policy.motion, policy.timeline.table());
    let gains = Array::new([policy.gains.len()], policy.gains.clone());
    let mut tensors = tensors::of_network(
        &*policy.architecture.costate(motion.dimension(), motion.domain().circles().count())?,
        &policy.weights,
    );
    tensors.extend([named(TABLE, &table), named(GAINS, &gains)]);
    tensors.extend(policy.population.iter().map(|population| named(POPULATION, &population.rows)));
    let others = policy.others.iter().enumerate().filter(|(place, _)| motion.reads(Some(*place)));
    tensors.extend(others.map(|(place, other)| named(&format!("{POPULATION}.{place}"), &other.rows)));
    let metadata = vec![
        ("architecture", json!(policy.architecture)),
        ("dimension", json!(motion.dimension())),
        ("controls", json!(motion.controls())),
        ("horizon", json!(motion.statement.horizon)),
        ("discount", json!(motion.statement.discount)),
        ("control_limit", json!(motion.statement.limit)),
        ("domain", json!(motion.domain())),
        ("populations", json!(motion.statement.others)),
        ("is_social", json!(motion.statement.is_social)),
        ("has_sharp_densities", json!(motion.statement.has_sharp_densities)),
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
    let tables =
        [Pattern::Full, Pattern::Diagonal].map(|pattern| [times.len(), Piece::len(dimension, pattern)]);
    let table = file.tensor(TABLE, |shape| tables.iter().any(|table| shape == table), f32::MIN)?;
    let is_sound = |other: &Habitat| {
        [other.dimension, other.controls].iter().all(|count| COUNTS.contains(count))
            && other.domain.fits(other.dimension)
    };
    let others = file.entry_or("populations", Vec::new(), |others| others.iter().all(is_sound))?;
    let formulas = file.entry("formulas", |_: &Formulas| true)?.decode(dimension, controls, &others);
    let (expression, [drift, noise, effort]) = formulas.ok_or("its `formulas` are malformed")?;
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
        domain: file.entry_or("domain", Domain::Space, |domain| domain.fits(dimension))?,
        others,
        is_social: file.entry_or("is_social", false, |_| true)?,
        has_sharp_densities: file.entry_or("has_sharp_densities", false, |_| true)?,
    };
    let motion = Motion::new(statement, Vec::new()).map_err(|error| error.to_string())?;
    let crowd = |whose: Whose, habitat: &Habitat, least: usize| -> Result<_, String> {
        let name = whose.map_or(POPULATION.to_string(), |place| format!("{POPULATION}.{place}"));
        let fits = |shape: &[usize]| matches!(shape, &[nodes, (1..), width] if nodes == times.len() && (width == least || whose.is_some() && width > least));
        let rows = if motion.reads(whose) {
            file.tensor(&name, fits, f32::MIN)?
        } else {
            Array::new([times.len(), 1, 0], Vec::new())
        };
        Ok(Crowd { habitat: habitat.clone(), times: times.clone(), rows })
    };
    let other = |(place, habitat): (usize, &Habitat)| {
        crowd(Some(place), habitat, habitat.dimension + habitat.controls).map(Arc::new)
    };
    let model = architecture.costate(dimension, motion.domain().circles().count());
    Ok(Feedback {
        weights: file
            .weights(model, [TABLE, GAINS].len() + motion.statement.expression.populations().len())?,
        gains: file.tensor(GAINS, |shape| shape == [dimension], f32::MIN)?.values,
        columns: file.entry("columns", |names: &Vec<String>| [0, dimension].contains(&names.len()))?,
        population: motion
            .reads(None)
            .then(|| crowd(None, &motion.habitat(), motion.row_width()))
            .transpose()?,
        others: motion.statement.others.iter().enumerate().map(other).collect::<Result<_, _>>()?,
        motion: motion.into(),
        timeline: Timeline::of_table(times, &table.values, dimension),
        architecture,
        steps: None,
    })
}

#[cfg(test)]
mod property_tests;
