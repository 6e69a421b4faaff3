//! Points beside the trajectories, where the regression alone leaves the field to chance.
//!
//! Fresh players still come there: into the gap where a crowd parts, and beyond its outermost particles.

use super::Frame;
use crate::base::{Array, Result};
use crate::device::random::{Key, below, unit};
use crate::device::{Buffer, Cloud, Device, SpanMut, Stack, Stencil, stencil};
use crate::ensemble::{Batch, Paths};

/// The points that are prepared.
const POINTS: usize = 8192;
/// One point in this many of a batch is one of them.
const SHARE: usize = 8;
/// By the time that a gap is widest, a player's distance from its side has fallen by e to this power.
const PULL: f32 = 6.0;

/// The room next to one trajectory.
pub struct Fringe {
    pub border: usize,
    /// Pairs of trajectories. The mean way from the first to the second leads into the fringe.
    pub ways: Vec<[usize; 2]>,
    /// How much of that way it covers.
    pub depth: f32,
    /// For a gap, the time at which it is widest. Until then its players head for the border. In any other fringe
    /// they move as the trajectories do, extrapolated.
    pub widest: Option<f32>,
}

impl Fringe {
    /// As [nodes, dimension].
    fn mean_way(&self, paths: &Array) -> Vec<f32> {
        let mut way = vec![0.0; paths.width()];
        for &[from, to] in &self.ways {
            for (sum, (from, to)) in way.iter_mut().zip(paths.row(from).iter().zip(paths.row(to))) {
                *sum += (to - from) / self.ways.len() as f32;
            }
        }
        way
    }
}

/// Points as the network reads them, and the velocities that it should give there.
pub struct FringePoints {
    device: Device,
    width: usize,
    inputs: Buffer,
    targets: Buffer,
}

impl FringePoints {
    /// Beside trajectories that are in the frame's coordinates. There are none without a fringe.
    pub fn new(
        device: &Device,
        framed: Cloud,
        frame: &Frame,
        fringes: &[Fringe],
        key: Key,
    ) -> Result<Option<Self>> {
        let named = fringes.iter().flat_map(|fringe| fringe.ways.iter().flatten().chain([&fringe.border]));
        let Some(last) = named.max() else { return Ok(None) };
        let (rows, steps, width) = (last + 1, framed.shape.slices - 1, framed.shape.width);
        let mut leading = Paths::new(device, Stack { rows, ..framed.shape })?;
        leading.take(framed, Batch::leading(rows));
        let paths = leading.download(rows, steps)?;
        let ways = Vec::from_iter(fringes.iter().map(|fringe| fringe.mean_way(&paths)));

        let (mut inputs, mut targets) = (Vec::new(), Vec::new());
        for point in 0..POINTS {
            let [choice, time, depth, _] = key.words(point as u64);
            let (fringe, way) = (&fringes[below(choice, ways.len())], &ways[below(choice, ways.len())]);
            let (t, depth) = (unit(time) * fringe.widest.unwrap_or(1.0), unit(depth) * fringe.depth);
            // A faster pull would be too stiff for the time grid.
            let pull = fringe.widest.map(|widest| (PULL / widest).min(steps as f32 / 2.0));
            let Stencil { first, nodes, weights, slopes } = stencil(steps, t);
            let [border, way] = [paths.row(fringe.border), way].map(|path| &path[first * width..]);
            for coordinate in 0..width {
                let blend = |path: &[f32], weights: [f32; 4]| -> f32 {
                    (0..nodes).map(|node| weights[node] * path[node * width + coordinate]).sum()
                };
                let growth = pull.map_or(blend(way, slopes), |pull| -pull * blend(way, weights));
                inputs.push(blend(border, weights) + depth * blend(way, weights));
                targets.push((blend(border, slopes) + depth * growth) / frame.gain as f32);
            }
            inputs.push(frame.clock[0] * t + frame.clock[1]);
        }
        let (inputs, targets) = (device.buffer_from(&inputs)?, device.buffer_from(&targets)?);
        Ok(Some(Self { device: device.clone(), width, inputs, targets }))
    }

    /// Overwrites the first few of a batch's `rows`, with other points at each `turn`.
    pub fn mix_into(&self, rows: usize, turn: usize, inputs: SpanMut, targets: SpanMut) {
        let count = (rows / SHARE).min(POINTS);
        let first = turn * count % (POINTS - count + 1);
        for (points, width, batch) in
            [(&self.inputs, self.width + 1, inputs), (&self.targets, self.width, targets)]
        {
            self.device.copy(points.part(first * width, count * width), batch.split(count * width).0);
        }
    }
}
