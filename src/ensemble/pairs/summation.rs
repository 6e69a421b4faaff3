//! The sums of all meetings, on the device.

use super::cells::{AXES, Cells, Point, first_place};
use super::grid::Grids;
use super::kernel::Kernel;
use super::matching::Pair;
use super::passes::{Descent, ascend};
use crate::base::Result;
use crate::device::{Buffer, Cloud, Device, Meetings, Program, Role, Shared, Stack, Write};
use crate::formula::{Graph, Source, Tape};
use std::ops::Range;

pub struct Summation {
    device: Device,
    /// From a `Point` to its features, and their number. Those of the population end with the weight.
    lifts: [(Program, usize); 2],
    /// The terms, times that weight.
    program: Program,
    width: usize,
}

impl Summation {
    pub fn new(device: &Device, kernel: &Kernel, terms: &Tape) -> Result<Self> {
        let mut graph = Graph::default();
        let point = graph.inputs(Source::X, AXES + 1);
        let [own, mut other] =
            kernel.lifts.each_ref().map(|lift| lift.tape.inline(&mut graph, [&point, &[]]));
        other.push(point[AXES]);
        let (u, v) = (graph.inputs(Source::X, own.len()), graph.inputs(Source::Y, other.len()));
        let weighted =
            terms.inline(&mut graph, [&u, &v]).into_iter().map(|term| graph.multiply(term, v[v.len() - 1]));
        let weighted = Vec::from_iter(weighted);
        let lift =
            |features: &[_]| Ok((device.compile(&Tape::new(&graph, features), Role::Map)?, features.len()));
        Ok(Self {
            device: device.clone(),
            program: device.compile(&Tape::new(&graph, &weighted), Role::Listed { features: own.len() })?,
            lifts: [lift(&own)?, lift(&other)?],
            width: weighted.len(),
        })
    }

    /// The means at the points of the first tree, in their first order.
    pub fn means(
        &self,
        trees: [&Cells; 2],
        grids: &[Grids; 2],
        mut meetings: Vec<Pair>,
        shared: &[f32],
    ) -> Result<Vec<f32>> {
        let [meets, is_met] = [0, 1].map(|side| {
            let mut marks = vec![false; trees[side].cells.len()];
            meetings.iter().for_each(|pair| marks[pair[side]] = true);
            marks
        });
        let mut weighted = ascend(trees[1], &grids[1], &is_met);
        let (others, runs) = rows_of(trees[1], &is_met, |cell| weighted[cell].take().expect("it was wanted"));
        let (own, rows) = rows_of(trees[0], &meets, |cell| {
            let cell = &trees[0].cells[cell];
            grids[0].of(cell).points(&cell.bounds)
        });
        meetings.sort_unstable_by_key(|&[own, other]| (rows[own].start, runs[other].start));
        let sums = match meetings.is_empty() {
            true => Vec::new(),
            false => self.sums([&own, &others], lists(&meetings, &rows, &runs), shared)?,
        };

        let (width, count) = (self.width, trees[1].points.len() as f32);
        let [mut sorted, mut means] = [(); 2].map(|()| vec![0.0; trees[0].points.len() * width]);
        Descent { tree: trees[0], grids: &grids[0], sums: &sums, rows: &rows, width }.add(
            0,
            &[],
            &mut sorted,
        );
        for (point, sums) in trees[0].points.iter().zip(sorted.chunks_exact(width)) {
            means[first_place(point) * width..]
                .iter_mut()
                .zip(sums)
                .for_each(|(mean, sum)| *mean = sum / count);
        }
        Ok(means)
    }

    fn sums(&self, sides: [&[Point]; 2], lists: [Vec<[u32; 2]>; 2], shared: &[f32]) -> Result<Vec<f32>> {
        let device = &self.device;
        let common = device.buffer_from(shared)?;
        let shared = Shared { width: shared.len(), values: common.span() };
        let features = |side: usize| -> Result<(Stack, Buffer)> {
            let ((lift, width), rows) = (&self.lifts[side], sides[side].len());
            let (points, mut features) =
                (device.buffer_from(sides[side].as_flattened())?, device.allocate(rows * width)?);
            let points = Cloud { shape: Stack::flat(rows, AXES + 1), points: points.span() };
            device.map_points(lift, points, None, shared, Write::Replace, features.span_mut());
            Ok((Stack::flat(rows, *width), features))
        };
        let (features, [blocks, runs]) =
            ([features(0)?, features(1)?], lists.map(|list| device.buffer_from(bytemuck::cast_slice(&list))));
        let [u, v] =
            features.each_ref().map(|(shape, values)| Cloud { shape: *shape, points: values.span() });
        let (blocks, runs, mut sums) = (blocks?, runs?, device.allocate(u.shape.rows * self.width)?);
        device.listed_sums(
            &self.program,
            u,
            v,
            shared,
            Meetings { blocks: blocks.span(), runs: runs.span() },
            sums.span_mut(),
        );
        device.to_vec(sums.span())
    }
}

/// The rows of all marked cells, and the range of each cell in them. Leaves come first, so that neighbours make one run.
fn rows_of(
    tree: &Cells,
    marks: &[bool],
    mut nodes: impl FnMut(usize) -> Vec<Point>,
) -> (Vec<Point>, Vec<Range<usize>>) {
    let (mut rows, mut ranges) = (Vec::new(), vec![0..0; marks.len()]);
    for are_leaves in [true, false] {
        for cell in (0..marks.len()).filter(|&cell| marks[cell] && tree.halves(cell).is_none() == are_leaves)
        {
            let start = rows.len();
            match are_leaves {
                true => rows.extend(tree.points_of(cell).iter().map(|&[a, b, c, _]| [a, b, c, 1.0])),
                false => rows.extend(nodes(cell)),
            }
            ranges[cell] = start..rows.len();
        }
    }
    (rows, ranges)
}

/// The two lists of `Meetings`, from meetings in the order of their rows.
fn lists(meetings: &[Pair], rows: &[Range<usize>], others: &[Range<usize>]) -> [Vec<[u32; 2]>; 2] {
    let (mut blocks, mut runs, mut end) = (Vec::new(), Vec::new(), 0);
    for of_cell in meetings.chunk_by(|a, b| a[0] == b[0]) {
        let joined = of_cell.chunk_by(|a, b| others[a[1]].end == others[b[1]].start).map(|run| {
            let (start, end) = (others[run[0][1]].start, others[run[run.len() - 1][1]].end);
            [start as u32, (end - start) as u32]
        });
        let (joined, rows) = (Vec::from_iter(joined), rows[of_cell[0][0]].clone());
        end = rows.end;
        for first in rows.step_by(Meetings::ROWS) {
            blocks.push([first as u32, runs.len() as u32]);
            runs.extend(&joined);
        }
    }
    blocks.push([end as u32, runs.len() as u32]);
    [blocks, runs]
}
