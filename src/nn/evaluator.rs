//! Running a model on batches, in bounded memory and on all threads.
//!
//! A batch is cut once into parts, each of which one thread takes through every layer. The cut depends
//! on the sizes alone, and the parts' gradients are added in order, so the bits do not depend on threads.

use super::{Gradients, Model, Pass};
use crate::base::{Result, threads};
use crate::device::{Buffer, Device, Loss, Regression, Span, SpanMut};
use std::sync::Arc;

const MAX_LANES: usize = 32;
/// Past a few lanes, each must have this many products to be worth adding up its gradient.
const FEW_LANES: usize = 16;
const LEAST_PRODUCTS: usize = 1 << 19;
/// The values that the lanes' own copies of the weights' gradient may take together.
const GRADIENT_BUDGET: usize = 1 << 23;

/// The memory of one thread.
struct Lane {
    workspace: Buffer,
    weight_gradient: Buffer,
    loss: Buffer,
}

/// What a backward pass computes.
#[derive(Clone, Copy, PartialEq)]
pub enum Wanted {
    Weights,
    Input,
    #[cfg(test)]
    Both,
}

/// A model with the memory to run batches of up to `capacity` rows. The weights are the caller's.
pub struct Evaluator {
    device: Device,
    pub model: Arc<dyn Model>,
    lanes: Vec<Lane>,
    layout: Layout,
    /// [capacity, inputs]: the caller fills it.
    pub input: Buffer,
    pub output: Buffer,
    /// The caller fills it before a backward pass.
    pub output_gradient: Buffer,
    pub input_gradient: Buffer,
}

#[derive(Clone, Copy)]
struct Layout {
    capacity: usize,
    lanes: usize,
    /// The fewest rows worth a lane, and the most that a lane's workspace holds.
    least_rows: usize,
    microbatch: usize,
}

impl Layout {
    fn new(model: &(dyn Model + 'static), capacity: usize, device: &Device) -> Self {
        let least_rows = device.rows_per_thread().unwrap_or(capacity);
        let worthwhile = FEW_LANES.max(capacity * model.weight_count() / LEAST_PRODUCTS);
        let lanes = (capacity / least_rows)
            .min(worthwhile)
            .min(GRADIENT_BUDGET / model.weight_count())
            .clamp(1, MAX_LANES);
        let mut microbatch = capacity.div_ceil(lanes).max(capacity.min(least_rows));
        while microbatch > 1 && lanes * model.workspace(microbatch) > device.workspace_budget() {
            microbatch = microbatch.div_ceil(2);
        }
        Self { capacity, lanes, least_rows, microbatch }
    }

    fn rows_per_lane(self, rows: usize) -> usize {
        rows.div_ceil(rows.div_ceil(self.least_rows).clamp(1, self.lanes))
    }
}

impl Evaluator {
    pub fn new(device: &Device, model: Arc<dyn Model>, capacity: usize, trains: bool) -> Result<Self> {
        let layout = Layout::new(&*model, capacity, device);
        let lane = |_| {
            Ok(Lane {
                workspace: device.allocate(model.workspace(layout.microbatch))?,
                weight_gradient: device.allocate(if trains { model.weight_count() } else { 0 })?,
                loss: device.allocate(1)?,
            })
        };
        Ok(Self {
            lanes: (0..layout.lanes).map(lane).collect::<Result<_>>()?,
            input: device.allocate(capacity * model.inputs())?,
            input_gradient: device.allocate(capacity * model.inputs())?,
            output: device.allocate(capacity * model.outputs())?,
            output_gradient: device.allocate(capacity * model.outputs())?,
            device: device.clone(),
            model,
            layout,
        })
    }

    pub fn capacity(&self) -> usize {
        self.layout.capacity
    }

    /// Fills `output` from the first `rows` rows of `input`.
    pub fn forward(&mut self, weights: Span, rows: usize, for_backward: bool) {
        let Self { device, model, layout, input, .. } = self;
        let (inputs, outputs, share) = (model.inputs(), model.outputs(), layout.rows_per_lane(rows));
        let for_backward = for_backward && share <= layout.microbatch;
        let cut = Cut { first: 0, rows, share, widths: [outputs, 0] };
        let arrays = [self.output.span_mut(), self.input_gradient.span_mut()];
        cut.run(&mut self.lanes, arrays, &|lane, first, rows, [mut output, _]| {
            for done in (0..rows).step_by(layout.microbatch) {
                let rows = layout.microbatch.min(rows - done);
                let input = input.part((first + done) * inputs, rows * inputs);
                let pass = Pass { device: &**device, weights, rows, input, for_backward };
                model.forward(pass, lane.workspace.span_mut(), output.part(done * outputs, rows * outputs));
            }
        });
    }

    /// Follows `forward` with the same weights and rows, reading `output_gradient`.
    pub fn backward(&mut self, weights: Span, rows: usize, wanted: Wanted) {
        let Self { device, model, layout, input, output_gradient, .. } = self;
        let (inputs, outputs, share) = (model.inputs(), model.outputs(), layout.rows_per_lane(rows));
        let cut = Cut { first: 0, rows, share, widths: [outputs, inputs] };
        let arrays = [self.output.span_mut(), self.input_gradient.span_mut()];
        cut.run(&mut self.lanes, arrays, &|lane, first, rows, [mut output, mut input_gradient]| {
            if wanted != Wanted::Input {
                device.fill(0.0, lane.weight_gradient.span_mut());
            }
            for done in (0..rows).step_by(layout.microbatch) {
                let rows = layout.microbatch.min(rows - done);
                let input = input.part((first + done) * inputs, rows * inputs);
                let pass = Pass { device: &**device, weights, rows, input, for_backward: true };
                if share > layout.microbatch {
                    // The workspace could not keep the whole batch, so this microbatch is computed again.
                    let output = output.part(done * outputs, rows * outputs);
                    model.forward(pass, lane.workspace.span_mut(), output);
                }
                let gradients = Gradients {
                    weights: (wanted != Wanted::Input).then(|| lane.weight_gradient.span_mut()),
                    input: (wanted != Wanted::Weights)
                        .then(|| input_gradient.part(done * inputs, rows * inputs)),
                };
                let output_gradient = output_gradient.part((first + done) * outputs, rows * outputs);
                model.backward(pass, lane.workspace.span_mut(), output_gradient, gradients);
            }
        });
        if wanted != Wanted::Input {
            self.add_up_lanes(rows);
        }
    }

    /// `forward`, the loss scale · Σ (output − target)², which is added to `total`, and `backward` for the weights.
    /// Each row's loss is its own, so a thread goes through all three without waiting for the others.
    pub fn regress(&mut self, weights: Span, rows: usize, targets: Span, scale: f32, mut total: SpanMut) {
        let Self { device, model, layout, input, .. } = self;
        let (inputs, outputs, share) = (model.inputs(), model.outputs(), layout.rows_per_lane(rows));
        // Nothing is kept from one microbatch to the next, and short ones stay in the cache.
        let microbatch = layout.microbatch.min(2 * layout.least_rows);
        let cut = Cut { first: 0, rows, share, widths: [outputs; 2] };
        let arrays = [self.output.span_mut(), self.output_gradient.span_mut()];
        cut.run(&mut self.lanes, arrays, &|lane, first, rows, mut arrays| {
            device.fill(0.0, lane.weight_gradient.span_mut());
            device.fill(0.0, lane.loss.span_mut());
            if let Some((widths, activation)) = model.as_perceptron() {
                let (input, targets) = (input.span().skip(first * inputs), targets.skip(first * outputs));
                let work = Regression { widths, activation, weights, rows, input, targets, scale };
                if device.regress_perceptron(work, lane.weight_gradient.span_mut(), lane.loss.span_mut()) {
                    return;
                }
            }
            for done in (0..rows).step_by(microbatch) {
                let rows = microbatch.min(rows - done);
                let input = input.part((first + done) * inputs, rows * inputs);
                let pass = Pass { device: &**device, weights, rows, input, for_backward: true };
                let [mut output, mut gradient] =
                    arrays.each_mut().map(|all| all.part(done * outputs, rows * outputs));
                model.forward(pass, lane.workspace.span_mut(), output.lend());
                let loss =
                    Loss::Squared { targets: targets.part((first + done) * outputs, rows * outputs), scale };
                device.loss(loss, output.span(), gradient.lend(), lane.loss.span_mut());
                let gradients = Gradients { weights: Some(lane.weight_gradient.span_mut()), input: None };
                model.backward(pass, lane.workspace.span_mut(), gradient.span(), gradients);
            }
        });
        for lane in &self.lanes[..rows.div_ceil(share)] {
            device.axpby(1.0, lane.loss.span(), 1.0, total.lend());
        }
        self.add_up_lanes(rows);
    }

    fn add_up_lanes(&mut self, rows: usize) {
        if let [total, others @ ..] = &mut self.lanes[..rows.div_ceil(self.layout.rows_per_lane(rows))] {
            for other in others {
                self.device.axpby(1.0, other.weight_gradient.span(), 1.0, total.weight_gradient.span_mut());
            }
        }
    }

    /// The gradient in the weights from the last backward pass that wanted it.
    pub fn weight_gradient(&self) -> Span<'_> {
        self.lanes[0].weight_gradient.span()
    }
}

/// Rows to share among lanes, and the widths of two arrays that are cut along with them.
#[derive(Clone, Copy)]
struct Cut {
    first: usize,
    rows: usize,
    share: usize,
    widths: [usize; 2],
}

impl Cut {
    fn run(
        self,
        lanes: &mut [Lane],
        arrays: [SpanMut; 2],
        work: &(impl Fn(&mut Lane, usize, usize, [SpanMut; 2]) + Sync),
    ) {
        if self.rows <= self.share {
            return work(&mut lanes[0], self.first, self.rows, arrays);
        }
        threads::stay_awake();
        let half = self.rows.div_ceil(self.share) / 2;
        let (rows, [a, b]) = (half * self.share, arrays);
        let ((front_a, back_a), (front_b, back_b)) =
            (a.split(rows * self.widths[0]), b.split(rows * self.widths[1]));
        let (front, back) = lanes.split_at_mut(half);
        let rest = Self { first: self.first + rows, rows: self.rows - rows, ..self };
        rayon::join(
            || Self { rows, ..self }.run(front, [front_a, front_b], work),
            || rest.run(back, [back_a, back_b], work),
        );
    }
}
