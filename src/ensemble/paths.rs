//! Trajectories on a device: [node, particle, coordinate], on evenly spaced times unless their owner has a grid of its own.

use super::Batch;
use crate::base::{Array, Result};
use crate::device::{Archive, Block, Buffer, Cloud, Device, Span, SpanMut, Stack, Stencil, stencil};

pub struct Paths {
    device: Device,
    /// `take` may leave fewer rows than there is room for.
    shape: Stack,
    buffer: Buffer,
}

impl Paths {
    pub fn new(device: &Device, shape: Stack) -> Result<Self> {
        Ok(Self { device: device.clone(), shape, buffer: device.allocate(shape.len())? })
    }

    pub fn shape(&self) -> Stack {
        self.shape
    }

    pub fn steps(&self) -> usize {
        self.shape.slices - 1
    }

    pub fn cloud(&self) -> Cloud<'_> {
        Cloud { shape: self.shape, points: self.span() }
    }

    pub fn span(&self) -> Span<'_> {
        self.buffer.part(0, self.shape.len())
    }

    pub fn span_mut(&mut self) -> SpanMut<'_> {
        self.buffer.part_mut(0, self.shape.len())
    }

    pub fn node(&self, node: usize) -> Span<'_> {
        self.cloud().slices(node, 1).points
    }

    pub fn node_mut(&mut self, node: usize) -> SpanMut<'_> {
        self.buffer.part_mut(node * self.shape.slice_len(), self.shape.slice_len())
    }

    /// The starts, and all later nodes to write.
    pub fn split_starts(&mut self) -> (SpanMut<'_>, SpanMut<'_>) {
        let len = self.shape.slice_len();
        self.span_mut().split(len)
    }

    /// Becomes a copy of a batch of `from`. On a coarser grid than that of `from`, it takes the nodes that they share.
    pub fn take(&mut self, from: Cloud, batch: Batch) {
        self.shape.rows = batch.rows;
        let (Stack { slices, width, .. }, device) = (self.shape, self.device.clone());
        let apart = (from.shape.slices - 1) / (slices - 1) * from.shape.slice_len();
        let from = from.points.skip(batch.first * width);
        if batch.stride == 1 {
            let block = Block::rows(slices, batch.rows * width).reading_every(apart);
            return device.copy_block(block, from, self.span_mut());
        }
        for node in 0..slices {
            let block = Block::rows(batch.rows, width).reading_every(batch.stride * width);
            device.copy_block(block, from.skip(node * apart), self.node_mut(node));
        }
    }

    pub fn take_all(&mut self, from: Cloud) {
        self.take(from, Batch::leading(from.shape.rows));
    }

    /// Becomes paths of its own shape, run backward.
    pub fn take_reversed(&mut self, from: Cloud) {
        let (device, steps) = (self.device.clone(), self.steps());
        (0..=steps).for_each(|node| device.copy(from.slices(steps - node, 1).points, self.node_mut(node)));
    }

    /// Becomes the cubic interpolation of paths with as many rows, on any grid.
    pub fn interpolate(&mut self, from: Cloud) {
        let (steps, len) = (self.steps(), self.shape.slice_len());
        for node in 0..=steps {
            let Stencil { first, nodes, weights, .. } =
                stencil(from.shape.slices - 1, node as f32 / steps as f32);
            let mut out = self.buffer.part_mut(node * len, len);
            self.device.fill(0.0, out.lend());
            self.device.add_combination(&weights[..nodes], from.slices(first, nodes).points, out);
        }
    }

    /// Takes from `from` the rows whose score is at least `least`.
    pub fn take_where(&mut self, from: Cloud, scores: Span, least: f32) {
        let (device, width) = (self.device.clone(), self.shape.width);
        for node in 1..=self.steps() {
            device.copy_rows_where(
                width,
                [least, f32::INFINITY],
                scores,
                from.slices(node, 1).points,
                self.node_mut(node),
            );
        }
    }

    /// Overwrites a run of particles, from `first` on.
    pub fn put(&mut self, first: usize, from: Cloud) {
        let block =
            Block::rows(from.shape.slices, from.shape.slice_len()).writing_every(self.shape.slice_len());
        self.device.copy_block(block, from.points, self.buffer.span_mut().split(first * self.shape.width).1);
    }

    /// The first `count` as [count, steps + 1, dimension]. Paths of one step are straight, and may be put on any grid.
    pub fn download(&self, count: usize, steps: usize) -> Result<Array> {
        let (count, width) = (count.min(self.shape.rows), self.shape.width);
        let read =
            |node: usize| self.device.to_vec(self.buffer.part(node * self.shape.slice_len(), count * width));
        let ends = (self.steps() != steps).then(|| Ok([read(0)?, read(1)?])).transpose()?;
        let mut values = vec![0.0; count * (steps + 1) * width];
        for node in 0..=steps {
            let t = node as f32 / steps as f32;
            let points = match &ends {
                Some([starts, ends]) => starts.iter().zip(ends).map(|(a, b)| (1.0 - t) * a + t * b).collect(),
                None => read(node)?,
            };
            for (row, point) in points.chunks_exact(width).enumerate() {
                values[(row * (steps + 1) + node) * width..][..width].copy_from_slice(point);
            }
        }
        Ok(Array::new([count, steps + 1, width], values))
    }

    pub fn persist(&mut self, archive: &mut dyn Archive, name: &str) -> Result<()> {
        archive.buffer(name, &mut self.buffer)
    }
}
