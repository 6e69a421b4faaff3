//! The baselines, and the measures of a transport.

use super::api::{Api, bind, functions};
use super::distributions::distribution;
use super::solution::{Kind, Solution};
use crate::game::Distribution;
use crate::options::read::{name_of, one_of};
use crate::script::language::fault::{Fallible, Fault};
use crate::script::language::table::Table;
use crate::script::run::plan::Work;
use crate::script::run::recorder::Stage;
use crate::script::run::session::Session;
use crate::store::SolveInfo;
use crate::transport::{self, Baseline, BaselineSettings, Method};
use rhai::Dynamic;
use std::sync::Arc;

fn sides(source: &Dynamic, target: &Dynamic) -> Fallible<[Distribution; 2]> {
    let (source, target) = (distribution(source)?, distribution(target)?);
    let target = target.aligned_to(source.names())?;
    source.check_transport(&target)?;
    Ok([source, target])
}

fn baseline(
    session: &Arc<Session>,
    method: &Dynamic,
    sides: [Distribution; 2],
    given: &Dynamic,
) -> Fallible<Solution> {
    let (device, [source, target], dimension) = (&session.device, &sides, sides[0].dimension());
    let settings = BaselineSettings::read("baseline", given, one_of(&Method::ALL)(method)?, dimension)?;
    let (method, model) = (name_of(settings.method), settings.flow.network.architecture.velocity(dimension)?);
    let rows = settings.epochs as f64 * settings.flow.updates as f64 * settings.flow.batch as f64;
    let remedy = "`particles` or `steps`, or the network's size and `batch`";
    let stage = Stage {
        name: settings.storage.name.as_deref(),
        info: SolveInfo::of_flow(
            &method,
            settings.steps,
            source.names(),
            &settings.storage,
            serde_json::json!(settings),
        ),
        epochs: settings.epochs,
        description: format!(
            "baseline {method}: {dimension} dimensions\n  velocity field: {} parameters",
            model.weight_count()
        ),
        work: settings.seconds.map_or(
            Work::of_network(3.0 * model.flops() * rows, &settings.flow.network.architecture),
            Work::Seconds,
        ),
        memory: (Baseline::memory(device, &sides, &settings)?, remedy),
    };
    session.plan_checkpoint(stage.memory.0, |device| {
        Baseline::new(device, source, target, &settings, session.key_of(None))
    })?;
    Solution::of(
        session,
        stage,
        &settings.storage,
        Kind { particles: settings.particles, dimension, controls: None },
        |mut recorder| {
            if let Some(results) = recorder.finished()? {
                return Ok(results);
            }
            let mut baseline = Baseline::new(device, source, target, &settings, recorder.key)?;
            recorder.restore(&mut baseline)?;
            let mut outcome = baseline.train(&mut recorder)?;
            transport::measure(device, &mut outcome, source, target, recorder.key)?;
            Ok(recorder.end(vec![outcome])?)
        },
    )
}

pub fn register(api: &mut Api) {
    api.section = "Transport";
    functions! { api;
        /// A weight for `kl(target)` that makes the game optimal transport, whatever the data's scale: 200
        /// times the mean squared distance between independent points of the two.
        "transport_weight(source, target)" => (|_, _, source: Dynamic, target: Dynamic| {
            let [source, target] = sides(&source, &target)?;
            Ok(transport::transport_weight(&source, &target)?)
        });

        /// Learns a flow from one distribution to another by "rectified_flow", "stochastic_interpolant",
        /// "ot_cfm" or "sb_cfm", stores it as `solve` would, and returns the solution.
        "baseline(method, source, target)", "baseline(method, source, target, options)" with BaselineSettings
        => (|session, _, method: Dynamic, source: Dynamic, target: Dynamic, [given]| {
            baseline(session, &method, sides(&source, &target)?, &given)
        });

        /// The mean squared error of mapped points, in percent of the total variance of their true images.
        "l2_uvp(mapped, truth)" => (|_, _, mapped: Dynamic, truth: Dynamic| {
            let (mapped, truth) = (Table::points(&mapped)?, Table::points(&truth)?);
            let score = transport::l2_uvp(&mapped.array, &truth.array)?;
            if mapped.is_pending || truth.is_pending { Err(Fault::NeedsResult) } else { Ok(score) }
        });
    }
}
