//! How well grids can stand in for the points of two cells: the kernel is interpolated along lines through both boxes.

use super::cells::{AXES, Bounds};
use super::grid::{Grid, Grids};
use super::kernel::Kernel;
use crate::base::Result;
use crate::device::{Cloud, Device, Program, Role, Shared, Span, SpanMut, Stack, Write, cpu};
use crate::formula::{Binary, Graph, Id, Source, Tape, Unary};
use std::collections::BTreeMap;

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
    /// For each order of grid, from a line to its error and its size. Each sum's inverse scale follows the kernel's own shared
    /// inputs.
    programs: BTreeMap<usize, Program>,
    first_scale: usize,
    dimensions: [usize; 2],
}

/// Two points, and how far each of their coordinates moves.
type Line = [[[f32; AXES]; 2]; 2];

/// Two pairs of points, each with one point in either box.
struct Places {
    nearest: [[f32; AXES]; 2],
    /// Between the nearest two.
    gap: f32,
    aside: [[f32; AXES]; 2],
}

impl Places {
    fn of(boxes: &[Bounds; 2]) -> Self {
        let nearest: [[f32; AXES]; 2] = [0, 1].map(|side| {
            let (own, other) = (&boxes[side], &boxes[1 - side]);
            std::array::from_fn(|axis| {
                let middle =
                    (own.low[axis].max(other.low[axis]) + own.high[axis].min(other.high[axis])) / 2.0;
                middle.clamp(own.low[axis], own.high[axis])
            })
        });
        Self {
            nearest,
            gap: (0..AXES).map(|axis| (nearest[0][axis] - nearest[1][axis]).abs()).fold(0.0, f32::max),
            aside: [0, 1].map(|side| std::array::from_fn(|axis| boxes[side].along(axis, ASIDE[side][axis]))),
        }
    }
}

impl Probe {
    pub fn new(kernel: &Kernel, terms: &Tape, grids: &[Grids; 2]) -> Result<Self> {
        let tapes = [terms, &kernel.lifts[0].tape, &kernel.lifts[1].tape];
        let first_scale =
            tapes.iter().flat_map(|tape| tape.reads(Source::Shared)).max().map_or(0, |last| last + 1);
        let (host, grids) = (cpu::open(), grids.iter().flat_map(Grids::all).map(|grid| (grid.order(), grid)));
        let compile = |(order, grid)| {
            Ok((order, host.compile(&Self::tape(kernel, terms, grid, first_scale), Role::Map)?))
        };
        Ok(Self {
            programs: BTreeMap::from_iter(grids).into_iter().map(compile).collect::<Result<_>>()?,
            host,
            first_scale,
            dimensions: kernel.lifts.each_ref().map(|lift| lift.coordinates),
        })
    }

    fn tape(kernel: &Kernel, terms: &Tape, grid: &Grid, first_scale: usize) -> Tape {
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
        Tape::new(&graph, &outputs)
    }

    /// The shared inputs for `read`.
    pub fn with_scales(&self, shared: &[f32], scales: &[f32]) -> Vec<f32> {
        shared[..self.first_scale].iter().copied().chain(scales.iter().map(|scale| scale.recip())).collect()
    }

    /// Each box comes with the order of its grid.
    pub fn read(&self, shared: &[f32], pairs: &[[(Bounds, usize); 2]]) -> Vec<Reading> {
        let mut readings = vec![Reading::default(); pairs.len()];
        let places = Vec::from_iter(pairs.iter().map(|pair| Places::of(&pair.map(|(bounds, _)| bounds))));
        for (&order, program) in &self.programs {
            let (mut lines, mut owners) = (Vec::new(), Vec::new());
            for (index, (pair, places)) in pairs.iter().zip(&places).enumerate() {
                for side in (0..2).filter(|&side| pair[side].1 == order) {
                    self.lines(places, &pair[side].0, side, |line| lines.push(line));
                    owners.resize(lines.len(), (index, side));
                }
            }
            for ((pair, side), found) in owners.into_iter().zip(self.run(program, shared, &lines)) {
                let [error, size] =
                    if found.iter().all(|value| value.is_finite()) { found } else { [f32::INFINITY; 2] };
                let reading = &mut readings[pair];
                reading.size = reading.size.max(size);
                if error >= ROUNDING * size {
                    reading.errors[side] = reading.errors[side].max(error);
                }
            }
        }
        readings
    }

    fn run(&self, program: &Program, shared: &[f32], lines: &[Line]) -> Vec<[f32; 2]> {
        let mut found = vec![[0.0; 2]; lines.len()];
        if lines.is_empty() {
            return found;
        }
        let lines = Cloud {
            shape: Stack::flat(lines.len(), 4 * AXES),
            points: Span::Host(bytemuck::cast_slice(lines)),
        };
        let shared = Shared { width: shared.len(), values: Span::Host(shared) };
        self.host.map_points(
            program,
            lines,
            None,
            shared,
            Write::Replace,
            SpanMut::Host(found.as_flattened_mut()),
        );
        found
    }

    /// Lines along each axis of one box: through the places where the boxes are nearest, and through one other pair.
    fn lines(
        &self,
        &Places { nearest, gap, aside }: &Places,
        bounds: &Bounds,
        side: usize,
        mut add: impl FnMut(Line),
    ) {
        for axis in 0..self.dimensions[side] {
            let mut through = |mut start: [[f32; AXES]; 2], share: f32| {
                let mut step = [[0.0; AXES]; 2];
                start[side][axis] += share * (bounds.low[axis] - start[side][axis]);
                step[side][axis] = share * bounds.side(axis);
                add([start, step]);
            };
            through(aside, 1.0);
            through(nearest, 1.0);
            let shares = std::iter::successors(Some(SHRINK), |share| Some(share * SHRINK)).take(MOST_SHRINKS);
            shares
                .take_while(|share| share * bounds.side(axis) > gap)
                .for_each(|share| through(nearest, share));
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
