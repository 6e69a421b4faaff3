//! The learned costate, on a device.

use super::{Timeline, chart};
use crate::base::Result;
use crate::device::{
    Block, Buffer, Cloud, Device, Direction, Product, Program, Role, Shared, Span, SpanMut, Stack, Write,
};
use crate::game::Domain;
use crate::nn::{Architecture, Evaluator};

pub struct Costate {
    device: Device,
    pub timeline: Timeline,
    /// What each of the network's outputs is multiplied by. While all are zero, the costate is affine.
    pub gains: Vec<f32>,
    pub weights: Buffer,
    network: Evaluator,
    /// One time's piece, and then zeros, the gains and the network's two inputs of time.
    loaded: Buffer,
    centred: Buffer,
    /// On a torus: what the affine part and the network see of a point.
    charts: Option<[Program; 2]>,
    pub inputs: usize,
}

impl Costate {
    /// For up to `rows` points at once.
    pub fn new(
        device: &Device,
        architecture: &Architecture,
        domain: &Domain,
        timeline: Timeline,
        rows: usize,
    ) -> Result<Self> {
        let (width, piece, circles) = (timeline.dimension(), timeline.piece_len(), domain.circles().count());
        let (model, compile) =
            (architecture.costate(width, circles)?, |tape| device.compile(&tape, Role::Map));
        let charts = (circles > 0).then(|| -> Result<_> {
            let features = chart::features(domain, width, piece + 2 * width);
            Ok([compile(chart::centred(domain, width))?, compile(features)?])
        });
        Ok(Self {
            device: device.clone(),
            timeline,
            charts: charts.transpose()?,
            inputs: width + circles + 2,
            gains: vec![0.0; width],
            weights: device.allocate(model.weight_count())?,
            network: Evaluator::new(device, model, rows, false)?,
            loaded: device.allocate(piece + 2 * width + 2)?,
            centred: device.allocate(rows * width)?,
        })
    }

    pub fn is_curved(&self) -> bool {
        self.gains.iter().any(|&gain| gain != 0.0)
    }

    /// Becomes the same function as `other`.
    pub fn take(&mut self, other: &Self) {
        (self.timeline, self.gains) = (other.timeline.clone(), other.gains.clone());
        self.device.copy(other.weights.span(), self.weights.span_mut());
    }

    /// Chooses the time for the evaluations that follow.
    pub fn turn_to(&mut self, time: f64) {
        // A stiff terminal cost makes a layer at the end, which the logarithm opens up.
        let clocks = [4.0 * time - 2.0, (1.01 - time).ln() + 1.5].map(|clock| clock as f32);
        let values =
            [&self.timeline.at(time).values()[..], &vec![0.0; self.gains.len()], &self.gains, &clocks]
                .concat();
        self.device.upload(&values, self.loaded.span_mut());
    }

    /// The network's inputs at some points.
    pub fn features(&mut self, points: Span) -> Span<'_> {
        let (device, width) = (&self.device, self.gains.len());
        let (shape, [mean, scale]) = (
            Stack::flat(points.len() / width, width),
            [2, 3].map(|part| self.loaded.part(part * width, width)),
        );
        if let Some([_, features]) = &self.charts {
            let loaded = Shared { width: self.loaded.len(), values: self.loaded.span() };
            device.map_points(
                features,
                Cloud { shape, points },
                None,
                loaded,
                Write::Replace,
                self.network.input.span_mut(),
            );
            return self.network.input.part(0, shape.rows * self.inputs);
        }
        device.copy(points, self.centred.span_mut());
        device.standardise(shape, Direction::Forward, mean, scale, self.centred.span_mut());
        let (rows, mut input) =
            (Block::rows(shape.rows, width).writing_every(width + 2), self.network.input.span_mut());
        device.copy_block(rows, self.centred.span(), input.lend());
        let clocks = self.loaded.span().skip(self.timeline.piece_len() + 2 * width);
        device.copy_block(Block { width: 2, from_stride: 0, ..rows }, clocks, input.split(width).1);
        self.network.input.part(0, shape.rows * (width + 2))
    }

    /// The network's part alone.
    pub fn curve(&mut self, points: Span, out: SpanMut) {
        let (width, mut out) = (self.gains.len(), out.into_part(0, points.len()));
        if !self.is_curved() {
            return self.device.fill(0.0, out);
        }
        let shape = Stack::flat(points.len() / width, width);
        self.features(points);
        self.network.forward(self.weights.span(), shape.rows, false);
        self.device.copy(self.network.output.part(0, shape.len()), out.lend());
        let [zeros, gains] =
            [0, 1].map(|part| self.loaded.part(self.timeline.piece_len() + part * width, width));
        self.device.standardise(shape, Direction::Backward, zeros, gains, out);
    }

    pub fn add_affine(&mut self, points: Span, out: SpanMut) {
        let (device, width, mut out) = (&self.device, self.gains.len(), out.into_part(0, points.len()));
        let (rows, mut centred) = (points.len() / width, self.centred.part_mut(0, points.len()));
        if let Some([chart, _]) = &self.charts {
            let (points, centre) = (
                Cloud { shape: Stack::flat(rows, width), points },
                Shared { width, values: self.loaded.span() },
            );
            device.map_points(chart, points, None, centre, Write::Replace, centred.lend());
        } else {
            device.copy_block(Block::rows(rows, width).reading_every(0), self.loaded.span(), centred.lend());
            device.axpby(1.0, points, -1.0, centred.lend());
        }
        let slopes = self.loaded.part(4 * width, self.timeline.pieces[0].slopes.len());
        device.transform(Product::new(rows, width, width).accumulating(), centred.span(), slopes, out.lend());
        device.add_to_each_row(self.loaded.part(width, width), out);
    }

    pub fn evaluate(&mut self, points: Span, mut out: SpanMut) {
        self.curve(points, out.lend());
        self.add_affine(points, out);
    }
}
