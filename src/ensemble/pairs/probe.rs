//! How well grids can stand in for the points of two cells: the kernel is interpolated along lines through both boxes.

use super::cells::{AXES, Bounds};
use super::grid::{Grid, MOST_GRIDS};
use super::kernel::Kernel;
use super::sample::{cloud, common};
use crate::base::Result;
use crate::device::{Device, Program, Role, SpanMut, cpu};
use crate::formula::{Graph, Id, Pairing, Source, Tape, Unary};
use std::collections::BTreeMap;

/// An error below this share of the kernel's size is f32's rounding, which no smaller cell would cure.
const ROUNDING: f32 = 1e-6;
/// A spike where two points meet could hide between the nodes. So ever shorter lines are tried there, each this share
/// of the last.
const SHRINK: f32 = 0.2;
const MOST_SHRINKS: usize = 8;
/// Places in both boxes, as shares of their sides, with no symmetry that a kernel might share.
const ASIDE: [Points; 2] =
    [[[0.37, 0.71, 0.56], [0.64, 0.23, 0.41]], [[0.82, 0.16, 0.29], [0.12, 0.58, 0.87]]];
/// Corners of both boxes, with a bit for each coordinate that is high. Each stands for its opposite too.
const CORNERS: [u32; 6] = [0b011_011, 0b010_101, 0b000_000, 0b001_110, 0b101_100, 0b110_010];

/// As shares of the sums' scales.
#[derive(Clone, Copy, Default)]
pub struct Reading {
    /// Of interpolating over each of the two boxes, with each grid.
    pub errors: [[f32; MOST_GRIDS]; 2],
    pub size: f32,
}

pub struct Probe {
    host: Device,
    /// For each dimension of box, from a `Star` and a `Line` to the size and each grid's error. Each sum's inverse scale follows the kernel's own
    /// shared inputs.
    programs: BTreeMap<usize, Program>,
    first_scale: usize,
    dimensions: [usize; 2],
}

/// One in either box.
type Points = [[f32; AXES]; 2];
/// Two pairs of points. Then, for each axis of one box, where a line along it starts, and its length.
type Star = [Points; 3];
/// A 1 for the coordinate that moves, of those of both points. The last says that the line passes through the second pair.
type Line = [f32; 2 * AXES + 1];

/// The lines span `share` of one side's box, round its point in the first pair.
fn star([first, second]: [Points; 2], side: usize, bounds: &Bounds, share: f32) -> Star {
    let starts =
        std::array::from_fn(|axis| first[side][axis] + share * (bounds.low[axis] - first[side][axis]));
    [first, second, [starts, std::array::from_fn(|axis| share * bounds.side(axis))]]
}

/// `place` gets a side, its box and the other one, and an axis.
fn points(boxes: &[Bounds; 2], place: impl Fn(usize, [&Bounds; 2], usize) -> f32) -> Points {
    let point = |side: usize| std::array::from_fn(|axis| place(side, [&boxes[side], &boxes[1 - side]], axis));
    [point(0), point(1)]
}

/// Where lines pass: first through the nearest points, where a kernel may be sharp. A kink, such as the rim of a kernel's
/// support, may cut off the farthest, or any other corner.
fn places(boxes: &[Bounds; 2], corners: usize) -> impl Iterator<Item = [Points; 2]> {
    let nearest = points(boxes, |_, [own, other], axis| {
        let middle = (own.low[axis].max(other.low[axis]) + own.high[axis].min(other.high[axis])) / 2.0;
        middle.clamp(own.low[axis], own.high[axis])
    });
    let farthest = points(boxes, |side, [own, _], axis| {
        let is_first_higher = boxes[0].along(axis, 0.5) > boxes[1].along(axis, 0.5);
        own.along(axis, f32::from(is_first_higher == (side == 0)))
    });
    let aside = |shares: &Points| points(boxes, |side, [own, _], axis| own.along(axis, shares[side][axis]));
    let corner = |bits: u32| {
        points(boxes, |side, [own, _], axis| own.along(axis, (bits >> (side * AXES + axis) & 1) as f32))
    };
    let more = CORNERS.into_iter().take(corners).map(move |bits| [corner(bits), corner(!bits)]);
    [[nearest, aside(&ASIDE[0])], [farthest, aside(&ASIDE[1])]].into_iter().chain(more)
}

impl Probe {
    pub fn new(kernel: &Kernel, terms: &Tape, grids: &[Vec<Grid>; 2]) -> Result<Self> {
        let tapes = [terms, &kernel.lifts[0].tape, &kernel.lifts[1].tape];
        let first_scale =
            tapes.iter().flat_map(|tape| tape.reads(Source::Shared)).max().map_or(0, |last| last + 1);
        let (host, dimensions) = (cpu::open(), kernel.lifts.each_ref().map(|lift| lift.coordinates));
        let compile = |(dimension, grids): (usize, &Vec<Grid>)| {
            let role = Role::Pairs { pairing: Pairing::General, features: 6 * AXES };
            Ok((dimension, host.compile(&Self::tape(kernel, terms, grids, first_scale), role)?))
        };
        let programs = BTreeMap::from_iter(dimensions.into_iter().zip(grids))
            .into_iter()
            .map(compile)
            .collect::<Result<_>>()?;
        Ok(Self { programs, host, first_scale, dimensions })
    }

    fn tape(kernel: &Kernel, terms: &Tape, grids: &[Grid], first_scale: usize) -> Tape {
        let (mut graph, dimensions) =
            (Graph::default(), kernel.lifts.each_ref().map(|lift| lift.coordinates));
        let (star, line) = (graph.inputs(Source::X, 6 * AXES), graph.inputs(Source::Y, 2 * AXES + 1));
        let course = Vec::from_iter((0..2 * AXES).map(|own| {
            let through = graph.select(line[2 * AXES], star[2 * AXES + own], star[own]);
            let [start, length] = [4, 5].map(|part| star[part * AXES + own % AXES]);
            [graph.select(line[own], start, through), graph.multiply(line[own], length)]
        }));
        let at = |graph: &mut Graph, share: f32| {
            let [x, y] = [0, 1].map(|side| {
                let place =
                    |&[start, step]: &[Id; 2]| graph.sum_of_terms(&[(1.0, start), (share.into(), step)]);
                Vec::from_iter(course[side * AXES..][..dimensions[side]].iter().map(place))
            });
            kernel.inline(terms, graph, [&x, &y])
        };
        let finest = &grids[grids.len() - 1];
        let at_nodes = Vec::from_iter(finest.nodes.iter().map(|&node| at(&mut graph, node)));
        // The error of interpolation is at its largest at the ends.
        let ends = [0.0, 1.0].map(|end| (end, at(&mut graph, end)));
        let values = Vec::from_iter(at_nodes.iter().chain(ends.iter().map(|(_, values)| values)).cloned());
        let mut outputs = vec![total_size(&mut graph, &values, first_scale)];
        for grid in grids {
            let errors = ends.each_ref().map(|(end, values)| {
                let weights = finest.weights_through(grid, *end);
                Vec::from_iter(values.iter().enumerate().map(|(sum, &value)| {
                    let weighted =
                        weights.iter().zip(&at_nodes).map(|(&weight, terms)| (weight.into(), terms[sum]));
                    graph.sum_of_terms(&Vec::from_iter(weighted.chain([(-1.0, value)])))
                }))
            });
            outputs.push(total_size(&mut graph, &errors, first_scale));
        }
        outputs.resize(1 + MOST_GRIDS, graph.constant(0.0));
        Tape::new(&graph, &outputs)
    }

    /// The shared inputs for `read`.
    pub fn with_scales(&self, shared: &[f32], scales: &[f32]) -> Vec<f32> {
        shared[..self.first_scale].iter().copied().chain(scales.iter().map(|scale| scale.recip())).collect()
    }

    /// It also looks at this many `corners`, and at their opposites.
    pub fn read(&self, shared: &[f32], pairs: &[[Bounds; 2]], corners: usize) -> Vec<Reading> {
        let mut readings = vec![Reading::default(); pairs.len()];
        let places = Vec::from_iter(pairs.iter().flat_map(|boxes| places(boxes, corners)));
        let each = places.len() / pairs.len().max(1);
        for side in 0..2 {
            let (mut whole, mut shrunk) = (Vec::with_capacity(places.len()), Vec::new());
            let mut owners = Vec::from_iter((0..places.len()).map(|index| index / each));
            for (index, (boxes, places)) in pairs.iter().zip(places.chunks_exact(each)).enumerate() {
                whole.extend(places.iter().map(|&through| star(through, side, &boxes[side], 1.0)));
                let [[own, other], _] = places[0];
                let gap = (0..AXES).map(|axis| (own[axis] - other[axis]).abs()).fold(0.0, f32::max);
                let shares =
                    std::iter::successors(Some(SHRINK), |share| Some(share * SHRINK)).take(MOST_SHRINKS);
                for share in shares.take_while(|share| share * boxes[side].longest_side() > gap) {
                    shrunk.push(star(places[0], side, &boxes[side], share));
                    owners.push(index);
                }
            }
            let found = [self.run(side, shared, &whole, true), self.run(side, shared, &shrunk, false)];
            for (owner, found) in owners.into_iter().zip(found.concat()) {
                let is_finite = found.iter().fold(true, |all, value| all & value.is_finite());
                let [size, errors @ ..] = if is_finite { found } else { [f32::INFINITY; _] };
                let reading = &mut readings[owner];
                reading.size = reading.size.max(size);
                for (most, error) in reading.errors[side].iter_mut().zip(errors) {
                    *most = if error >= ROUNDING * size && error > *most { error } else { *most };
                }
            }
        }
        readings
    }

    /// The means over the lines along each axis of one side's box: through the first pair, and perhaps through the second.
    fn run(
        &self,
        side: usize,
        shared: &[f32],
        stars: &[Star],
        through_both: bool,
    ) -> Vec<[f32; 1 + MOST_GRIDS]> {
        let (mut found, dimension) = (vec![[0.0; _]; stars.len()], self.dimensions[side]);
        if stars.is_empty() {
            return found;
        }
        let line = |index: usize| -> Line {
            let moving = side * AXES + index % dimension;
            std::array::from_fn(|own| f32::from(own == moving || own == 2 * AXES && index >= dimension))
        };
        let lines = Vec::from_iter((0..dimension * (1 + usize::from(through_both))).map(line));
        let (stars, lines) =
            (cloud(bytemuck::cast_slice(stars), 6 * AXES), cloud(lines.as_flattened(), 2 * AXES + 1));
        self.host.pair_sums(
            &self.programs[&dimension],
            stars,
            lines,
            common(shared),
            SpanMut::Host(found.as_flattened_mut()),
        );
        found
    }
}

/// Adds up the sizes in rows that have a term for each sum, each over that sum's scale.
fn total_size(graph: &mut Graph, rows: &[Vec<Id>], first_scale: usize) -> Id {
    let shares = Vec::from_iter((0..rows[0].len()).map(|sum| {
        let sizes = Vec::from_iter(rows.iter().map(|row| graph.unary(Unary::Abs, row[sum])));
        let (size, inverse) = (graph.sum(&sizes), graph.input(Source::Shared, first_scale + sum));
        graph.multiply(size, inverse)
    }));
    graph.sum(&shares)
}
