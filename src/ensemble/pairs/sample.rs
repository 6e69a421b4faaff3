//! Exact sums at a few of the points, on the host. They set the scale of the errors, and then measure them.

use super::cells::{Cell, Cells, first_place};
use super::kernel::Kernel;
use crate::base::Result;
use crate::device::{Cloud, Device, Program, Role, Shared, Span, SpanMut, Stack, Write, cpu};
use crate::formula::{Graph, Pairing, Source, Tape, Unary};

pub const SAMPLE: usize = 64;
/// Where terms cancel, errors are measured against at least this share of their mean size. Below it lies f32's rounding.
const UNCANCELLED: f64 = 0.02;

pub struct Exact {
    host: Device,
    lifts: [(Program, usize); 2],
    /// The terms, and then their sizes.
    program: Program,
    width: usize,
}

pub struct Sample {
    /// The places of its points in the tree's order, and their first places.
    ranks: Vec<usize>,
    places: Vec<usize>,
    means: Vec<f32>,
    /// The root mean square of each sum.
    pub scales: Vec<f32>,
}

impl Exact {
    pub fn new(kernel: &Kernel, terms: &Tape) -> Result<Self> {
        let (host, mut graph) = (cpu::open(), Graph::default());
        let widths = kernel.lifts.each_ref().map(|lift| lift.tape.outputs.len());
        let (u, v) = (graph.inputs(Source::X, widths[0]), graph.inputs(Source::Y, widths[1]));
        let mut outputs = terms.inline(&mut graph, [&u, &v]);
        outputs.extend(outputs.clone().into_iter().map(|term| graph.unary(Unary::Abs, term)));
        let lift = |side: usize| Ok((host.compile(&kernel.lifts[side].tape, Role::Map)?, widths[side]));
        let role = Role::Pairs { pairing: Pairing::General, features: widths[0] };
        Ok(Self {
            program: host.compile(&Tape::new(&graph, &outputs), role)?,
            lifts: [lift(0)?, lift(1)?],
            width: terms.outputs.len(),
            host,
        })
    }

    /// The features of points on one side.
    pub fn lift(&self, side: usize, coordinates: &[f32], dimension: usize, shared: &[f32]) -> Vec<f32> {
        let ((program, width), points) = (&self.lifts[side], cloud(coordinates, dimension));
        let mut features = vec![0.0; points.shape.rows * width];
        self.host.map_points(
            program,
            points,
            None,
            common(shared),
            Write::Replace,
            SpanMut::Host(&mut features),
        );
        features
    }

    /// Evenly spread over the tree's order, and so over the points; or all of them, if they are few. There is none if a sum is not finite.
    pub fn sample(&self, tree: &Cells, population_features: &[f32], shared: &[f32]) -> Option<Sample> {
        let (count, width) = (SAMPLE.min(tree.points.len()), self.width);
        let ranks = Vec::from_iter((0..count).map(|index| (2 * index + 1) * tree.points.len() / (2 * count)));
        let points = ranks.iter().map(|&rank| &tree.points[rank]);
        let coordinates = Vec::from_iter(points.clone().flat_map(|point| point[..tree.dimension].to_vec()));
        let (own, mut found) =
            (self.lift(0, &coordinates, tree.dimension, shared), vec![0.0; 2 * count * width]);
        let (own, others) = (cloud(&own, self.lifts[0].1), cloud(population_features, self.lifts[1].1));
        self.host.pair_sums(&self.program, own, others, common(shared), SpanMut::Host(&mut found));
        let column = |index: usize| root_mean_square(found.iter().skip(index).step_by(2 * width).copied());
        let scale = |sum: usize| column(sum).max(UNCANCELLED * column(width + sum)).max(1e-30) as f32;
        found.iter().all(|value| value.is_finite()).then(|| Sample {
            ranks: ranks.clone(),
            places: points.map(first_place).collect(),
            means: found.chunks_exact(2 * width).flat_map(|row| row[..width].to_vec()).collect(),
            scales: (0..width).map(scale).collect(),
        })
    }
}

impl Sample {
    /// The root mean square error of the worst of the sums, as a share of its scale.
    pub fn error(&self, means: &[f32]) -> f64 {
        let width = self.scales.len();
        let of_sum = |(sum, &scale): (usize, &f32)| {
            let rows = self.places.iter().zip(self.means.chunks_exact(width));
            root_mean_square(rows.map(|(place, exact)| means[place * width + sum] - exact[sum]))
                / f64::from(scale)
        };
        self.scales.iter().enumerate().map(of_sum).fold(0.0, f64::max)
    }

    pub fn has_point_in(&self, cell: &Cell) -> bool {
        let next = self.ranks.partition_point(|&rank| rank < cell.points.start);
        self.ranks.get(next).is_some_and(|rank| cell.points.contains(rank))
    }

    /// The means at all `count` points, if it holds them all.
    pub fn if_whole(&self, count: usize) -> Option<Vec<f32>> {
        let (width, mut means) = (self.scales.len(), self.means.clone());
        (count == self.places.len()).then(|| {
            let rows = self.places.iter().zip(self.means.chunks_exact(width));
            rows.for_each(|(place, row)| means[place * width..][..width].copy_from_slice(row));
            means
        })
    }

    /// The sign of the last sum, if it has only one.
    pub fn sign_of_last(&self) -> Option<f32> {
        let last = || self.means.chunks_exact(self.scales.len()).flat_map(<[f32]>::last);
        [1.0, -1.0].into_iter().find(|sign| last().all(|value| sign * value >= 0.0))
    }
}

fn root_mean_square(values: impl ExactSizeIterator<Item = f32>) -> f64 {
    let count = values.len() as f64;
    (values.map(|value| f64::from(value).powi(2)).sum::<f64>() / count).sqrt()
}

pub fn cloud(values: &[f32], width: usize) -> Cloud<'_> {
    Cloud { shape: Stack::flat(values.len() / width, width), points: Span::Host(values) }
}

pub fn common(shared: &[f32]) -> Shared<'_> {
    Shared { width: shared.len(), values: Span::Host(shared) }
}
