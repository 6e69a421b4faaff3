//! Algorithm 1, and its steps for scripts that arrange them their own way.

use super::judge::{self, Subject};
use super::state::{Phase, Solver};
use super::update::Moved;
use super::{Ending, Epoch, Observer, Outcome, start};
use crate::base::{Array, Error, Metrics, Result};
use crate::game::{Occasion, Policy};
use crate::nn::Schedule;
use crate::settings::{Start, UpdateRule};
use std::time::Instant;

impl Solver {
    /// Algorithm 1. A restored solver enters at the phase in which it was saved.
    pub fn solve(&mut self, observer: &mut dyn Observer) -> Result<Outcome> {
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
        let Self { particles, matching, settings, .. } = self;
        let dynamics = particles.costs.dynamics.clone();
        self.initial.draw_mirrored(self.key.purpose("starts").at(self.draws), particles.paths.node_mut(0));
        (self.draws, self.moves) = (self.draws + 1, 0);
        match (matching.trainer.updates(), self.game.guess()) {
            (0, Some(guess)) if settings.start == Start::Gaussian => start::along(guess, particles)?,
            (0, _) => dynamics.roll_out(Policy::Rest, &mut particles.paths),
            _ if settings.learning.is_some() && settings.update == UpdateRule::BestResponse => {
                matching.roughly(|field| dynamics.roll_out(Policy::Follow(field), &mut particles.paths));
            }
            _ => dynamics.roll_out(Policy::Follow(matching), &mut particles.paths),
        }
        particles.freeze(0);
        Ok(())
    }

    /// Freezes the population, and lets the couplings learn from it.
    pub fn estimate_costs(&mut self, observer: &mut dyn Observer) -> Result<()> {
        self.particles.freeze(0);
        while self.done < self.particles.costs.lessons(Occasion::Resampled) {
            self.teach(Occasion::Resampled, self.done..self.done + 1);
            self.advance(observer)?;
        }
        self.done = 0;
        Ok(())
    }

    /// Makes the epoch's updates, estimating the costs on schedule; or `count` updates against the population as frozen.
    pub fn move_particles(&mut self, count: Option<usize>, observer: &mut dyn Observer) -> Result<()> {
        let (updates, period) = (count.unwrap_or(self.settings.updates), self.settings.refresh_every);
        while self.done < updates {
            let is_due = count.is_none() && self.done > 0 && self.done.is_multiple_of(period);
            if is_due && !self.rule.refreshes_itself() {
                self.particles.freeze(self.done / period);
                self.teach(Occasion::Refreshed, 0..usize::MAX);
            }
            let progress = self.progress(self.done, updates);
            match self.rule.update(&mut self.particles, self.moves)? {
                Moved::Nothing => break,
                Moved::All => {}
                Moved::Batch(batch) => {
                    self.particles.costs.teach(Occasion::Moved, 0..usize::MAX, batch, progress)
                }
            }
            self.moves += 1;
            self.advance(observer)?;
        }
        self.done = 0;
        self.finite(self.particles.magnitude()?).map(drop)
    }

    /// Fits the velocity field to the particles' trajectories, by the epoch's updates or by `count`.
    pub fn match_flow(&mut self, count: Option<usize>, observer: &mut dyn Observer) -> Result<()> {
        if self.done == 0 {
            self.matching.load(self.particles.paths.cloud())?;
        }
        let (updates, schedule) =
            (count.unwrap_or(self.settings.flow.updates), self.settings.flow.network.schedule);
        // Where the frame alone follows the particles, as in a linear-quadratic game, only rounding noise is left to learn.
        let updates = if self.matching.frame.gain < 3e-5 { updates.div_ceil(50) } else { updates };
        while self.done < updates {
            let factor = if self.settings.learning.is_some() || schedule == Schedule::Constant {
                // A coupling is learned over the whole run, and the field settles with it.
                schedule.factor(self.progress(self.done, updates))
            } else {
                // Every epoch may be the last, so each ends at rest, and the next starts lower.
                schedule.factor(self.done as f64 / updates as f64) / (1.0 + self.epoch as f64 / 2.0)
            };
            self.matching.update(factor);
            self.advance(observer)?;
        }
        self.done = 0;
        Ok(())
    }

    /// The paper's start for transport: flow matching on straight lines between independent pairs.
    pub fn prepare(&mut self, observer: &mut dyn Observer) -> Result<()> {
        let updates = self.settings.start_updates;
        while let (Phase::Lines, true, Some(target)) = (self.phase, self.done < updates, &mut self.target) {
            if self.done.is_multiple_of(self.settings.particles.div_ceil(self.settings.flow.batch)) {
                let (key, paths) = (self.key.purpose("lines").at(self.done), &mut self.particles.paths);
                self.initial.draw(key.child(0), paths.node_mut(0));
                target.draw(key.child(1), paths.node_mut(paths.steps()));
                self.particles.costs.dynamics.roll_out(Policy::ToEnds, paths);
                self.matching.load(paths.cloud())?;
            }
            self.matching
                .update(self.settings.flow.network.schedule.factor(self.done as f64 / updates as f64));
            self.advance(observer)?;
        }
        if self.phase == Phase::Lines {
            self.matching.end_epoch()?;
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
        observer.epoch(Epoch { number: self.epoch, metrics, particles })?;
        let done = if self.is_over() { 1.0 } else { self.progress(0, 1) };
        observer.pause(self, done)
    }

    fn take_stock(&mut self) -> Result<Metrics> {
        let residual = self.residual()?;
        self.particles.costs.learners().try_for_each(|learner| learner.calibrate())?;
        let moves = self.moves;
        let report = judge::epoch(&mut self.subject(), residual, moves)?;
        self.particles.costs.learners().try_for_each(|learner| learner.end_epoch())?;
        self.matching.end_epoch()?;
        // The first epoch's particles did not come from the field, so it cannot vouch for the loop.
        self.is_over = report.is_converged && report.is_followed && self.epoch > 0;
        self.is_converged = report.is_converged;
        Ok(report.metrics)
    }

    /// Judges the learned field, and gathers the results.
    pub fn conclude(&mut self) -> Result<Outcome> {
        let (kept, is_converged) =
            (self.settings.storage.of_result(self.settings.particles), self.is_converged);
        let (certificate, rollout) = judge::certify(&mut self.subject(), is_converged)?;
        let rollout = { rollout }.download(kept, self.settings.steps)?;
        let field = self.matching.field(&self.game.initial, self.game.target())?;
        let status = if is_converged { Ending::Converged } else { Ending::Finished };
        Ok(Outcome { status, particles: self.trajectories(kept)?, rollout, certificate, field })
    }

    pub fn is_over(&self) -> bool {
        self.is_over || self.epoch >= self.settings.epochs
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
        self.particles.paths.download(count, self.settings.steps)
    }

    pub(super) fn subject(&mut self) -> Subject<'_> {
        let Self { game, settings, key, particles, matching, rule, .. } = self;
        Subject { game, settings, key: *key, particles, matching, damping: rule.damping() }
    }

    fn in_phase(&mut self, phase: Phase, step: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.phase > phase {
            return Ok(());
        }
        self.phase = phase;
        step(self).map_err(|error| self.in_this_epoch(error))
    }

    fn teach(&mut self, occasion: Occasion, lessons: std::ops::Range<usize>) {
        let progress = self.progress(1, 2);
        self.particles.costs.teach(occasion, lessons, self.particles.paths.cloud(), progress);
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
        (self.epoch as f64 + done as f64 / updates as f64) / self.settings.epochs as f64
    }

    fn advance(&mut self, observer: &mut dyn Observer) -> Result<()> {
        self.done += 1;
        let share = |updates: usize| self.done as f64 / updates.max(self.done) as f64;
        let of_epoch = match self.phase {
            Phase::Move => 0.5 * share(self.settings.updates),
            Phase::Match => 0.5 + 0.5 * share(self.settings.flow.updates),
            _ => 0.0,
        };
        let done = (self.epoch as f64 + of_epoch) / self.settings.epochs as f64;
        observer.pause(self, done)
    }
}
