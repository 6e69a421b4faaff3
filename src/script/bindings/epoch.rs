//! Algorithm 1's steps, for a script that writes the body of an epoch itself.

use super::api::{Api, bind, functions};
use crate::base::Metrics;
use crate::base::lock;
use crate::base::{Result, bad_input};
use crate::device::Persist;
use crate::game::kl;
use crate::options::read;
use crate::script::language::fault::{Fallible, Fault, to_rhai};
use crate::script::language::table::Table;
use crate::script::run::captured::Captured;
use crate::script::run::recorder::{Both, Recorder};
use crate::script::run::session::Session;
use crate::settings::Settings;
use crate::solver::{self, METRICS, Observer, Solver, Unobserved};
use crate::store::check_name;
use rhai::{Dynamic, FnPtr, INT, NativeCallContext};
use std::sync::{Arc, Mutex};

/// The argument of an `epoch` closure.
#[derive(Clone)]
pub struct EpochSteps(Arc<Mutex<Body>>);

struct Body {
    /// A rehearsal has none, and neither has a handle kept past its solve.
    solver: Option<Solver>,
    /// Of the trajectories.
    shape: [usize; 3],
    horizon: f64,
    has_particles: bool,
    recorded: Metrics,
    wants_stop: bool,
}

impl EpochSteps {
    pub fn new(solver: Option<Solver>, settings: &Settings, horizon: f64) -> Self {
        let has_particles = solver.as_ref().is_some_and(|solver| solver.epoch() > 1);
        let body = Body {
            solver,
            shape: [settings.particles, settings.steps + 1, settings.dimension],
            horizon,
            has_particles,
            recorded: Metrics::new(),
            wants_stop: false,
        };
        Self(Arc::new(Mutex::new(body)))
    }

    /// Runs one step, which does nothing in a rehearsal.
    fn step<T>(&self, step: impl FnOnce(&mut Solver) -> Result<T>) -> Result<Option<T>> {
        let mut body = lock(&self.0);
        if !body.has_particles {
            return Err(bad_input!("there are no particles yet; begin the first epoch with `e.resample()`"));
        }
        body.solver
            .as_mut()
            .map(|solver| step(solver).map_err(|error| solver.in_this_epoch(error)))
            .transpose()
    }

    pub fn call(&self, session: &Session, context: &NativeCallContext, closure: &FnPtr) -> Fallible<()> {
        session.state().is_solving = true;
        let result = closure.call_raw(context, None, [Dynamic::from(self.clone())]);
        session.state().is_solving = false;
        drop(result?);
        Ok(self.step(|_| Ok(())).map(drop)?)
    }

    fn record(&self, name: &Dynamic, number: &Dynamic) -> Result<()> {
        let (name, number) = (read::text(name)?, read::real(number)?);
        check_name("a metric", &name)?;
        if METRICS.contains(&name.as_str()) || name == kl::LOSS_METRIC {
            return Err(bad_input!("every epoch records `{name}` itself; choose another name"));
        }
        let recorded = &mut lock(&self.0).recorded;
        recorded.retain(|(known, _)| *known != name);
        recorded.push((name, number));
        Ok(())
    }

    fn trajectories(&self) -> Result<Table> {
        let found = self.step(|solver| solver.trajectories(usize::MAX))?;
        Ok(found.map_or_else(|| Table::pending(&lock(&self.0).shape), Table::from))
    }
}

/// Adds what the closure carries from epoch to epoch to each checkpoint.
struct Carrying<'a> {
    recorder: &'a mut Recorder,
    captured: Captured<'a>,
}

impl Observer for Carrying<'_> {
    fn wants_field(&self) -> bool {
        self.recorder.wants_field()
    }

    fn epoch(&mut self, epoch: solver::Epoch) -> Result<()> {
        self.recorder.epoch(epoch)
    }

    fn pause(&mut self, state: &mut dyn Persist, done: f64) -> Result<()> {
        self.recorder.pause(&mut Both(state, &mut self.captured), done)
    }
}

/// A closure cannot be saved halfway, so checkpoints come between its epochs.
pub fn solve(
    session: &Session,
    context: &NativeCallContext,
    closure: &FnPtr,
    (mut solver, horizon): (Solver, f64),
    recorder: &mut Recorder,
) -> Fallible<solver::Outcome> {
    let mut captured = Captured::new(session, closure);
    recorder.restore(&mut Both(&mut solver, &mut captured))?;
    let observer = &mut Carrying { recorder, captured };
    solver.prepare(observer)?;
    let settings = solver.settings.clone();
    while !solver.is_over() {
        let epoch = EpochSteps::new(Some(solver), &settings, horizon);
        epoch.call(session, context, closure)?;
        let mut body = lock(&epoch.0);
        solver = body.solver.take().expect("only this loop takes the solver");
        solver.finish_epoch(std::mem::take(&mut body.recorded), Some(body.wants_stop), observer)?;
    }
    Ok(solver.conclude()?)
}

pub fn register(api: &mut Api) {
    api.section = "Writing an epoch";
    api.engine.register_type_with_name::<EpochSteps>("epoch");

    functions! { api;
        /// Draws fresh starts, and moves them along the velocity field.
        "e.resample()" => (|_, _, epoch: EpochSteps| {
            lock(&epoch.0).has_particles = true;
            Ok(epoch.step(Solver::resample).map(drop)?)
        });

        /// Freezes the particles as the population, and trains the classifier where there is one.
        "e.estimate_costs()" => (|_, _, epoch: EpochSteps| {
            Ok(epoch.step(|solver| solver.estimate_costs(&mut Unobserved)).map(drop)?)
        });

        /// Without a number, all the epoch's updates as Algorithm 1 makes them. With one, that many against
        /// the population last frozen; the proximal step freezes it anew for each.
        "e.move_particles()", "e.move_particles(updates)" => (|_, _, epoch: EpochSteps, [updates = ()]| {
            let updates = (!updates.is_unit()).then(|| read::count(&updates, 0)).transpose()?;
            Ok(epoch.step(|solver| solver.move_particles(updates, &mut Unobserved)).map(drop)?)
        });

        /// Fits the velocity field to the particles' trajectories.
        "e.match_flow()", "e.match_flow(updates)" => (|_, _, epoch: EpochSteps, [updates = ()]| {
            let updates = (!updates.is_unit()).then(|| read::count(&updates, 0)).transpose()?;
            Ok(epoch.step(|solver| solver.match_flow(updates, &mut Unobserved)).map(drop)?)
        });

        /// Freezes the particles as the population, and returns their residual.
        "e.residual()" => (|_, _, epoch: EpochSteps| epoch.step(Solver::residual)?.ok_or(Fault::NeedsResult));
    }

    api.document(
        &["e.number", "e.particles", "e.population(t)"],
        "The epoch, from 1; the trajectories as a table; the particles at the node nearest to time `t`.",
    );
    api.engine.register_get("number", |epoch: &mut EpochSteps| {
        lock(&epoch.0).solver.as_ref().map_or(1, Solver::epoch) as INT
    });
    api.engine.register_get("particles", |epoch: &mut EpochSteps| to_rhai(|| Ok(epoch.trajectories()?)));
    bind!(api, "population", |_, _, epoch: EpochSteps, time: Dynamic| {
        let all = epoch.trajectories()?;
        let horizon = lock(&epoch.0).horizon;
        let node = (read::time(&time, horizon)? / horizon * (all.array.shape[1] - 1) as f64).round() as usize;
        Ok(Table { array: Arc::new(all.array.at_node(node)), ..all })
    });

    functions! { api;
        /// Stores a number of the script's own in `/metrics/NAME`.
        "e.record(name, number)"
        => (|_, _, epoch: EpochSteps, name: Dynamic, number: Dynamic| Ok(epoch.record(&name, &number)?));
    }

    api.document(&["e.stop()"], "Makes this epoch the last. Without it, all `epochs` run.");
    api.engine.register_fn("stop", |epoch: EpochSteps| lock(&epoch.0).wants_stop = true);
}
