use crate::base::failed;
use crate::device::cuda::{Cuda, SCRATCH};
use crate::device::{
    Damping, Descent, FlowBatch, Interpolant, KineticOps, PathOps, Span, SpanMut, Stack, Stage, Trial,
};

impl KineticOps for Cuda {
    fn add_kinetic_gradient(&self, shape: Stack, positions: Span, gradient: SpanMut) {
        let (positions, gradient) = (positions.part(0, shape.len()), gradient.into_part(0, shape.len()));
        self.kernel("add_kinetic_gradient")
            .each(shape.slice_len(), &[&(shape.slices - 1), &positions, &gradient]);
    }

    fn kinetic_costs(&self, shape: Stack, positions: Span, costs: SpanMut) {
        let (positions, costs) = (positions.part(0, shape.len()), costs.into_part(0, shape.rows));
        self.kernel("kinetic_costs").rows(shape, &[&positions, &costs]);
    }

    fn kinetic_update(&self, shape: Stack, rate: f32, forces: Span, positions: SpanMut) {
        let (forces, positions) = (forces.part(0, shape.len()), positions.into_part(0, shape.len()));
        self.kernel("kinetic_update")
            .each(shape.slice_len(), &[&(shape.slices - 1), &rate, &forces, &positions]);
    }

    fn kinetic_direction(&self, shape: Stack, damping: Damping, gradient: Span, direction: SpanMut) {
        let (steps, pivots) = (shape.slices - 1, &self.scratch);
        if steps >= 2 * SCRATCH {
            return self.defer(Err(failed!("a GPU solves for under {} steps; use fewer", 2 * SCRATCH)));
        }
        let (gradient, direction) = (gradient.part(0, shape.len()), direction.into_part(0, shape.len()));
        self.kernel("kinetic_pivots").tasks(1, &[&steps, &damping.interior, &damping.end, pivots]);
        self.kernel("kinetic_direction").each(shape.slice_len(), &[&steps, pivots, &gradient, &direction]);
    }
}

impl PathOps for Cuda {
    fn descend(&self, shape: Stack, trial: Trial, descent: Descent) {
        let (costs, memory) = (trial.costs.part(0, shape.rows), descent.memory);
        let found = [trial.gradient, trial.direction].map(|span| span.part(0, shape.len()));
        let states = descent.state.into_part(0, Descent::STATE * shape.rows);
        let history = descent.history.into_part(0, Descent::history_len(shape, memory));
        let kept = [descent.best, descent.trial].map(|span| span.into_part(0, shape.len()));
        self.kernel("descend")
            .rows(shape, &[&trial.first, &memory, &costs, &found, &states, &history, &kept]);
    }

    fn flow_batch(&self, shape: Stack, batch: FlowBatch, positions: Span, inputs: SpanMut, targets: SpanMut) {
        let FlowBatch { key, rows, interpolant, favours_start, clock, velocity_scale } = batch;
        let (smooth, positions) = (interpolant == Interpolant::Smooth, positions.part(0, shape.len()));
        let inputs = inputs.into_part(0, rows * (shape.width + 1));
        let targets = targets.into_part(0, rows * shape.width);
        self.kernel("flow_batch").each(
            inputs.len(),
            &[&shape, &key, &smooth, &favours_start, &clock, &velocity_scale, &positions, &inputs, &targets],
        );
    }

    fn integrator_stage(
        &self,
        shape: Stack,
        Stage { advance, weight, time }: Stage,
        state: Span,
        slope: Option<Span>,
        next: SpanMut,
        inputs: SpanMut,
    ) {
        let len = shape.len();
        let (state, slope) = (state.part(0, len), slope.map(|slope| slope.part(0, len)));
        let (next, inputs) = (next.into_part(0, len), inputs.into_part(0, len + shape.slices * shape.rows));
        self.kernel("integrator_stage")
            .each(inputs.len(), &[&shape.width, &advance, &weight, &time, &state, &slope, &next, &inputs]);
    }
}
