//! A step of L-BFGS for each particle, by the two-loop recursion.

use super::simd::{Scattered, dot, pieces, unrolled, vectorised};
use crate::device::{Descent, Stack, Trial};

/// One particle's share of the state and of the history.
struct Particle<'a> {
    len: usize,
    memory: usize,
    state: &'a mut [f32; Descent::STATE],
    direction: &'a mut [f32],
    gradient: &'a mut [f32],
    plain: &'a mut [f32],
    work: &'a mut [f32],
    steps: &'a mut [f32],
}

pub fn descend(shape: Stack, rows_per_task: usize, found: Trial, descent: Descent) {
    let memory = descent.memory;
    let (len, record) = ((shape.slices - 1) * shape.width, Descent::history_len(shape, memory) / shape.rows);
    let [history, best, trial] =
        [descent.history, descent.best, descent.trial].map(|span| Scattered::new(span.host()));
    let states = &mut descent.state.host()[..Descent::STATE * shape.rows];
    pieces(states, Descent::STATE * rows_per_task, |first, states| {
        vectorised!(unrolled!(
            shape,
            for (row, state) in (first / Descent::STATE..).zip(states.as_chunks_mut().0) {
                let width = shape.width;
                let start = |slice: usize| slice * shape.slice_len() + row * width;
                // SAFETY: a row belongs to one task, which holds one slice of each array at a time.
                let at = |slice: usize| unsafe {
                    (best.part(start(slice), width), trial.part(start(slice), width))
                };
                // SAFETY: as above.
                let (direction, rest) = unsafe { history.part(row * record, record) }.split_at_mut(len);
                let (gradient, rest) = rest.split_at_mut(len);
                let (plain, rest) = rest.split_at_mut(len);
                let (work, steps) = rest.split_at_mut(len);
                let mut particle = Particle { len, memory, state, direction, gradient, plain, work, steps };

                let cost = found.costs.host()[row];
                if found.first || cost <= particle.state[0] {
                    for (slice, work) in (1..).zip(particle.work.chunks_exact_mut(width)) {
                        work.copy_from_slice(&found.gradient.host()[start(slice)..][..width]);
                    }
                    let new_plain = |slice: usize| &found.direction.host()[start(slice)..][..width];
                    if found.first {
                        particle.state[2..4].copy_from_slice(&[1.0, 0.0]);
                    } else {
                        particle.record(width, new_plain);
                    }
                    particle.gradient.copy_from_slice(particle.work);
                    for (slice, plain) in (1..).zip(particle.plain.chunks_exact_mut(width)) {
                        plain.copy_from_slice(new_plain(slice));
                    }
                    for (best, trial) in (0..shape.slices).map(at) {
                        best.copy_from_slice(trial);
                    }
                    particle.state[..2].copy_from_slice(&[cost, 1.0]);
                    particle.choose_direction();
                } else {
                    particle.state[1] /= 4.0;
                }
                for ((best, trial), direction) in
                    (1..).map(at).take(shape.slices - 1).zip(particle.direction.chunks_exact(width))
                {
                    trial.copy_from_slice(best);
                    add(trial, particle.state[1], direction);
                }
            }
        ));
    });
}

#[inline(always)]
fn add(to: &mut [f32], factor: f32, from: &[f32]) {
    for (to, &from) in to.iter_mut().zip(from) {
        *to = factor.mul_add(from, *to);
    }
}

impl Particle<'_> {
    /// Takes in the step just made, given the new gradient in `work`.
    #[inline(always)]
    fn record<'a>(&mut self, width: usize, new_plain: impl Fn(usize) -> &'a [f32]) {
        // The old gradient and plain direction become y and P y.
        for (old, new) in self.gradient.iter_mut().zip(&*self.work) {
            *old = new - *old;
        }
        for (slice, plain) in (1..).zip(self.plain.chunks_exact_mut(width)) {
            add(plain, -1.0, new_plain(slice));
        }
        let [_, length, scale, recorded, products @ ..] = self.state;
        let (curvature, change) =
            (*length * dot(self.direction, self.gradient) as f32, dot(self.gradient, self.plain) as f32);
        if !(curvature > 0.0 && change > 0.0) {
            *scale *= 2.0;
            return;
        }
        let (s, rest) = self.steps[*recorded as usize % self.memory * 3 * self.len..].split_at_mut(self.len);
        s.fill(0.0);
        add(s, *length, self.direction);
        rest[..self.len].copy_from_slice(self.gradient);
        rest[self.len..][..self.len].copy_from_slice(self.plain);
        products.rotate_right(1);
        (products[0], *scale, *recorded) = (curvature, curvature / change, *recorded + 1.0);
    }

    /// From the gradient in `work`, which is used up.
    #[inline(always)]
    fn choose_direction(&mut self) {
        let ([_, _, scale, recorded, products @ ..], len) = (*self.state, self.len);
        let held = (recorded as usize).min(self.memory);
        let array = |age: usize, index: usize| {
            &self.steps[((recorded as usize - 1 - age) % self.memory * 3 + index) * len..][..len]
        };
        let mut weights = [0.0; Descent::MOST_MEMORY];
        self.direction.copy_from_slice(self.plain);
        for age in 0..held {
            weights[age] = dot(array(age, 0), self.work) as f32 / products[age];
            add(self.work, -weights[age], array(age, 1));
            add(self.direction, weights[age], array(age, 2));
        }
        for value in &mut *self.direction {
            *value *= scale;
        }
        for age in (0..held).rev() {
            let weight = weights[age] + dot(array(age, 1), self.direction) as f32 / products[age];
            add(self.direction, -weight, array(age, 0));
        }
    }
}
