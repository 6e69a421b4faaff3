//! What a solve returns to the script.

use super::api::{Api, bind, functions};
use super::preview::Preview;
use crate::base::{Array, Warning, bad_input, words};
use crate::device::Device;
use crate::options::read;
use crate::script::language::fault::{Fallible, Fault, to_rhai};
use crate::script::language::table::Table;
use crate::script::run::recorder::{Recorder, Results, Stage};
use crate::script::run::session::Session;
use crate::settings::Storage;
use crate::{store, transport};
use rhai::Dynamic;
use std::sync::Arc;

#[derive(Clone)]
pub struct Solution {
    device: Device,
    pub name: Option<String>,
    /// Of the stored trajectories.
    shape: [usize; 3],
    /// A rehearsal has none.
    results: Option<Arc<Results>>,
}

impl Solution {
    /// Plans a stage that ends in a velocity field, and does its `work` if this is no rehearsal.
    pub fn of(
        session: &Arc<Session>,
        stage: Stage,
        storage: &Storage,
        [particles, dimension]: [usize; 2],
        work: impl FnOnce(Recorder) -> Fallible<Results>,
    ) -> Fallible<Self> {
        let (name, shape) =
            (stage.name.map(str::to_string), [storage.of_result(particles), stage.info.steps + 1, dimension]);
        let preview = storage.preview.as_ref().map(|sides| Preview::read(sides, dimension)).transpose()?;
        let watched = |mut recorder: Recorder| {
            recorder.watcher = preview.and_then(|preview| preview.watcher(&session.device, &recorder.folder));
            work(recorder)
        };
        let results = Recorder::begin(session, stage)?.map(watched).transpose()?.map(Arc::new);
        Ok(Self { device: session.device.clone(), name, shape, results })
    }

    pub fn dimension(&self) -> usize {
        self.shape[2]
    }

    pub fn results(&self) -> Fallible<&Results> {
        self.results.as_deref().ok_or(Fault::NeedsResult)
    }

    /// The rollout's players at a time.
    pub fn population(&self, time: f64) -> Fallible<Table> {
        let [rows, nodes, width] = self.shape;
        let Some(results) = &self.results else { return Ok(Table::pending(&[rows, width])) };
        let node = (time * (nodes - 1) as f64) as usize;
        let at_node = results.rollout.at_node(node);
        Ok(results.field.carry(&self.device, &at_node, node as f64 / (nodes - 1) as f64, time)?.into())
    }

    fn carry(&self, points: &Dynamic, from: f64, to: f64) -> Fallible<Table> {
        let points = Table::points(points)?;
        match &self.results {
            Some(results) => Ok(results.field.carry(&self.device, &points.array, from, to)?.into()),
            None if points.array.width() == self.shape[2] => Ok(Table::pending(&points.array.shape)),
            None => Err(bad_input!(
                "the points have {} coordinates each, and the game {}",
                points.array.width(),
                self.shape[2]
            )
            .into()),
        }
    }

    fn log_density(&self, points: &Dynamic, time: f64) -> Fallible<Table> {
        let points = Table::points(points)?;
        let Some(results) = &self.results else { return Ok(Table::pending(&[points.array.rows()])) };
        Ok(transport::log_density(&self.device, &results.field, &points.array, time)?.into())
    }

    fn property(&self, name: &str) -> Fallible<Dynamic> {
        let trajectories = |choose: fn(&Results) -> &Arc<Array>| {
            Dynamic::from(
                self.results
                    .as_deref()
                    .map_or_else(|| Table::pending(&self.shape), |results| choose(results).clone().into()),
            )
        };
        match name {
            "particles" => return Ok(trajectories(|results| &results.particles)),
            "rollout" => return Ok(trajectories(|results| &results.rollout)),
            "status" => return Ok(store::Status::Ended(self.results()?.status).name().into()),
            "warnings" => {
                let as_map = |warning: &Warning| -> Dynamic {
                    let fields = [("kind", &warning.kind), ("message", &warning.message)];
                    Dynamic::from_map(fields.map(|(key, text)| (key.into(), text.into())).into())
                };
                return Ok(Dynamic::from_array(self.results()?.warnings.iter().map(as_map).collect()));
            }
            _ => {}
        }
        let results = self.results()?;
        let numbers = || results.certificate.iter().chain(&results.metrics);
        let names =
            numbers().map(|(name, _)| name.as_str()).chain(["particles", "rollout", "status", "warnings"]);
        let found = numbers().find(|(known, _)| known == name).map(|(_, value)| Dynamic::from_float(*value));
        Ok(found.ok_or_else(|| bad_input!("a solution has no `{name}`; {}", words::suggest(name, names)))?)
    }
}

pub fn register(api: &mut Api) {
    api.section = "Solutions";
    api.engine.register_type_with_name::<Solution>("solution");

    api.document(
        &["solution.status", "solution.warnings", "solution.exploitability", "solution.cost", "solution.residual", "solution.particles", "solution.rollout"],
        "How the solve ended; its warnings, each a map of `kind` and `message`; any number of its certificate, or else of its last epoch, by name; and its trajectories, as tables.",
    );
    // Rhai turns a property that has no getter into an index by its name.
    api.engine
        .register_indexer_get(|solution: &mut Solution, name: &str| to_rhai(|| solution.property(name)));

    functions! { api;
        /// Moves points along the learned field, from time 0 to time 1 or `t`.
        "solution.push(points)", "solution.push(points, t)"
        => (|_, _, solution: Solution, points: Dynamic, [to = 1.0]| {
            solution.carry(&points, 0.0, read::time(&to)?)
        });

        /// Moves points backward, from time 1 to time 0 or `t`.
        "solution.pull(points)", "solution.pull(points, t)"
        => (|_, _, solution: Solution, points: Dynamic, [to = 0.0]| {
            solution.carry(&points, 1.0, read::time(&to)?)
        });

        /// The population's log-density at time `t`, through the flow. The initial distribution or the target
        /// must be a built-in one.
        "solution.log_density(points, t)" => (|_, _, solution: Solution, points: Dynamic, time: Dynamic| {
            solution.log_density(&points, read::time(&time)?)
        });

        /// The rollout's players at time `t`, as a table of points.
        "solution.population(t)"
        => (|_, _, solution: Solution, time: Dynamic| solution.population(read::time(&time)?));
    }
}
