//! Each player's own descent against a frozen population: preconditioned L-BFGS for each,
//! no step of which raises that player's cost.

use super::costs::Costs;
use crate::base::Result;
use crate::base::linalg::row_major;
use crate::device::{Buffer, Cloud, Damping, Descent, Device, Product, Span, Stack, Trial};
use crate::game::kl::GaussianSolution;

pub struct BestResponse {
    device: Device,
    /// The trajectories to start from, which the caller fills, and later those to try next.
    pub trial: Buffer,
    pub best: Buffer,
    memory: usize,
    history: Buffer,
    gradient: Buffer,
    trial_direction: Buffer,
    /// The cost of each trial.
    pub costs: Buffer,
    state: Buffer,
    pub damping: Damping,
    curvature: Option<EndCurvature>,
}

/// With the terminal Hessian A⁻¹ − I of the Gaussian game, Newton's step is the undamped one plus
/// t · (A − I) times that step's own end.
struct EndCurvature {
    map_less_identity: Buffer,
    times: Buffer,
    correction: Buffer,
}

impl BestResponse {
    /// Each step remembered costs three arrays, so large populations remember one.
    fn memory(shape: Stack) -> usize {
        if shape.slices.saturating_mul(shape.rows).saturating_mul(shape.width) <= 1 << 20 { 6 } else { 1 }
    }

    /// How many arrays of this shape a descent needs.
    pub fn arrays(shape: Stack) -> f64 {
        8.0 + 3.0 * Self::memory(shape) as f64
    }

    pub fn new(device: &Device, shape: Stack, gaussian: Option<&GaussianSolution>) -> Result<Self> {
        let array = || device.allocate(shape.len());
        let curvature = gaussian.map(|gaussian| -> Result<EndCurvature> {
            let times: Vec<f32> =
                (0..shape.slices).map(|node| node as f32 / (shape.slices - 1) as f32).collect();
            Ok(EndCurvature {
                map_less_identity: device
                    .buffer_from(&row_major(&gaussian.inverse_map.map(|value| 1.0 / value - 1.0)))?,
                times: device.buffer_from(&times)?,
                correction: device.allocate(shape.slice_len())?,
            })
        });
        Ok(Self {
            device: device.clone(),
            trial: array()?,
            best: array()?,
            memory: Self::memory(shape),
            history: device.allocate(Descent::history_len(shape, Self::memory(shape)))?,
            gradient: array()?,
            trial_direction: array()?,
            costs: device.allocate(shape.rows)?,
            state: device.allocate(Descent::STATE * shape.rows)?,
            damping: Damping::default(),
            curvature: curvature.transpose()?,
        })
    }

    /// Evaluates `trial`, keeps what is better in `best`, and proposes the next trial.
    pub fn step(&mut self, costs: &mut Costs, shape: Stack, first: bool) {
        let device = &self.device;
        costs.cost(
            Cloud { shape, points: self.trial.span() },
            self.costs.span_mut(),
            Some(self.gradient.span_mut()),
        );
        device.kinetic_direction(shape, self.damping, self.gradient.span(), self.trial_direction.span_mut());
        if let Some(EndCurvature { map_less_identity, times, correction }) = &mut self.curvature {
            let (len, direction) = (shape.slice_len(), &mut self.trial_direction);
            let end = direction.part((shape.slices - 1) * len, len);
            device.matmul(
                Product::new(shape.rows, shape.width, shape.width),
                end,
                map_less_identity.span(),
                correction.span_mut(),
            );
            if shape.slices == 2 {
                device.axpby(1.0, correction.span(), 1.0, direction.part_mut(len, len));
            } else {
                device.matmul(
                    Product::new(shape.slices, len, 1).accumulating(),
                    times.span(),
                    correction.span(),
                    direction.span_mut(),
                );
            }
        }
        let trial = Trial {
            first,
            costs: self.costs.span(),
            gradient: self.gradient.span(),
            direction: self.trial_direction.span(),
        };
        let descent = Descent {
            state: self.state.span_mut(),
            best: self.best.span_mut(),
            memory: self.memory,
            history: self.history.span_mut(),
            trial: self.trial.span_mut(),
        };
        device.descend(shape, trial, descent);
    }

    /// The best trajectories found from `trial` in this many evaluations.
    pub fn run(&mut self, costs: &mut Costs, shape: Stack, evaluations: usize) -> Span<'_> {
        (0..evaluations).for_each(|evaluation| self.step(costs, shape, evaluation == 0));
        self.best.part(0, shape.len())
    }

    /// [rows, `Descent::STATE`], of which the first column is each player's cost at `best`.
    pub fn state(&self) -> Span<'_> {
        self.state.span()
    }
}
