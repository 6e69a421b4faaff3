//! Algorithm 1, and its steps for scripts that arrange them their own way.

use super::judge::residual::Tolerance;
use super::judge::{self, Report, Subject, Verdict};
use super::state::{Phase, Solver};
use super::stopping::Course;
use super::tear::Tear;
use super::update::Moved;
use super::{Ending, Epoch, Observer, Outcome, explore, start};
use crate::base::{Array, Error, Metrics, Result, named};
use crate::device::Interpolant;
use crate::ensemble::Paths;
use crate::flow::VelocityField;
use crate::game::{Occasion, Policy};
use crate::nn::Schedule;
use crate::settings::{Settings, Start, UpdateRule};
use std::time::Instant;

/// In one epoch.
const MOST_RELOCATIONS: usize = 12;
/// The field's updates between two chances for its optimiser to take stock.
const STOCK_EVERY: usize = 200;
/// The operations in one epoch up to which a field that lags gets more updates.
const MOST_TRAINING: f64 = 3.2e11;

/// Under a cost that has settled, each searching particle gets this many best responses.
const VISITS: usize = 2;

impl Solver {
    /// Algorithm 1. A restored solver enters at the phase in which it was saved.
    pub fn solve(&mut self, observer: &mut dyn Observer) -> Result<Outcome> {
        self.draft(observer)?;
        self.cross_validate(observer)?;
        self.prepare(observer)?;
        while !self.is_over() {
            // 1. Draw fresh starts, and move them along the field.
            self.in_phase(Phase::Resample, |solver| solver.resample())?;
            // 2. Estimate the couplings from the particles, and lower each particle's cost.
            self.in_phase(Phase::Estimate, |solver| solver.estimate_costs(observer))?;
            self.in_phase(Phase::Move, |solver| solver.move_particles(None, observer))?;
            // 3. Regress the field on the particles' velocities.
            self.in_phase(Phase::Match, |solver| solver.match_flow(None, observer))?;
            self.finish_epoch(Metrics::new(), None, observer)?;
        }
        self.conclude()
    }

    pub fn resample(&mut self) -> Result<()> {
        let draw = self.draws;
        (self.draws, self.moves, self.relocations, self.rounds, self.since_round) = (draw + 1, 0, 0, 0, 0);
        if self.is_settling() {
            return self.draw_settled(self.key.purpose("settling").at(draw));
        }
        let Self { particles, matching, settings, .. } = self;
        let dynamics = particles.costs.dynamics.clone();
        self.initial.draw(self.key.purpose("starts").at(draw), particles.paths.node_mut(0))?;
        let is_warm = self.draws == 1 && (self.pilot.is_some() || self.game.guess().is_some());
        match (matching.trainer.updates(), self.pilot.take(), self.game.guess()) {
            (0, Some(pilot), _) if settings.epoch.is_none() => start::like(&pilot, particles)?,
            (0, _, Some(guess)) if settings.start == Start::Gaussian => {
                start::along(guess, &particles.costs, &mut particles.paths)?
            }
            (0, ..) => match &mut self.target {
                Some(target) => {
                    target.draw(self.key.purpose("pairs"), particles.paths.node_mut(particles.paths.steps()));
                    dynamics.roll_out(Policy::ToEnds, &mut particles.paths);
                }
                None => dynamics.roll_out(Policy::Rest, &mut particles.paths),
            },
            _ if settings.learning.is_some() && settings.update == UpdateRule::BestResponse => {
                matching.roughly(|field| dynamics.roll_out(Policy::Follow(field), &mut particles.paths));
            }
            _ => dynamics.roll_out(Policy::Follow(matching), &mut particles.paths),
        }
        particles.adapt()?;
        if is_warm && (settings.learning.is_none() || settings.settles) {
            particles.gauge_forces()
        } else {
            Ok(())
        }
    }

    /// Freezes the population, and lets the couplings learn from it.
    pub fn estimate_costs(&mut self, observer: &mut dyn Observer) -> Result<()> {
        self.particles.freeze(0);
        let occasion = if self.draws == 1 { Occasion::Started } else { Occasion::Resampled };
        while self.done < self.particles.costs.lessons(occasion) {
            self.teach(occasion, self.done..self.done + 1)?;
            self.advance(observer)?;
        }
        self.done = 0;
        Ok(())
    }

    /// Makes the epoch's updates, estimating the costs on schedule; or `count` updates against the population as frozen.
    pub fn move_particles(&mut self, count: Option<usize>, observer: &mut dyn Observer) -> Result<()> {
        let is_settling = self.is_settling();
        let usual = if is_settling { VISITS * self.answering_batches() } else { self.settings.updates };
        let (updates, period) = (count.unwrap_or(usual), self.settings.refresh_every);
        if count.is_none() && (self.epoch, self.moves) == (0, 0) {
            self.relocate(true)?;
        }
        while self.done < updates {
            let is_due = count.is_none() && self.done > 0 && self.done.is_multiple_of(period);
            if is_due && !self.rule.refreshes_itself() {
                self.particles.freeze(self.done / period);
                self.teach(Occasion::Refreshed, 0..usize::MAX)?;
            }
            let lessons =
                self.course.as_ref().map_or(self.settings.epochs, |_| Course::most_lessons(&self.settings));
            let progress = (self.epoch as f64 + self.done as f64 / updates as f64) / lessons as f64;
            let turn = if is_settling { self.moves % self.answering_batches() } else { self.moves };
            let is_at_rest = match self.rule.update(&mut self.particles, turn)? {
                Moved::Nothing { .. } => true,
                Moved::All => false,
                Moved::Batch(_) if is_settling => false,
                Moved::Batch(batch) => self
                    .particles
                    .costs
                    .teach(Occasion::Moved, 0..usize::MAX, batch, progress)
                    .map(|()| false)?,
            };
            let is_stirred =
                count.is_none() && (self.end_round(is_at_rest)? || is_at_rest && self.relocate(false)?);
            if is_at_rest && !is_stirred {
                break;
            }
            self.moves += 1;
            self.advance(observer)?;
        }
        self.done = 0;
        self.finite(self.particles.magnitude()?)?;
        if count.is_none() {
            self.teach(Occasion::Finished, 0..usize::MAX)?;
        }
        judge::divergence::check_population(&mut self.particles, self.game.guess(), self.rule.remedy())
    }

    /// Lets the estimates catch up with the particles, if they want to and it is time. Returns whether they did.
    fn end_round(&mut self, is_at_rest: bool) -> Result<bool> {
        let rounds = self.particles.costs.rounds();
        self.since_round += 1;
        let is_due = if self.rule.refreshes_itself() {
            is_at_rest || self.since_round >= rounds.updates
        } else {
            self.since_round * (rounds.count + 1) >= self.settings.updates
        };
        if self.rounds >= rounds.count || !is_due {
            return Ok(false);
        }
        let progress = self.progress(self.rounds, rounds.count);
        self.particles.freeze(0);
        self.particles.costs.teach(
            Occasion::Settled,
            0..usize::MAX,
            self.particles.paths.cloud(),
            progress,
        )?;
        self.particles.adapt()?;
        (self.rounds, self.since_round) = (self.rounds + 1, 0);
        self.rule.restart(&mut self.particles).map(|()| true)
    }

    /// Moves particles to cheaper basins, if there are any. Returns whether it did.
    fn relocate(&mut self, only_off_ridges: bool) -> Result<bool> {
        let key = self.key.purpose("scouts").child(self.draws as u64).child(self.moves as u64);
        let may = self.settings.may_explore() && self.relocations < MOST_RELOCATIONS;
        if !may || !explore::relocate(&mut self.particles, self.rule.lone_damping(), only_off_ridges, key)? {
            return Ok(false);
        }
        self.relocations += 1;
        self.rule.restart(&mut self.particles).map(|()| true)
    }

    /// Fits the velocity field to the particles' trajectories, by the epoch's updates or by `count`.
    pub fn match_flow(&mut self, count: Option<usize>, observer: &mut dyn Observer) -> Result<()> {
        if self.done == 0 {
            self.matching.load(self.particles.paths.cloud())?;
            if self.settings.adapts_training {
                self.matching.focus()?;
            }
        }
        let updates = count.unwrap_or(self.flow_updates());
        // Where the frame alone follows the particles, as in a linear-quadratic game, only rounding noise is left to learn.
        let updates = if self.matching.frame.gain < 3e-5 { updates.div_ceil(50) } else { updates };
        self.train_flow(0, updates, observer)?;
        let is_last = count.is_none() && self.epoch() == self.planned_epochs();
        if is_last && self.settings.adapts_training && self.settings.flow.interpolant == Interpolant::Smooth {
            self.cover_fringes(updates, observer)?;
        }
        self.done = 0;
        Ok(())
    }

    /// A field that loses players where the crowd parts is trained as long again, beside the particles too. That makes it
    /// rougher, so no other field is.
    fn cover_fringes(&mut self, updates: usize, observer: &mut dyn Observer) -> Result<()> {
        let Some(tear) = Tear::find(&mut self.particles)? else { return Ok(()) };
        if self.done > updates || tear.loses_players(&mut self.particles, &mut self.matching)? {
            tracing::info!(
                "the field loses players where the crowd parts, so it is trained beside the particles too"
            );
            self.matching.cover(&tear.fringes())?;
            self.train_flow(updates, updates, observer)?;
            self.matching.cover(&[])?;
        }
        Ok(())
    }

    /// The epoch's `updates` of the field from the `first` on, under a schedule of their own.
    fn train_flow(&mut self, first: usize, updates: usize, observer: &mut dyn Observer) -> Result<()> {
        let schedule = self.settings.flow.network.schedule;
        while self.done < first + updates {
            let done = self.done - first;
            let factor = if let Some(lessons) =
                self.lessons().filter(|&lessons| lessons < self.planned_epochs())
            {
                // The field comes to rest only once the cost has.
                let settled = (self.epoch as f64 + done as f64 / updates as f64 - lessons as f64).max(0.0);
                schedule.factor(settled / (self.planned_epochs() - lessons) as f64)
            } else if self.settings.learning.is_some() || schedule == Schedule::Constant {
                // A coupling is learned over the whole run, and the field settles with it.
                schedule.factor(self.progress(done, updates))
            } else {
                // Every epoch may be the last, so each ends at rest, and the next starts lower.
                schedule.factor(done as f64 / updates as f64) / (1.0 + self.epoch as f64 / 2.0)
            };
            if self.settings.adapts_training && self.done > 0 && self.done.is_multiple_of(STOCK_EVERY) {
                self.matching.trainer.take_stock()?;
            }
            self.matching.update(self.settings.flow.interpolant, factor)?;
            self.advance(observer)?;
        }
        Ok(())
    }

    /// The paper's start for transport: flow matching on straight lines between independent pairs.
    pub fn prepare(&mut self, observer: &mut dyn Observer) -> Result<()> {
        let Settings { start, start_updates, start_at_random_times, ref flow, .. } = self.settings;
        let updates = if start == Start::Lines { start_updates } else { 0 };
        let interpolant = if start_at_random_times { Interpolant::Smooth } else { flow.interpolant };
        while let (Phase::Lines, true, Some(target)) = (self.phase, self.done < updates, &mut self.target) {
            if self.done.is_multiple_of(self.settings.particles.div_ceil(self.settings.flow.batch)) {
                let (key, paths) = (self.key.purpose("lines").at(self.done), &mut self.particles.paths);
                self.initial.draw_any(key.child(0), paths.node_mut(0));
                target.draw(key.child(1), paths.node_mut(paths.steps()));
                self.particles.costs.dynamics.roll_out(Policy::ToEnds, paths);
                self.matching.load(paths.cloud())?;
            }
            self.matching.update(
                interpolant,
                self.settings.flow.network.schedule.factor(self.done as f64 / updates as f64),
            )?;
            self.advance(observer)?;
        }
        if self.phase == Phase::Lines {
            self.matching.trainer.end_epoch()?;
            self.phase = Phase::Resample;
            self.done = 0;
        }
        Ok(())
    }

    /// Freezes the particles as the population, and returns their residual.
    pub fn residual(&mut self) -> Result<f64> {
        let residual = self.particles.assess()?;
        self.finite(residual)
    }

    /// Ends the epoch, decides whether the run goes on unless `is_last` says, and tells the observer.
    pub fn finish_epoch(
        &mut self,
        extra: Metrics,
        is_last: Option<bool>,
        observer: &mut dyn Observer,
    ) -> Result<()> {
        let mut metrics = self.take_stock().map_err(|error| self.in_this_epoch(error))?;
        metrics.extend(extra);
        self.is_over = is_last.unwrap_or(self.is_over);
        (self.epoch, self.phase) = (self.epoch + 1, Phase::Resample);
        self.plan_epochs();
        let kept =
            self.settings.storage.of_epoch(self.epoch, (self.settings.steps + 1) * self.settings.dimension);
        let particles = kept.map(|count| self.trajectories(count)).transpose()?;
        let field = observer.wants_field().then(|| self.field()).transpose()?;
        observer.epoch(Epoch { number: self.epoch, metrics, particles, field })?;
        let done = if self.is_over() { 1.0 } else { self.progress(0, 1) };
        observer.pause(self, done)
    }

    /// Of the residual.
    fn tolerance(&mut self) -> Result<f64> {
        let Self { settings, particles, rule, .. } = self;
        if let Some(tolerance) = settings.tolerance {
            return Ok(tolerance);
        }
        let (damping, mut own) = (rule.damping(), None);
        let scratch = match rule.scratch() {
            Some(scratch) => scratch,
            None => own.insert(Paths::new(&particles.costs.ensemble.device, particles.paths.shape())?),
        };
        let Tolerance { relative, rounding } = Tolerance::of(particles, damping, scratch)?;
        Ok(relative.max(rounding))
    }

    fn take_stock(&mut self) -> Result<Metrics> {
        let residual = self.residual()?;
        self.particles.costs.learners().try_for_each(|learner| learner.calibrate())?;
        let (tolerance, moves) = (self.tolerance()?, self.moves);
        let mut report = judge::epoch(&mut self.subject(), [residual, tolerance], moves)?;
        self.particles.costs.learners().try_for_each(|learner| learner.end_epoch())?;
        self.matching.trainer.end_epoch()?;
        // The first epoch's particles did not come from the field, so it cannot vouch for the loop.
        let is_learning =
            self.particles.costs.learners().any(|learner| learner.lessons(Occasion::Refreshed) > 0);
        self.is_over = report.is_converged && report.is_followed && self.epoch > 0 && !is_learning;
        self.is_converged = report.is_converged;
        let is_settling = self.is_settling();
        if let Self { course: Some(course), game, settings, particles, key, .. } = self {
            // Particles at rest under a cost that was learned from a sample prove no equilibrium.
            (self.is_over, self.is_converged) = (false, false);
            if !is_settling {
                let gain = course.review(self.epoch + 1, game, settings, &mut particles.costs, *key)?;
                report.metrics.extend(named(gain.map(|gain| ("held_out_gain", gain))));
            }
        }
        if self.settings.learning.is_none() {
            self.adapt_training(&report)?;
        }
        Ok(report.metrics)
    }

    /// A field that is slow to follow gets the stronger optimiser first, and after that more updates.
    fn adapt_training(&mut self, report: &Report) -> Result<()> {
        let is_slow = report.is_lagging || !report.is_followed && self.epoch > 0;
        if is_slow
            && !self.matching.trainer.try_harder()
            && report.is_lagging
            && self.settings.adapts_training
        {
            let each = self.settings.flow.update_flops(self.settings.dimension, self.settings.steps)?;
            if 2.0 * each * self.flow_updates() as f64 <= MOST_TRAINING {
                self.training_factor *= 2;
            }
        }
        Ok(())
    }

    /// No epoch can follow this.
    pub fn conclude(&mut self) -> Result<Outcome> {
        self.rule.retire()?;
        self.outcome()
    }

    /// Judges the learned field, and gathers the results.
    pub(super) fn outcome(&mut self) -> Result<Outcome> {
        let (kept, is_converged) =
            (self.settings.storage.of_result(self.settings.particles), self.is_converged);
        let Verdict { mut certificate, warnings, rollout } =
            judge::certify(&mut self.subject(), is_converged)?;
        certificate
            .extend(named(self.course.as_ref().map(|course| ("kept_epoch", course.kept_epoch as f64))));
        let rollout = self.download(&{ rollout }, kept)?;
        let strategy = self.field()?.into();
        let status = if is_converged && warnings.is_empty() { Ending::Converged } else { Ending::Finished };
        Ok(Outcome {
            status,
            particles: self.trajectories(kept)?,
            rollout,
            controls: None,
            certificate,
            warnings,
            strategy,
        })
    }

    pub(super) fn field(&self) -> Result<VelocityField> {
        let field = match self.game.target().filter(|_| self.settings.mirror) {
            Some(source) => self.matching.field(source, Some(&self.game.initial)),
            None => self.matching.field(&self.game.initial, self.game.target()),
        };
        Ok(VelocityField { horizon: self.game.horizon, ..field? })
    }

    pub fn is_over(&self) -> bool {
        self.is_over || self.epoch >= self.planned_epochs()
    }

    /// The epoch under way, counted from 1.
    pub fn epoch(&self) -> usize {
        self.epoch + 1
    }

    pub fn in_this_epoch(&self, error: Error) -> Error {
        error.within(format!("epoch {}", self.epoch()))
    }

    /// The first `count` particles' trajectories, as [count, steps + 1, dimension].
    pub fn trajectories(&self, count: usize) -> Result<Array> {
        self.download(&self.particles.paths, count)
    }

    /// In the time of the game as it was stated.
    fn download(&self, paths: &Paths, count: usize) -> Result<Array> {
        let mut found = paths.download(count, self.settings.steps)?;
        if self.settings.mirror {
            let (length, width) = (found.width(), self.settings.dimension);
            for path in found.values.chunks_exact_mut(length) {
                path.reverse();
                path.chunks_exact_mut(width).for_each(<[f32]>::reverse);
            }
        }
        Ok(found)
    }

    pub(super) fn subject(&mut self) -> Subject<'_> {
        let Self { game, settings, key, particles, matching, rule, .. } = self;
        Subject {
            game,
            settings,
            key: *key,
            particles,
            matching,
            damping: rule.damping(),
            lone_damping: rule.lone_damping(),
        }
    }

    fn flow_updates(&self) -> usize {
        self.settings.flow.updates * self.training_factor
    }

    fn in_phase(&mut self, phase: Phase, step: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.phase > phase {
            return Ok(());
        }
        self.phase = phase;
        step(self).map_err(|error| self.in_this_epoch(error))
    }

    fn teach(&mut self, occasion: Occasion, lessons: std::ops::Range<usize>) -> Result<()> {
        let progress = self.progress(1, 2);
        self.particles.costs.teach(occasion, lessons, self.particles.paths.cloud(), progress)
    }

    fn finite(&mut self, size: f64) -> Result<f64> {
        if size.is_finite() { Ok(size) } else { Err(self.particles.diverged(self.rule.remedy())) }
    }

    /// Under a budget of time, the number of epochs follows from how long they have taken so far.
    fn plan_epochs(&mut self) {
        if let Some(budget) = self.settings.seconds {
            self.spent += std::mem::replace(&mut self.clock, Instant::now()).elapsed().as_secs_f64();
            self.settings.epochs =
                ((budget / self.spent * self.epoch as f64).round() as usize).clamp(self.epoch, 999_999);
        }
    }

    /// The share of the run that is done, when `done` of this epoch's `updates` are.
    fn progress(&self, done: usize, updates: usize) -> f64 {
        (self.epoch as f64 + done as f64 / updates as f64) / self.planned_epochs() as f64
    }

    fn advance(&mut self, observer: &mut dyn Observer) -> Result<()> {
        self.done += 1;
        let share = |updates: usize| self.done as f64 / updates.max(self.done) as f64;
        let of_epoch = match self.phase {
            Phase::Move => 0.5 * share(self.settings.updates),
            Phase::Match => 0.5 + 0.5 * share(self.flow_updates()),
            _ => 0.0,
        };
        let done = (self.epoch as f64 + of_epoch) / self.planned_epochs() as f64;
        observer.pause(self, done)
    }
}
