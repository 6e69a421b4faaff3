//! What a solve has learned, of either kind. Its times are the game's own.

use super::Feedback;
use crate::base::{Array, Error, Result, bad_input};
use crate::device::Device;
use crate::device::random::Key;
use crate::flow::VelocityField;

#[derive(Clone)]
pub enum Strategy {
    Field(Box<VelocityField>),
    Feedback(Box<Feedback>),
}

impl From<VelocityField> for Strategy {
    fn from(field: VelocityField) -> Self {
        Self::Field(Box::new(field))
    }
}

impl Strategy {
    pub fn horizon(&self) -> f64 {
        match self {
            Self::Field(field) => field.horizon,
            Self::Feedback(policy) => policy.motion.statement.horizon,
        }
    }

    /// For `what`, which only a velocity field can give.
    pub fn field(&self, what: &str) -> Result<&VelocityField> {
        match self {
            Self::Field(field) => Ok(field),
            Self::Feedback(_) => Err(Self::has_no_field(what)),
        }
    }

    pub fn has_no_field(what: &str) -> Error {
        bad_input!(
            "{what} needs a velocity field, and a game with noise or dynamics has a feedback policy; use its rollout instead"
        )
    }

    /// The names of the coordinates of points at this time, if they have any.
    pub fn columns(&self, time: f64) -> &[String] {
        match self {
            Self::Field(field) => {
                let [of_starts, of_target] = &field.columns;
                if of_starts.is_empty() || time == field.horizon && !of_target.is_empty() {
                    of_target
                } else {
                    of_starts
                }
            }
            Self::Feedback(policy) => &policy.columns,
        }
    }

    pub fn set_steps(&mut self, steps: usize) {
        match self {
            Self::Field(field) => field.steps = steps,
            Self::Feedback(policy) => policy.steps = Some(steps),
        }
    }

    /// Moves points from one time to another. `key` gives the noise, if there is any.
    pub fn carry(&self, device: &Device, points: &Array, times: [f64; 2], key: Key) -> Result<Array> {
        let [from, to] = times.map(|time| time / self.horizon());
        match self {
            Self::Field(field) => field.carry(device, points, from, to),
            Self::Feedback(policy) => policy.carry(device, points, [from, to], key),
        }
    }

    pub fn controls(&self, device: &Device, points: &Array, time: f64) -> Result<Array> {
        match self {
            Self::Field(field) => field.velocities(device, points, time / field.horizon),
            Self::Feedback(policy) => policy.controls(device, points, time / self.horizon()),
        }
    }

    /// The controls along paths of [players, nodes, dimension] at evenly spaced times.
    pub fn controls_along(&self, device: &Device, paths: &Array) -> Result<Array> {
        let (nodes, mut all) = (paths.shape[1], Array::default());
        for node in 0..nodes {
            let found = self.controls(
                device,
                &paths.at_node(node),
                self.horizon() * node as f64 / (nodes - 1) as f64,
            )?;
            let width = found.width();
            all.shape = vec![paths.rows(), nodes, width];
            all.values.resize(paths.rows() * nodes * width, 0.0);
            for (path, control) in
                all.values.chunks_exact_mut(nodes * width).zip(found.values.chunks_exact(width))
            {
                path[node * width..][..width].copy_from_slice(control);
            }
        }
        Ok(all)
    }
}
