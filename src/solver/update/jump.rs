//! Jumps to a target point, ahead of a best response.
//!
//! Descent cannot carry a particle across a gap between two clusters of the target. A learned coupling would
//! then raise the crowded cluster's cost for ever, and nobody would leave. So each particle also looks at
//! the best of a few points of the target, and starts from there if that is cheaper.

use crate::base::Result;
use crate::device::{Buffer, Device, Product, Program, Role, Stack};
use crate::ensemble::Paths;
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
    jumped: Paths,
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
            jumped: Paths::new(device, shape)?,
            costs: [per_row()?, per_row()?, per_row()?],
        })
    }

    /// Replaces those of the trajectories for which a jump pays.
    pub fn apply(&mut self, costs: &mut Costs, paths: &mut Paths) {
        let (device, Stack { rows, width, .. }) = (&self.device, paths.shape());
        if !costs.learners().any(|learner| learner.offer(self.candidates.span_mut(), self.offers.span_mut()))
        {
            return;
        }
        let (candidates, mut scores) = (self.candidates.span(), self.scores.part_mut(0, rows * CANDIDATES));
        device.row_dots(Stack::flat(CANDIDATES, width), candidates, candidates, self.squares.span_mut());
        device.axpby(0.5, self.squares.span(), 1.0, self.offers.span_mut());
        let against_starts = Product::new(rows, CANDIDATES, width).b_transposed().scaled(-1.0);
        device.matmul(against_starts, paths.span(), candidates, scores.lend());
        device.add_to_each_row(self.offers.span(), scores.lend());
        device.map_rows(&self.choose, rows, scores.span(), None, self.choices.span_mut());

        // The jump is spread evenly over the path, which keeps its detours.
        let mut shifts = self.shifts.part_mut(0, rows * width);
        device.matmul(Product::new(rows, width, CANDIDATES), self.choices.span(), candidates, shifts.lend());
        device.axpby(-1.0, paths.cloud().ends().points, 1.0, shifts.lend());
        self.jumped.take_all(paths.cloud());
        for node in 1..=paths.steps() {
            device.axpby(node as f32 / paths.steps() as f32, shifts.span(), 1.0, self.jumped.node_mut(node));
        }

        let [mut stay, mut leave, mut gain] = self.costs.each_mut().map(|costs| costs.part_mut(0, rows));
        costs.cost(paths.cloud(), stay.lend(), None);
        costs.cost(self.jumped.cloud(), leave.lend(), None);
        device.map_rows(&self.gain, rows, stay.span(), Some(leave.span()), gain.lend());
        paths.take_where(self.jumped.cloud(), gain.span(), 0.0);
    }
}

#[cfg(test)]
mod tests;
