//! What a solver tells the outside world. It knows nothing of files or terminals.

use crate::base::{Array, Metrics, Result, Warning};
use crate::device::Persist;
use crate::feedback::Strategy;
use crate::flow::VelocityField;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// The last epoch met the tolerance, and there is no warning.
    Converged,
    /// It ended in any other way, short of failing.
    Finished,
}

pub struct Epoch {
    /// Counted from 1.
    pub number: usize,
    pub metrics: Metrics,
    /// Some optimised trajectories, [particles, steps + 1, dimension], if this epoch is one to save.
    pub particles: Option<Array>,
    /// If the observer wants it.
    pub field: Option<VelocityField>,
}

pub struct Outcome {
    pub status: Ending,
    /// Both [particles, steps + 1, dimension].
    pub particles: Array,
    pub rollout: Array,
    /// The rollout's, where they are known already.
    pub controls: Option<Array>,
    /// Measures of the learned field on fresh starts.
    pub certificate: Metrics,
    pub warnings: Vec<Warning>,
    pub strategy: Strategy,
}

impl Outcome {
    pub fn add(&mut self, measures: Metrics, warnings: Vec<Warning>) {
        self.certificate.extend(measures);
        self.warnings.extend(warnings);
        if !self.warnings.is_empty() {
            self.status = Ending::Finished;
        }
    }
}

pub trait Observer {
    fn wants_field(&self) -> bool {
        false
    }

    /// A rough field, ahead of the first epoch.
    fn draft(&mut self, _: VelocityField) -> Result<()> {
        Ok(())
    }

    fn epoch(&mut self, epoch: Epoch) -> Result<()>;

    /// The same epoch of each population.
    fn epochs(&mut self, each: Vec<Epoch>) -> Result<()> {
        each.into_iter().try_for_each(|epoch| self.epoch(epoch))
    }

    /// Called between updates, whenever `state` could be saved and later restored to go on with the
    /// same bits. `done` is the share of the work behind us. An error stops the solver.
    fn pause(&mut self, state: &mut dyn Persist, done: f64) -> Result<()>;
}

pub struct Unobserved;

impl Observer for Unobserved {
    fn epoch(&mut self, _: Epoch) -> Result<()> {
        Ok(())
    }

    fn pause(&mut self, _: &mut dyn Persist, _: f64) -> Result<()> {
        Ok(())
    }
}
