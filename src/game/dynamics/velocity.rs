//! x′ = v at the cost ½ |v|². The paths themselves are then the unknowns, and the effort's curvature is tridiagonal.

use super::{Dynamics, Policy};
use crate::device::{Block, Cloud, Damping, Device, Span, SpanMut};
use crate::ensemble::Paths;

pub struct Velocity(pub Device);

impl Dynamics for Velocity {
    fn roll_out(&self, policy: Policy, paths: &mut Paths) {
        let (steps, len) = (paths.steps(), paths.shape().slice_len());
        match policy {
            Policy::Follow(field) => field.follow(paths),
            Policy::Rest => {
                let (starts, later) = paths.split_starts();
                self.0.copy_block(Block::rows(steps, len).reading_every(0), starts.span(), later);
            }
            Policy::ToEnds => {
                let (starts, later) = paths.split_starts();
                let (mut inner, ends) = later.split((steps - 1) * len);
                for node in 1..steps {
                    let (t, mut points) = (node as f32 / steps as f32, inner.part((node - 1) * len, len));
                    self.0.copy(starts.span(), points.lend());
                    self.0.axpby(t, ends.span(), 1.0 - t, points);
                }
            }
        }
    }

    fn efforts(&self, paths: Cloud, out: SpanMut) {
        self.0.kinetic_costs(paths.shape, paths.points, out);
    }

    fn adjoint(&self, paths: Cloud, gradient: SpanMut) {
        self.0.add_kinetic_gradient(paths.shape, paths.points, gradient);
    }

    fn precondition(&self, damping: Damping, gradient: Cloud, out: SpanMut) {
        self.0.kinetic_direction(gradient.shape, damping, gradient.points, out);
    }

    fn descend(&self, rate: f32, forces: Span, paths: &mut Paths) {
        self.0.kinetic_update(paths.shape(), rate, forces, paths.span_mut());
    }

    fn amplification(&self, steps: usize) -> f64 {
        2.5 * (steps as f64).powi(2)
    }
}
