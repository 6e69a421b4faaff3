//! Filling the columns of players' rows that hold log-densities and their gradients.

use super::Fitted;
use crate::base::Result;
use crate::device::{Block, Buffer, Cloud, Device, Program, Role, Shared, SpanMut, Stack, Write};
use crate::formula::{Expression, Layout, Tape};
use crate::game::{Coupling, Estimate, Outputs, Site};

pub struct LogDensities {
    device: Device,
    layout: Layout,
    /// Of ln ρ itself.
    pub estimate: Box<dyn Estimate>,
    places: Vec<Program>,
    points: Buffer,
    values: Buffer,
    scores: Buffer,
}

impl LogDensities {
    pub fn new(label: &str, Expression { graph, layout, .. }: &Expression, site: &Site) -> Result<Self> {
        let (device, count) = (&site.ensemble.device, site.slices.len() * site.points.max(site.population));
        let slices = Vec::from_iter(site.slices.iter().map(|&(time, _)| (time, 1.0)));
        let places = layout.places.iter().map(|place| device.compile(&Tape::new(graph, place), Role::Map));
        Ok(Self {
            device: device.clone(),
            layout: layout.clone(),
            estimate: Fitted::of_logarithm(label, layout.dimension)
                .estimate(&Site { slices: &slices, ..*site })?,
            places: places.collect::<Result<_>>()?,
            points: device.allocate(count * layout.dimension)?,
            values: device.allocate(count)?,
            scores: device.allocate(count * layout.dimension)?,
        })
    }

    /// Lends the estimate with the states alone of these rows.
    pub fn with_states<T>(&mut self, rows: Cloud, work: impl FnOnce(&mut dyn Estimate, Cloud) -> T) -> T {
        let shape = Stack { width: self.layout.dimension, ..rows.shape };
        let block = Block::rows(shape.slices * shape.rows, shape.width).reading_every(rows.shape.width);
        self.device.copy_block(block, rows.points, self.points.span_mut());
        work(&mut *self.estimate, Cloud { shape, points: self.points.span() })
    }

    /// `shared` holds each slice's time.
    pub fn fill(&mut self, shape: Stack, shared: Shared, mut rows: SpanMut) {
        let (device, width, count) = (&self.device, self.layout.dimension, shape.slices * shape.rows);
        for (place, program) in self.places.iter().enumerate() {
            let players = Cloud { shape, points: rows.span() };
            device.map_points(program, players, None, shared, Write::Replace, self.points.span_mut());
            let (mut values, mut scores) =
                (self.values.part_mut(0, count), self.scores.part_mut(0, count * width));
            device.fill(0.0, values.lend());
            device.fill(0.0, scores.lend());
            let points = Cloud { shape: Stack { width, ..shape }, points: self.points.span() };
            self.estimate.add(
                points,
                false,
                Outputs { gradient: Some(scores.lend()), value: Some(values.lend()) },
            );
            for (part, first) in
                [(values, self.layout.log_density(place)), (scores, self.layout.score(place))]
            {
                let block = Block::rows(count, part.len() / count).writing_every(shape.width);
                device.copy_block(block, part.span(), rows.lend().split(first).1);
            }
        }
    }
}
