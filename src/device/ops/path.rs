//! Operations on trajectories.
//!
//! Trajectories have the shape [m + 1, particles, dimension], time first, with Δt = 1 / m. Slice 0
//! holds the starts, which never move: every gradient and direction is zero there.

use crate::device::random::Key;
use crate::device::{Span, SpanMut, Stack};

/// What the proximal term adds to the diagonal of L / Δt.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Damping {
    /// At slices 1 to m − 1.
    pub interior: f32,
    /// At slice m.
    pub end: f32,
}

/// The state of a separate descent for each particle. See [`PathOps::descend`].
pub struct Descent<'a> {
    /// How many steps each particle remembers, from 1 to `MOST_MEMORY`.
    pub memory: usize,
    /// [particles, `STATE`]: the cost at `best`, the step's length, the scale γ, the number of steps
    /// recorded, and s · y of each step held, newest first.
    pub state: SpanMut<'a>,
    /// [particles, `arrays`, m · dimension]: the direction, the gradient and the plain direction at `best`,
    /// room to work, and then s, y and P y of each step held.
    pub history: SpanMut<'a>,
    pub best: SpanMut<'a>,
    /// The trajectories just evaluated, which are replaced by the next to evaluate.
    pub trial: SpanMut<'a>,
}

impl Descent<'_> {
    pub const MOST_MEMORY: usize = 8;
    pub const STATE: usize = 4 + Self::MOST_MEMORY;

    /// The length of `history`.
    pub fn history_len(shape: Stack, memory: usize) -> usize {
        (4 + 3 * memory) * (shape.len() - shape.slice_len())
    }
}

/// What was found at the trial trajectories.
#[derive(Clone, Copy)]
pub struct Trial<'a> {
    pub first: bool,
    /// [particles]
    pub costs: Span<'a>,
    pub gradient: Span<'a>,
    /// The preconditioned direction of descent, −P · gradient.
    pub direction: Span<'a>,
}

/// Which positions and velocities flow matching regresses on.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Interpolant {
    /// Row r takes words = key.words(r), the particle `below(words[0], particles)` and the time
    /// `unit(words[1])`, on the polynomial through the nearest four nodes (see [`stencil`]).
    Smooth,
    /// Row r takes the particle `below(key.words(r / m)[0], particles)`, and the forward difference at
    /// the left end of interval r mod m.
    Differences,
}

#[derive(Clone, Copy, Debug)]
pub struct FlowBatch {
    pub key: Key,
    pub rows: usize,
    pub interpolant: Interpolant,
    /// A smooth interpolant squares its random time.
    pub favours_start: bool,
    /// The network reads the time t as clock[0] · t + clock[1].
    pub clock: [f32; 2],
    /// What velocities are multiplied by.
    pub velocity_scale: f32,
}

/// Interpolation at one time by the polynomial through up to four consecutive nodes.
pub struct Stencil {
    pub first: usize,
    pub nodes: usize,
    pub weights: [f32; 4],
    /// The weights of the derivative in t. They sum to zero.
    pub slopes: [f32; 4],
}

/// The stencil at time t in [0, 1], on a grid of `steps` intervals.
#[inline(always)]
pub fn stencil(steps: usize, t: f32) -> Stencil {
    // With a constant number of nodes, the loops unroll and their divisions vanish.
    if steps >= 3 { stencil_of(4, steps, t) } else { stencil_of(steps + 1, steps, t) }
}

#[inline(always)]
fn stencil_of(nodes: usize, steps: usize, t: f32) -> Stencil {
    let position = t * steps as f32;
    let first = (position as usize).saturating_sub(1).min(steps + 1 - nodes);
    let offset = position - first as f32;
    let (mut weights, mut slopes) = ([0.0; 4], [0.0; 4]);
    for node in 0..nodes {
        let (mut weight, mut slope) = (1.0, 0.0);
        for other in (0..nodes).filter(|&other| other != node) {
            let inverse_gap = 1.0 / (node as f32 - other as f32);
            let factor = (offset - other as f32) * inverse_gap;
            slope = slope * factor + weight * inverse_gap;
            weight *= factor;
        }
        (weights[node], slopes[node]) = (weight, slope * steps as f32);
    }
    Stencil { first, nodes, weights, slopes }
}

/// One stage of a Runge–Kutta step. See [`PathOps::integrator_stage`].
#[derive(Clone, Copy, Debug)]
pub struct Stage {
    pub advance: f32,
    pub weight: f32,
    pub time: f32,
}

/// The kernels of players who choose their velocity. Only their dynamics call these.
pub trait KineticOps {
    /// Adds the kinetic cost's gradient to `gradient`, which holds the couplings' part:
    /// ((X_j − X_{j−1}) − (X_{j+1} − X_j)) / Δt, without the second difference at j = m. Zeroes slice 0.
    fn add_kinetic_gradient(&self, shape: Stack, positions: Span, gradient: SpanMut);

    /// costs[particle] = Σ |X_j − X_{j−1}|² / (2 Δt)
    fn kinetic_costs(&self, shape: Stack, positions: Span, costs: SpanMut);

    /// The paper's update, X −= rate · (kinetic gradient + forces), every slice from the old positions.
    fn kinetic_update(&self, shape: Stack, rate: f32, forces: Span, positions: SpanMut);

    /// Solves (L / Δt + diag(damping)) · direction = −gradient along time, for each particle and
    /// coordinate. L is tridiag(−1, 2, −1) on slices 1 to m, with its last diagonal entry 1.
    fn kinetic_direction(&self, shape: Stack, damping: Damping, gradient: Span, direction: SpanMut);
}

pub trait PathOps {
    /// One safeguarded step of L-BFGS for each particle, whose first guess of the inverse Hessian is γ P.
    /// - The first trial, or one that costs no more than `best`, becomes the best, and the step's length is 1.
    ///   At the first, γ = 1 and nothing is held. Later, with s and y the changes of position and of gradient,
    ///   the step is recorded and γ = s · y / y · P y if both are positive; if not, γ doubles.
    /// - Otherwise, NaN included, the length is quartered.
    ///
    /// Then trial = best + length · direction.
    fn descend(&self, shape: Stack, trial: Trial, descent: Descent);

    /// Draws a batch for flow matching. `inputs` is [rows, dimension + 1], a position and then the
    /// time; `targets` is [rows, dimension].
    fn flow_batch(&self, shape: Stack, batch: FlowBatch, positions: Span, inputs: SpanMut, targets: SpanMut);

    /// inputs = [state + advance · slope, time] and next += weight · slope, for [rows, dimension].
    /// Without a slope, inputs = [state, time] and next = state.
    fn integrator_stage(
        &self,
        shape: Stack,
        stage: Stage,
        state: Span,
        slope: Option<Span>,
        next: SpanMut,
        inputs: SpanMut,
    );
}
