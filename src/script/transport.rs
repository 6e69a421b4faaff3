//! The baselines, and the measures of a transport.

use super::api::{Api, bind};
use super::arrays::Table;
use super::distributions::distribution;
use super::fault::{Fallible, Fault};
use super::networks::{self, FLOW_OPTIONS, NETWORK_OPTIONS};
use super::options::{self, OptionSpec, Options, at_least, between, choice, name_of, some};
use super::recorder::Recorder;
use super::session::Session;
use super::solution::Solution;
use super::solve::{STAGE_OPTIONS, read_saving};
use super::value;
use crate::base::{bad_input, words};
use crate::device::Interpolant;
use crate::game::{Distribution, Reference};
use crate::store::SolveInfo;
use crate::transport::{self, Baseline, BaselineSettings, Method};
use rhai::Dynamic;
use serde_json::json;
use std::sync::Arc;

/// A KL cost this many times the squared distances leaves an error in the map that no sample could show.
const STIFFNESS: f64 = 200.0;

const METHODS: &[(&str, Method)] = &[
    ("rectified_flow", Method::RectifiedFlow),
    ("stochastic_interpolant", Method::StochasticInterpolant),
    ("ot_cfm", Method::OtCfm),
    ("sb_cfm", Method::SbCfm),
];

const BASELINE_OPTIONS: &[OptionSpec] = &[
    ("epochs", "60", "Each has `flow`'s `updates`."),
    (
        "seconds",
        "none",
        "Trains for this much wall-clock time instead, so that the run no longer repeats to the bit.",
    ),
    ("steps", "16", "The time intervals of the rollout."),
    ("particles", "8192", "The trajectories of the rollout, and the pairs that a reflow draws at a time."),
    (
        "reflows",
        "1",
        "How often rectified flow trains again on its own pairs. The rounds share the epochs equally.",
    ),
    ("sigma", "0.5", "The noise of SB-CFM's bridge, as a share of the data's spread."),
];

fn sides(source: &Dynamic, target: &Dynamic) -> Fallible<[Distribution; 2]> {
    let (source, target) = (distribution(source)?, distribution(target)?);
    source.check_transport(&target)?;
    Ok([source, target])
}

fn baseline(
    session: &Arc<Session>,
    method: &Dynamic,
    [source, target]: [Distribution; 2],
    given: &Dynamic,
) -> Fallible<Solution> {
    let given = Options::new("baseline", given, &[BASELINE_OPTIONS, STAGE_OPTIONS])?;
    let (name, dimension) = (given.get("name", value::text)?, source.dimension());
    let mut settings = BaselineSettings::defaults(choice(METHODS)(method)?, dimension);
    given.set("epochs", &mut settings.epochs, between(1, 999_999))?;
    given.set("seconds", &mut settings.seconds, some(options::positive))?;
    given.set("steps", &mut settings.steps, between(1, 100_000))?;
    given.set("particles", &mut settings.particles, at_least(2))?;
    given.set("reflows", &mut settings.reflows, between(0, 100))?;
    given.set("sigma", &mut settings.sigma, options::positive)?;
    networks::read_flow(&given.nested("flow", &[NETWORK_OPTIONS, FLOW_OPTIONS])?, &mut settings.flow)?;
    settings.saving = read_saving(&given)?;
    if settings.flow.interpolant != Interpolant::Smooth {
        return Err(bad_input!("a baseline has its own paths; leave `interpolant` out of `flow`").into());
    }

    let (key, memory) = (session.claim(name.as_deref())?, settings.memory(&source, &target)?);
    session.require_memory(memory, "`particles` or `steps`, or the network's size and `batch`")?;
    let shape =
        [settings.saving.keep.unwrap_or(usize::MAX).min(settings.particles), settings.steps + 1, dimension];
    let (method, reference) = (name_of(METHODS, settings.method), Reference::choose(&source, Some(&target)));
    if session.is_rehearsal() {
        let (model, updates) = (
            settings.flow.network.velocity(dimension)?,
            settings.epochs as f64 * settings.flow.updates as f64,
        );
        let (weights, flops) =
            (model.weight_count(), 3.0 * model.flops() * updates * settings.flow.batch as f64);
        let plan =
            format!("baseline {method}: {dimension} dimensions\n  velocity field: {weights} parameters");
        match settings.seconds {
            None => session.plan(plan, memory, flops),
            Some(seconds) => session.state().plans.push(format!(
                "{plan}\n  memory: about {}\n  networks' work: {seconds} s",
                words::bytes(memory)
            )),
        }
        return Ok(Solution::new(session, name, shape, None));
    }

    let described = json!({
        "dimension": dimension, "particles": settings.particles, "steps": settings.steps, "epochs": settings.epochs,
        "seconds": settings.seconds, "reflows": settings.reflows, "sigma": settings.sigma, "flow": networks::describe_flow(&settings.flow),
    });
    let info = SolveInfo {
        method: method.to_string(),
        steps: settings.steps,
        half: settings.saving.half,
        settings: described,
    };
    let mut recorder = Recorder::begin(session, name.as_deref(), info, settings.epochs)?;
    if let Some(results) = recorder.finished()? {
        return Ok(Solution::new(session, name, shape, Some(results)));
    }
    let mut baseline = Baseline::new(&session.device, &source, &target, &settings, key)?;
    recorder.restore(&mut baseline)?;
    let mut outcome = baseline.train(&mut recorder)?;
    outcome.field.reference = reference;
    outcome.certificate.extend(transport::measure(&session.device, &outcome.field, &source, &target, key)?);
    Ok(Solution::new(session, name, shape, Some(recorder.end(outcome)?)))
}

pub fn register(api: &mut Api) {
    api.section = "Transport";
    api.document(
        &["transport_weight(source, target)"],
        "A weight for `kl(target)` that makes the game optimal transport, whatever the data's scale: \
         200 times the mean squared distance between independent points of the two.",
    );
    bind!(api, "transport_weight", |_, _, source: Dynamic, target: Dynamic| {
        let [source, target] = sides(&source, &target)?;
        Ok(STIFFNESS * transport::separation(&source, &target))
    });

    let entry = api.document(
        &["baseline(method, source, target)", "baseline(method, source, target, options)"],
        "Learns a flow from one distribution to another by \"rectified_flow\", \"stochastic_interpolant\", \"ot_cfm\" or \"sb_cfm\", \
         stores it as `solve` would, and returns the solution.",
    );
    entry.options.extend([
        ("", BASELINE_OPTIONS),
        ("", STAGE_OPTIONS),
        ("flow", NETWORK_OPTIONS),
        ("flow", FLOW_OPTIONS),
    ]);
    bind!(api, "baseline", |session, _, method: Dynamic, source: Dynamic, target: Dynamic| {
        baseline(session, &method, sides(&source, &target)?, &Options::none())
    });
    bind!(api, "baseline", |session,
                            _,
                            method: Dynamic,
                            source: Dynamic,
                            target: Dynamic,
                            given: Dynamic| {
        baseline(session, &method, sides(&source, &target)?, &given)
    });

    api.document(
        &["l2_uvp(mapped, truth)"],
        "The mean squared error of mapped points, in percent of the total variance of their true images.",
    );
    bind!(api, "l2_uvp", |_, _, mapped: Dynamic, truth: Dynamic| {
        let (mapped, truth) = (Table::points(&mapped)?, Table::points(&truth)?);
        let score = transport::l2_uvp(&mapped.array, &truth.array)?;
        if mapped.is_pending || truth.is_pending { Err(Fault::NeedsResult) } else { Ok(score) }
    });
}
