//! One stage of a run: planning, skipping or restoring it, and passing its epochs to the store and the progress display.
//!
//! The order of calls is `begin`; `finished`, which may settle it; `restore`; `epoch` and `pause`, the last
//! pause with `done` = 1; and `end`. A plain stage has `finished_plain` and `end_plain` in their places.

use super::plan::Work;
use super::session::Session;
use crate::base::{Array, Metrics, Result, Warning};
use crate::batch::{Clock, changes, signals};
use crate::device::random::Key;
use crate::device::{Archive, Persist};
use crate::feedback::Strategy;
use crate::flow::VelocityField;
use crate::report::progress::Progress;
use crate::solver::{Ending, Epoch, Observer, Outcome};
use crate::store::{Run, Solve, SolveInfo, strategy};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

/// What is known of a stage before any work.
pub struct Stage<'a> {
    pub name: Option<&'a str>,
    pub info: SolveInfo,
    pub epochs: usize,
    /// What `check` says of it.
    pub description: String,
    pub work: Work,
    /// In bytes, and the settings that lower it.
    pub memory: (f64, &'a str),
}

pub struct Results {
    pub status: Ending,
    pub particles: Arc<Array>,
    pub rollout: Arc<Array>,
    /// The last epoch's.
    pub metrics: Metrics,
    pub certificate: Metrics,
    pub warnings: Vec<Warning>,
    pub strategy: Strategy,
}

/// Sees the field after each epoch, and adds to that epoch's metrics.
pub type Watcher = Box<dyn FnMut(usize, &VelocityField) -> Result<Metrics>>;

pub struct Recorder {
    pub watcher: Option<Watcher>,
    /// Of the stage's random numbers.
    pub key: Key,
    session: Arc<Session>,
    title: String,
    /// Where the stage may leave files.
    pub folder: PathBuf,
    progress: Progress,
    clock: Clock,
    stopwatch: Stopwatch,
    /// An earlier process finished the stage. This is what starts it again, should its results not do.
    finished_as: Option<SolveInfo>,
    epochs: usize,
    /// The number of the epoch that has ended since the last pause.
    just_ended: Option<usize>,
    /// What the stopwatch shows when the next draft is due.
    next_draft: f64,
}

impl Recorder {
    /// A rehearsal only plans the stage, and gets no recorder.
    pub fn begin(session: &Arc<Session>, stage: Stage) -> Result<Option<Self>> {
        let Stage { name, info, epochs, description, work, memory: (memory, remedy) } = stage;
        let key = session.claim(name)?;
        session.require_memory(memory, remedy)?;
        if session.is_rehearsal() {
            session.state().plan.add_stage(description, memory, work);
            return Ok(None);
        }
        let (title, mut run) = (name.unwrap_or("solve"), session.store());
        let root = run.folder().to_path_buf();
        let (is_known, is_finished) = match run.enter(name)? {
            Some(earlier) => (true, changes::is_stage_finished(&root, title, earlier, &info, epochs)?),
            None => (false, false),
        };
        if !is_finished {
            run.start(info.clone(), epochs, is_known)?;
        }
        Ok(Some(Self {
            watcher: None,
            key,
            session: session.clone(),
            title: title.to_string(),
            folder: Run::stage_folder(&root, name),
            progress: Progress::new(title, epochs),
            clock: session.clock(),
            stopwatch: Stopwatch { read: Instant::now(), total: 0.0, at_last_epoch: 0.0 },
            finished_as: is_finished.then_some(info),
            epochs,
            just_ended: None,
            next_draft: 0.0,
        }))
    }

    /// The results of each population, if an earlier process finished the stage. Those stored as f16 are not the
    /// script's, so they are left to be worked out again from the last checkpoint.
    pub fn finished(&mut self) -> Result<Option<Vec<Results>>> {
        if self.finished_as.is_none() {
            return Ok(None);
        }
        let mut all = Vec::new();
        for (folder, solve) in self.session.store().parts() {
            let (metrics, solve) = (solve.last_metrics(), solve.clone());
            let (Some(status), Some(particles), Some(rollout), false) =
                (solve.ended, solve.particles, solve.rollout, solve.info.half)
            else {
                return Ok(None);
            };
            let (certificate, warnings, strategy) =
                (solve.certificate, solve.warnings, strategy::load(&folder)?);
            all.push(Results { status, particles, rollout, metrics, certificate, warnings, strategy });
        }
        self.skip();
        Ok(Some(all))
    }

    /// The numbers that `end_plain` was given, if an earlier process finished the stage.
    pub fn finished_plain(&mut self) -> Option<Metrics> {
        self.finished_as.as_ref()?;
        let numbers = self.session.store().solve().certificate.clone();
        self.skip();
        Some(numbers)
    }

    fn skip(&self) {
        tracing::info!("{}: finished already", self.title);
        self.session.store().leave();
    }

    pub fn has_checkpoint(&self) -> bool {
        self.finished_as.is_some() || self.session.store().has_checkpoint()
    }

    /// Overwrites a newly built `state` with the stage's checkpoint, if it has one.
    pub fn restore(&mut self, state: &mut dyn Persist) -> Result<()> {
        let mut run = self.session.store();
        if let Some(info) = self.finished_as.take() {
            run.start(info, self.epochs, true)?;
        }
        if let Some(path) = run.restore(&mut Both(state, &mut self.stopwatch))? {
            let epochs = run.solve().epochs();
            tracing::info!("{}: resumed from {}, with {epochs} epochs done", self.title, path.display());
        }
        Ok(())
    }

    /// Stores the outcome of each population.
    pub fn end(self, outcomes: Vec<Outcome>) -> Result<Vec<Results>> {
        let (mut run, mut all) = (self.session.store(), Vec::new());
        for ((folder, solve), outcome) in run.parts().into_iter().zip(outcomes) {
            let Outcome { status, particles, rollout, controls, certificate, warnings, strategy } = outcome;
            let controls =
                controls.map_or_else(|| strategy.controls_along(&self.session.device, &rollout), Ok)?;
            let [particles, rollout, controls] = [particles, rollout, controls].map(Arc::new);
            [solve.particles, solve.rollout, solve.controls] =
                [particles.clone(), rollout.clone(), controls].map(Some);
            strategy::save(&folder, &strategy)?;
            (solve.ended, solve.certificate, solve.warnings) =
                (Some(status), certificate.clone(), warnings.clone());
            all.push(Results {
                status,
                particles,
                rollout,
                metrics: solve.last_metrics(),
                certificate,
                warnings,
                strategy,
            });
        }
        run.solve().sum_up();
        for Warning { population, message, .. } in &run.solve().warnings {
            tracing::warn!(
                "{}{message}",
                population.as_ref().map_or(String::new(), |name| format!("population `{name}`: "))
            );
        }
        run.end().map(|()| all)
    }

    /// The metrics of each epoch so far, without its time.
    pub fn history(&self) -> Vec<Metrics> {
        let mut run = self.session.store();
        let of = |solve: &Solve, epoch| {
            solve.metrics_of(epoch).into_iter().filter(|(name, _)| name != "seconds").collect()
        };
        (1..=run.solve().epochs()).map(|epoch| of(run.solve(), epoch)).collect()
    }

    /// `numbers` become the stage's certificate.
    pub fn end_plain(self, numbers: Metrics) -> Result<()> {
        let mut run = self.session.store();
        (run.solve().ended, run.solve().certificate) = (Some(Ending::Finished), numbers);
        run.end()
    }

    fn add_epoch(&mut self, mut epoch: Epoch, mut of_populations: Vec<Epoch>) -> Result<()> {
        let now = self.stopwatch.seconds();
        let began = std::mem::replace(&mut self.stopwatch.at_last_epoch, now);
        of_populations
            .iter_mut()
            .chain([&mut epoch])
            .for_each(|each| each.metrics.push(("seconds".to_string(), now - began)));
        self.progress.epoch(epoch.number, &epoch.metrics);
        self.session.limits.renew();
        self.just_ended = Some(epoch.number);
        self.session.store().add_epoch(epoch, of_populations)
    }
}

impl Observer for Recorder {
    fn wants_field(&self) -> bool {
        self.watcher.is_some() || self.stopwatch.seconds() >= self.next_draft
    }

    fn draft(&mut self, field: VelocityField) -> Result<()> {
        let now = self.stopwatch.seconds();
        if now < self.next_draft {
            return Ok(());
        }
        strategy::save_draft(&self.folder, &field)?;
        // Drafts take at most a hundredth of the time, and ever less.
        self.next_draft = (1.5 * now).max(1.0).max(now + 100.0 * (self.stopwatch.seconds() - now));
        Ok(())
    }

    fn epoch(&mut self, mut epoch: Epoch) -> Result<()> {
        if let Some(field) = epoch.field.take() {
            if let Some(watcher) = &mut self.watcher {
                epoch.metrics.extend(watcher(epoch.number, &field)?);
            }
            self.draft(field)?;
        }
        self.add_epoch(epoch, Vec::new())
    }

    fn epochs(&mut self, each: Vec<Epoch>) -> Result<()> {
        if self.session.store().solve().populations.is_empty() {
            return each.into_iter().try_for_each(|epoch| self.epoch(epoch));
        }
        let residuals = each.iter().flat_map(|epoch| &epoch.metrics).filter(|(name, _)| name == "residual");
        let metrics = Vec::from_iter(residuals.max_by(|a, b| a.1.total_cmp(&b.1)).cloned());
        self.add_epoch(Epoch { number: each[0].number, metrics, particles: None, field: None }, each)
    }

    fn pause(&mut self, state: &mut dyn Persist, done: f64) -> Result<()> {
        self.progress.advance(done);
        let is_last = self.just_ended.take().is_some_and(|number| number == self.epochs || done >= 1.0);
        let going_on = signals::check();
        if is_last || going_on.is_err() || self.clock.is_due() {
            self.clock.time(|| self.session.store().checkpoint(&mut Both(state, &mut self.stopwatch)))?;
        }
        going_on
    }
}

/// Two states, saved as one.
pub struct Both<'a>(pub &'a mut dyn Persist, pub &'a mut dyn Persist);

impl Persist for Both<'_> {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        self.0.persist(archive, prefix)?;
        self.1.persist(archive, prefix)
    }
}

/// Seconds that stand still between a checkpoint and its restoring.
struct Stopwatch {
    /// When it showed `total`.
    read: Instant,
    total: f64,
    at_last_epoch: f64,
}

impl Stopwatch {
    fn seconds(&self) -> f64 {
        self.total + self.read.elapsed().as_secs_f64()
    }
}

impl Persist for Stopwatch {
    fn persist(&mut self, archive: &mut dyn Archive, _: &str) -> Result<()> {
        (self.total, self.read) = (self.seconds(), Instant::now());
        archive.number("stopwatch.total", &mut self.total)?;
        archive.number("stopwatch.at_last_epoch", &mut self.at_last_epoch)
    }
}
