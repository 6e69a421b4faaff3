//! Each player's own descent against a frozen population: preconditioned L-BFGS for each,
//! no move of which raises that player's cost.

use super::costs::Costs;
use crate::base::Result;
use crate::base::linalg::row_major;
use crate::device::{Buffer, Cloud, Damping, Descent, Device, Product, SpanMut, Stack, Trial};
use crate::ensemble::Paths;
use crate::game::Guess;

pub struct BestResponse {
    device: Device,
    /// The trajectories to start from, which the caller fills, and later those to try next.
    pub trial: Paths,
    best: Buffer,
    memory: usize,
    history: Buffer,
    gradient: Buffer,
    direction: Buffer,
    trial_costs: Buffer,
    state: Buffer,
    pub damping: Damping,
    curvature: Option<EndCurvature>,
}

/// With the terminal Hessian A⁻¹ − I that a guessed map A implies, Newton's move is the undamped one plus
/// t · (A − I) times that move's own end.
struct EndCurvature {
    map_less_identity: Buffer,
    correction: Buffer,
    times: Buffer,
}

impl EndCurvature {
    fn new(device: &Device, shape: Stack, guess: &Guess) -> Result<Self> {
        let times: Vec<f32> = (1..shape.slices).map(|node| node as f32 / (shape.slices - 1) as f32).collect();
        Ok(Self {
            map_less_identity: device
                .buffer_from(&row_major(&guess.inverse_map.map(|value| 1.0 / value - 1.0)))?,
            correction: device.allocate(shape.slice_len())?,
            times: device.buffer_from(&times)?,
        })
    }

    fn correct(&mut self, device: &Device, shape: Stack, direction: SpanMut) {
        let (len, end) = (shape.slice_len(), Cloud { shape, points: direction.span() }.ends().points);
        let product = Product::new(shape.rows, shape.width, shape.width);
        device.matmul(product, end, self.map_less_identity.span(), self.correction.span_mut());
        let spread = Product::new(shape.slices - 1, len, 1).accumulating();
        device.matmul(spread, self.times.span(), self.correction.span(), direction.split(len).1);
    }
}

impl BestResponse {
    pub fn new(device: &Device, shape: Stack, guess: Option<&Guess>) -> Result<Self> {
        // Each move remembered costs three arrays, so large populations remember one.
        let (memory, array) = (if shape.len() <= 1 << 20 { 6 } else { 1 }, || device.allocate(shape.len()));
        Ok(Self {
            device: device.clone(),
            trial: Paths::new(device, shape)?,
            best: array()?,
            memory,
            history: device.allocate(Descent::history_len(shape, memory))?,
            gradient: array()?,
            direction: array()?,
            trial_costs: device.allocate(shape.rows)?,
            state: device.allocate(Descent::STATE * shape.rows)?,
            damping: Damping::default(),
            curvature: guess.map(|guess| EndCurvature::new(device, shape, guess)).transpose()?,
        })
    }

    /// Evaluates `trial`, keeps what is better, and proposes the next trial.
    fn evaluate(&mut self, costs: &mut Costs, first: bool) {
        let shape = self.trial.shape();
        costs.cost(self.trial.cloud(), self.trial_costs.span_mut(), Some(self.gradient.span_mut()));
        let gradient = self.gradient.span();
        costs.dynamics.precondition(
            self.damping,
            Cloud { shape, points: gradient },
            self.direction.span_mut(),
        );
        if let Some(curvature) = &mut self.curvature {
            curvature.correct(&self.device, shape, self.direction.span_mut());
        }
        let trial =
            Trial { first, costs: self.trial_costs.span(), gradient, direction: self.direction.span() };
        let descent = Descent {
            state: self.state.span_mut(),
            best: self.best.span_mut(),
            memory: self.memory,
            history: self.history.span_mut(),
            trial: self.trial.span_mut(),
        };
        self.device.descend(shape, trial, descent);
    }

    /// The best trajectories found from `trial` in this many evaluations.
    pub fn run(&mut self, costs: &mut Costs, evaluations: usize) -> Cloud<'_> {
        self.evaluate(costs, true);
        self.run_on(costs, evaluations - 1)
    }

    /// Goes on from where `run` ended.
    pub fn run_on(&mut self, costs: &mut Costs, evaluations: usize) -> Cloud<'_> {
        (0..evaluations).for_each(|_| self.evaluate(costs, false));
        self.best()
    }

    pub fn best(&self) -> Cloud<'_> {
        Cloud { shape: self.trial.shape(), points: self.best.part(0, self.trial.shape().len()) }
    }

    /// Each player's lowest cost so far.
    pub fn best_costs(&self) -> Result<Vec<f32>> {
        let states = self.device.to_vec(self.state.part(0, Descent::STATE * self.trial.shape().rows))?;
        Ok(states.into_iter().step_by(Descent::STATE).collect())
    }
}
