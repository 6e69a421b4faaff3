//! How well grids can stand in for the points of two cells: the kernel is interpolated along lines through both boxes.

use super::cells::{AXES, Bounds};
use super::grid::Grid;
use super::kernel::Kernel;
use crate::base::Result;
use crate::device::{Cloud, Device, Program, Role, Shared, Span, SpanMut, Stack, Write, cpu};
use crate::formula::{Binary, Graph, Id, Source, Tape, Unary};

/// An error below this share of the kernel's size is f32's rounding, which no smaller cell would cure.
const ROUNDING: f32 = 4e-6;
/// A spike where two points meet could hide between the nodes. So ever shorter lines are tried there, each this share
/// of the last.
const SHRINK: f32 = 0.2;
const MOST_SHRINKS: usize = 8;
/// Places in both boxes, as shares of their sides, with no symmetry that a kernel might share.
const ASIDE: [[f32; AXES]; 2] = [[0.37, 0.71, 0.56], [0.64, 0.23, 0.41]];

/// All are the largest that were seen, as shares of the sums' scales.
#[derive(Clone, Copy, Default)]
pub struct Reading {
    /// Of interpolating over each of the two boxes.
    pub errors: [f32; 2],
    pub size: f32,
}

pub struct Probe {
    host: Device,
    /// From a line to its error and its size. Each sum's inverse scale follows the kernel's own shared inputs.
    program: Program,
    first_scale: usize,
    dimensions: [usize; 2],
}

/// Two points, and how far each of their coordinates moves.
type Line = [[[f32; AXES]; 2]; 2];

impl Probe {
    pub fn new(kernel: &Kernel, terms: &Tape, grids: &[Grid; 2]) -> Result<Self> {
        let tapes = [terms, &kernel.lifts[0].tape, &kernel.lifts[1].tape];
        let first_scale =
            tapes.iter().flat_map(|tape| tape.reads(Source::Shared)).max().map_or(0, |last| last + 1);
        let (mut graph, dimensions) =
            (Graph::default(), kernel.lifts.each_ref().map(|lift| lift.coordinates));
        let inputs = graph.inputs(Source::X, 4 * AXES);
        let at = |graph: &mut Graph, share: f32| {
            let [x, y] = [0, 1].map(|side| {
                let place = |axis| {
                    graph.sum_of_terms(&[(1.0, inputs[axis]), (share.into(), inputs[2 * AXES + axis])])
                };
                Vec::from_iter((side * AXES..side * AXES + dimensions[side]).map(place))
            });
            kernel.inline(terms, graph, [&x, &y])
        };
        // The coarser grid judges both.
        let grid = grids.iter().min_by_key(|grid| grid.nodes.len()).expect("there are two");
        let at_nodes = Vec::from_iter(grid.nodes.iter().map(|&node| at(&mut graph, node)));
        let (mut errors, mut sizes) =
            (Vec::new(), Vec::from_iter(at_nodes.iter().flat_map(|terms| terms.iter().copied().zip(0..))));
        // The error of interpolation is at its largest at the ends.
        for end in [0.0, 1.0] {
            for (value, sum) in at(&mut graph, end).into_iter().zip(0..) {
                let weighted = grid
                    .weights_at(end)
                    .into_iter()
                    .zip(&at_nodes)
                    .map(|(weight, terms)| (weight.into(), terms[sum]));
                errors.push((graph.sum_of_terms(&Vec::from_iter(weighted.chain([(-1.0, value)]))), sum));
                sizes.push((value, sum));
            }
        }
        let outputs = [errors, sizes].map(|values| largest(&mut graph, &values, first_scale));
        let host = cpu::open();
        Ok(Self {
            program: host.compile(&Tape::new(&graph, &outputs), Role::Map)?,
            host,
            first_scale,
            dimensions,
        })
    }

    /// The shared inputs for `read`.
    pub fn with_scales(&self, shared: &[f32], scales: &[f32]) -> Vec<f32> {
        shared[..self.first_scale].iter().copied().chain(scales.iter().map(|scale| scale.recip())).collect()
    }

    pub fn read(&self, shared: &[f32], pairs: impl Iterator<Item = [Bounds; 2]>) -> Vec<Reading> {
        let (mut lines, mut owners, mut readings) = (Vec::new(), Vec::new(), Vec::new());
        for boxes in pairs {
            self.lines(&boxes, |side, line| {
                lines.push(line);
                owners.push((readings.len(), side));
            });
            readings.push(Reading::default());
        }
        let mut found = vec![[0.0; 2]; lines.len()];
        let lines = Cloud {
            shape: Stack::flat(lines.len(), 4 * AXES),
            points: Span::Host(bytemuck::cast_slice(&lines)),
        };
        let shared = Shared { width: shared.len(), values: Span::Host(shared) };
        self.host.map_points(
            &self.program,
            lines,
            None,
            shared,
            Write::Replace,
            SpanMut::Host(found.as_flattened_mut()),
        );
        for ((pair, side), found) in owners.into_iter().zip(found) {
            let [error, size] =
                if found.iter().all(|value| value.is_finite()) { found } else { [f32::INFINITY; 2] };
            let reading = &mut readings[pair];
            reading.size = reading.size.max(size);
            if error >= ROUNDING * size {
                reading.errors[side] = reading.errors[side].max(error);
            }
        }
        readings
    }

    /// Lines along each axis of each box: through the places where the boxes are nearest, and through one other pair.
    fn lines(&self, boxes: &[Bounds; 2], mut add: impl FnMut(usize, Line)) {
        let nearest = [0, 1].map(|side| {
            let (own, other) = (&boxes[side], &boxes[1 - side]);
            std::array::from_fn(|axis| {
                let middle =
                    (own.low[axis].max(other.low[axis]) + own.high[axis].min(other.high[axis])) / 2.0;
                middle.clamp(own.low[axis], own.high[axis])
            })
        });
        let aside = [0, 1].map(|side| std::array::from_fn(|axis| boxes[side].along(axis, ASIDE[side][axis])));
        let gap = (0..AXES).map(|axis| (nearest[0][axis] - nearest[1][axis]).abs()).fold(0.0, f32::max);
        for (side, bounds) in boxes.iter().enumerate() {
            for axis in 0..self.dimensions[side] {
                let mut through = |mut start: [[f32; AXES]; 2], share: f32| {
                    let mut step = [[0.0; AXES]; 2];
                    start[side][axis] += share * (bounds.low[axis] - start[side][axis]);
                    step[side][axis] = share * bounds.side(axis);
                    add(side, [start, step]);
                };
                through(aside, 1.0);
                through(nearest, 1.0);
                let shares =
                    std::iter::successors(Some(SHRINK), |share| Some(share * SHRINK)).take(MOST_SHRINKS);
                shares
                    .take_while(|share| share * bounds.side(axis) > gap)
                    .for_each(|share| through(nearest, share));
            }
        }
    }
}

/// The largest size among values, each over the scale of the sum that it is a term of.
fn largest(graph: &mut Graph, values: &[(Id, usize)], first_scale: usize) -> Id {
    values.iter().fold(graph.constant(0.0), |most, &(value, sum)| {
        let (size, inverse) =
            (graph.unary(Unary::Abs, value), graph.input(Source::Shared, first_scale + sum));
        let share = graph.multiply(size, inverse);
        graph.binary(Binary::Max, most, share)
    })
}
