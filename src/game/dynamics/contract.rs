//! All that the solver knows of how players move.

use crate::device::{Cloud, Damping, Span, SpanMut};
use crate::ensemble::Paths;

/// A learned rule for moving.
pub trait Field {
    /// Fills the later nodes from the starts.
    fn follow(&mut self, paths: &mut Paths);
}

pub enum Policy<'a> {
    /// Make no effort.
    Rest,
    /// Reach the ends that the paths hold already, with the least effort.
    ToEnds,
    Follow(&'a mut dyn Field),
}

pub trait Dynamics: Send + Sync {
    /// Fills the paths from their starts.
    fn roll_out(&self, policy: Policy, paths: &mut Paths);

    /// Each path's cost of effort.
    fn efforts(&self, paths: Cloud, out: SpanMut);

    /// Turns the couplings' gradient at each node into that of the path's whole cost.
    fn adjoint(&self, paths: Cloud, gradient: SpanMut);

    /// The move against `gradient` that the effort's own curvature calls for, with `damping` added to it.
    fn precondition(&self, damping: Damping, gradient: Cloud, out: SpanMut);

    /// Moves by `rate` against the whole gradient, given the couplings' part.
    fn descend(&self, rate: f32, forces: Span, paths: &mut Paths);

    /// What the adjoint multiplies independent errors of the nodes by.
    fn amplification(&self, steps: usize) -> f64;
}
