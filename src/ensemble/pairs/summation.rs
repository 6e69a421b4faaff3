//! The sums of all meetings, on the device.

use super::cells::{AXES, Point, first_place};
use super::kernel::Kernel;
use super::matching::Meeting;
use super::passes::{Descent, ascend};
use super::rows::{Party, Rows};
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
        let terms = terms.inline(&mut graph, [&u, &v]);
        let weighted = graph.multiply_each(&terms, v[v.len() - 1]);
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
    pub fn means(&self, parties: [Party; 2], meetings: &[Meeting], shared: &[f32]) -> Result<Vec<f32>> {
        let trees = parties.map(|party| party.tree);
        let [meets, is_met] = [0, 1].map(|side| {
            let mut marks = parties[side].table();
            meetings.iter().for_each(|meeting| marks[meeting[side].key()] = true);
            marks
        });
        let mut weighted = ascend(parties[1], &is_met);
        let (others, runs) = rows_of(parties[1], &is_met, |cell, grid| {
            weighted[Rows { cell, grid: Some(grid) }.key()].take().expect("it was wanted")
        });
        let (own, rows) = rows_of(parties[0], &meets, |cell, grid| {
            parties[0].grids[grid].points(&trees[0].cells[cell].bounds)
        });
        let places = |[own, other]: &Meeting| {
            [&rows[own.key()], &runs[other.key()]].map(|rows| [rows.start as u32, rows.end as u32])
        };
        let mut meetings = Vec::from_iter(meetings.iter().map(places));
        meetings.sort_unstable_by_key(|[own, other]| u64::from(own[0]) << 32 | u64::from(other[0]));
        let sums = match meetings.is_empty() {
            true => Vec::new(),
            false => self.sums([&own, &others], lists(&meetings), shared)?,
        };

        let (width, count) = (self.width, trees[1].points.len() as f32);
        let [mut sorted, mut means] = [(); 2].map(|()| vec![0.0; trees[0].points.len() * width]);
        Descent { party: parties[0], sums: &sums, places: &rows, width }.write(0, &[], &mut sorted);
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

/// All rows that a table marks, and a table of their places. Those of one kind lie together, so that neighbours make one run.
fn rows_of(
    party: Party,
    marks: &[bool],
    mut nodes: impl FnMut(usize, usize) -> Vec<Point>,
) -> (Vec<Point>, Vec<Range<usize>>) {
    let (mut rows, mut places) = (Vec::new(), party.table());
    for grid in [None].into_iter().chain((0..party.grids.len()).map(Some)) {
        for cell in (0..party.tree.cells.len()).filter(|&cell| marks[Rows { cell, grid }.key()]) {
            let start = rows.len();
            match grid {
                None => rows.extend(party.tree.points_of(cell).iter().map(|&[a, b, c, _]| [a, b, c, 1.0])),
                Some(grid) => rows.extend(nodes(cell, grid)),
            }
            places[Rows { cell, grid }.key()] = start..rows.len();
        }
    }
    (rows, places)
}

/// The two lists of `Meetings`, from the start and end of each meeting's rows on both sides, in their order.
fn lists(meetings: &[[[u32; 2]; 2]]) -> [Vec<[u32; 2]>; 2] {
    let (mut blocks, mut runs, mut last) = (Vec::new(), Vec::new(), 0);
    for of_rows in meetings.chunk_by(|a, b| a[0] == b[0]) {
        let joined = of_rows.chunk_by(|[_, a], [_, b]| a[1] == b[0]).map(|run| {
            let ([_, [start, _]], [_, [_, end]]) = (run[0], run[run.len() - 1]);
            [start, end - start]
        });
        let (joined, [start, end]) = (Vec::from_iter(joined), of_rows[0][0]);
        last = end;
        for first in (start..end).step_by(Meetings::ROWS) {
            blocks.push([first, runs.len() as u32]);
            runs.extend(&joined);
        }
    }
    blocks.push([last, runs.len() as u32]);
    [blocks, runs]
}
