//! Jumps to a target point, ahead of a best response.
//!
//! Descent cannot carry a particle across a gap between two clusters of the target. A learned coupling would
//! then raise the crowded cluster's cost for ever, and nobody would leave. So each particle also looks at
//! the best of a few points of the target, and starts from there if that is cheaper.

use crate::base::Result;
use crate::device::{Buffer, Cloud, Device, Product, Program, Role, Shared, SpanMut, Stack, Write};
use crate::formula::{Binary, Graph, Source, Tape, Unary};
use crate::solver::costs::Costs;

const CANDIDATES: usize = 64;
/// A gain below this share of the cost is rounding.
const MARGIN: f64 = 1e-5;

pub struct Jump {
    device: Device,
    /// Scores to a row that is 1 at the lowest, and two costs to a gain.
    choose: Program,
    gain: Program,
    candidates: Buffer,
    /// For each candidate y, G(y) + ½ |y|².
    offers: Buffer,
    squares: Buffer,
    scores: Buffer,
    choices: Buffer,
    shifts: Buffer,
    jumped: Buffer,
    /// The cost without a jump, that with one, and the gain.
    costs: [Buffer; 3],
}

impl Jump {
    pub fn new(device: &Device, shape: Stack) -> Result<Self> {
        let mut graph = Graph::default();
        let scores = graph.inputs(Source::X, CANDIDATES);
        let lowest = scores.iter().fold(scores[0], |lowest, &score| graph.binary(Binary::Min, lowest, score));
        let marks: Vec<_> = scores.iter().map(|&score| graph.binary(Binary::Equal, score, lowest)).collect();
        let ties = graph.sum(&marks);
        let shares: Vec<_> = marks.iter().map(|&mark| graph.divide(mark, ties)).collect();
        let (stay, leave) = (scores[0], graph.input(Source::Y, 0));
        let size = graph.unary(Unary::Abs, stay);
        let gain = graph.sum_of_terms(&[(1.0, stay), (-1.0, leave), (-MARGIN, size)]);
        let per_row = || device.allocate(shape.rows);
        Ok(Self {
            device: device.clone(),
            choose: device.compile(&Tape::new(&graph, &shares), Role::Map)?,
            gain: device.compile(&Tape::new(&graph, &[gain]), Role::Map)?,
            candidates: device.allocate(CANDIDATES * shape.width)?,
            offers: device.allocate(CANDIDATES)?,
            squares: device.allocate(CANDIDATES)?,
            scores: device.allocate(shape.rows * CANDIDATES)?,
            choices: device.allocate(shape.rows * CANDIDATES)?,
            shifts: device.allocate(shape.slice_len())?,
            jumped: device.allocate(shape.len())?,
            costs: [per_row()?, per_row()?, per_row()?],
        })
    }

    /// Replaces those of the trajectories for which a jump pays.
    pub fn apply(&mut self, costs: &mut Costs, shape: Stack, mut trajectories: SpanMut) {
        let (device, Stack { rows, width, .. }, len) = (&self.device, shape, shape.slice_len());
        let Some(learner) = costs.learners().next() else { return };
        learner.offer(self.candidates.span_mut(), self.offers.span_mut());
        let (candidates, here) = (self.candidates.span(), Cloud { shape, points: trajectories.span() });
        device.row_dots(Stack::flat(CANDIDATES, width), candidates, candidates, self.squares.span_mut());
        device.axpby(0.5, self.squares.span(), 1.0, self.offers.span_mut());
        let mut scores = self.scores.part_mut(0, rows * CANDIDATES);
        device.matmul(
            Product::new(rows, CANDIDATES, width).b_transposed().scaled(-1.0),
            here.points,
            candidates,
            scores.lend(),
        );
        device.add_to_each_row(self.offers.span(), scores.lend());
        let unused = Shared { width: 1, values: self.squares.span() };
        let table = |width, points| Cloud { shape: Stack::flat(rows, width), points };
        device.map_points(
            &self.choose,
            table(CANDIDATES, scores.span()),
            None,
            unused,
            Write::Replace,
            self.choices.span_mut(),
        );

        // The jump is spread evenly over the path, which keeps its detours.
        device.matmul(
            Product::new(rows, width, CANDIDATES),
            self.choices.span(),
            candidates,
            self.shifts.span_mut(),
        );
        device.axpby(-1.0, here.ends().points, 1.0, self.shifts.part_mut(0, len));
        device.copy(here.points.part(0, shape.len()), self.jumped.span_mut());
        for slice in 1..shape.slices {
            device.axpby(
                slice as f32 / (shape.slices - 1) as f32,
                self.shifts.span(),
                1.0,
                self.jumped.part_mut(slice * len, len),
            );
        }

        let [stay, leave, gain] = &mut self.costs;
        costs.cost(here, stay.span_mut(), None);
        costs.cost(Cloud { shape, points: self.jumped.span() }, leave.span_mut(), None);
        device.map_points(
            &self.gain,
            table(1, stay.span()),
            Some(table(1, leave.span())),
            unused,
            Write::Replace,
            gain.span_mut(),
        );
        for start in (len..shape.len()).step_by(len) {
            device.copy_rows_where(
                width,
                [0.0, f32::INFINITY],
                gain.span(),
                self.jumped.part(start, len),
                trajectories.part(start, len),
            );
        }
    }
}
