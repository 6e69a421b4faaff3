//! What a solver tells the outside world. It knows nothing of files or terminals.

use super::flow::VelocityField;
use crate::base::{Array, Result};
use crate::device::{Cloud, Device, Persist};

/// Named numbers, in the order in which they are shown.
pub type Metrics = Vec<(String, f64)>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// The last epoch met the tolerance.
    Converged,
    /// The epochs ran out.
    Finished,
}

pub struct Epoch {
    /// Counted from 1.
    pub number: usize,
    pub metrics: Metrics,
    /// Some optimised trajectories, [particles, steps + 1, dimension], if this epoch is one to save.
    pub particles: Option<Array>,
}

pub struct Outcome {
    pub status: Ending,
    /// Both [particles, steps + 1, dimension].
    pub particles: Array,
    pub rollout: Array,
    /// Measures of the learned field on fresh starts.
    pub certificate: Metrics,
    pub field: VelocityField,
}

pub trait Observer {
    fn epoch(&mut self, epoch: Epoch) -> Result<()>;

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

/// Trajectories on a device, time first.
pub struct Trajectories<'a> {
    pub device: &'a Device,
    pub cloud: Cloud<'a>,
}

impl Trajectories<'_> {
    /// The first `count` as [count, steps + 1, dimension]. Two slices are the ends of straight lines.
    pub fn download(&self, count: usize, steps: usize) -> Result<Array> {
        let shape = self.cloud.shape;
        let (count, width) = (count.min(shape.rows), shape.width);
        let slice = |index: usize| {
            self.device.to_vec(self.cloud.points.part(index * shape.slice_len(), count * width))
        };
        let ends = (shape.slices != steps + 1).then(|| Ok([slice(0)?, slice(1)?])).transpose()?;
        let mut values = vec![0.0; count * (steps + 1) * width];
        for node in 0..=steps {
            let t = node as f32 / steps as f32;
            let points = match &ends {
                Some([starts, ends]) => starts.iter().zip(ends).map(|(a, b)| (1.0 - t) * a + t * b).collect(),
                None => slice(node)?,
            };
            for (row, point) in points.chunks_exact(width).enumerate() {
                values[(row * (steps + 1) + node) * width..][..width].copy_from_slice(point);
            }
        }
        Ok(Array::new([count, steps + 1, width], values))
    }
}
