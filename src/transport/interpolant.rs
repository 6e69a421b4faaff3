//! The paths between a pair that the baselines regress on: z = a(s) start + b(s) end + c(s) noise.

use crate::base::Result;
use crate::device::random::Key;
use crate::device::{Block, Buffer, Device, Product, Program, Role, Span, SpanMut, Stack};
use crate::flow::Frame;
use crate::formula::{Graph, Source, Tape, Unary};

/// The bridge's velocity is unbounded at both ends, so its times keep this far from them.
const BRIDGE_MARGIN: f32 = 0.005;

#[derive(Clone, Copy, PartialEq)]
pub enum Path {
    Line,
    /// Albergo and Vanden-Eijnden's cos(πs/2) start + sin(πs/2) end.
    Arc,
    /// A line with a Brownian bridge of this σ around it.
    Bridge(f64),
}

/// Works a column at a time, as a flat list of [start, end, noise, time], so that one small formula serves any dimension.
pub struct PairPaths {
    device: Device,
    path: Path,
    shape: Stack,
    position: Program,
    velocity: Program,
    items: Buffer,
    times: Buffer,
    scratch: Buffer,
    ones: Buffer,
}

impl PairPaths {
    pub fn new(device: &Device, path: Path, shape: Stack, frame: &Frame) -> Result<Self> {
        let mut graph = Graph::default();
        let (items, one) = (graph.inputs(Source::X, 4), graph.constant(1.0));
        let (s, rest) = (items[3], graph.subtract(one, items[3]));
        let weights = match path {
            Path::Line => vec![rest, s],
            Path::Arc => {
                let angle = graph.scale(std::f64::consts::FRAC_PI_2, s);
                vec![graph.unary(Unary::Cos, angle), graph.unary(Unary::Sin, angle)]
            }
            Path::Bridge(sigma) => {
                let variance = graph.multiply(s, rest);
                let spread = graph.unary(Unary::Sqrt, variance);
                vec![rest, s, graph.scale(sigma, spread)]
            }
        };
        let position = graph.dot(&weights, &items);
        let per_gain = graph.constant(frame.gain.recip());
        let velocity = graph.gradient(&[(per_gain, position)], &[s]);
        Ok(Self {
            device: device.clone(),
            path,
            shape,
            position: device.compile(&Tape::new(&graph, &[position]), Role::Map)?,
            velocity: device.compile(&Tape::new(&graph, &velocity), Role::Map)?,
            items: device.allocate(4 * shape.len())?,
            times: device.allocate(shape.rows)?,
            scratch: device.allocate(shape.len())?,
            ones: device.buffer_from(&vec![1.0; shape.width])?,
        })
    }

    /// Fills a network's inputs and targets at a random time between each start and its end.
    pub fn draw(
        &mut self,
        key: Key,
        frame: &Frame,
        [starts, ends]: [Span; 2],
        mut inputs: SpanMut,
        targets: SpanMut,
    ) {
        let (device, Stack { rows, width, .. }, len) = (&self.device, self.shape, self.shape.len());
        let (mut items, mut times, mut scratch) =
            (self.items.span_mut(), self.times.span_mut(), self.scratch.span_mut());
        let column = Block::rows(len, 1).writing_every(4);
        let mut place = |slot: usize, from: Span| device.copy_block(column, from, items.lend().split(slot).1);
        place(0, starts);
        place(1, ends);
        device.uniform(key.child(0), times.lend());
        if let Path::Bridge(_) = self.path {
            device.scale_and_shift(1.0 - 2.0 * BRIDGE_MARGIN, BRIDGE_MARGIN, times.lend());
            device.normal(key.child(1), scratch.lend());
            place(2, scratch.span());
        }
        device.matmul(Product::new(rows, width, 1), times.span(), self.ones.span(), scratch.lend());
        place(3, scratch.span());

        device.map_rows(&self.velocity, len, items.span(), None, targets);
        device.map_rows(&self.position, len, items.span(), None, scratch.lend());
        device.copy_block(Block::rows(rows, width).writing_every(width + 1), scratch.span(), inputs.lend());
        device.scale_and_shift(frame.clock[0], frame.clock[1], times.lend());
        device.copy_block(Block::rows(rows, 1).writing_every(width + 1), times.span(), inputs.split(width).1);
    }
}
