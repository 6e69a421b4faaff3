use crate::device::cuda::Cuda;
use crate::device::cuda::launch::{ColumnCut, THREADS, parts};
use crate::device::{Activation, AdamState, AdamUpdate, Loss, Span, SpanMut, Stack, TrainerOps};

impl TrainerOps for Cuda {
    fn activate(
        &self,
        activation: Activation,
        width: usize,
        bias: Option<Span>,
        values: SpanMut,
        slopes: Option<SpanMut>,
    ) {
        let len = values.len();
        let (bias, slopes) =
            (bias.map(|bias| bias.part(0, width)), slopes.map(|slopes| slopes.into_part(0, len)));
        self.kernel("activate").each(len, &[&width, &activation, &bias, &values, &slopes]);
    }

    fn activate_backward(
        &self,
        width: usize,
        slopes: Option<Span>,
        gradient: SpanMut,
        bias_gradient: Option<SpanMut>,
    ) {
        let (rows, slopes) = (gradient.len() / width, slopes.map(|slopes| slopes.part(0, gradient.len())));
        let Some(sums) = bias_gradient.map(|sums| sums.into_part(0, width)) else {
            if let Some(slopes) = slopes {
                self.kernel("multiply_in_place").each(gradient.len(), &[&slopes, &gradient]);
            }
            return;
        };
        let cut = ColumnCut::new(Stack::flat(rows, width));
        self.kernel("activate_backward")
            .tasks(cut.tasks_per_slice(), &[&rows, &width, &cut, &slopes, &gradient, &self.scratch, &sums]);
        if cut.parts > 1 {
            self.kernel("finish_bias_gradient").each(width, &[&cut.parts, &self.scratch, &sums]);
        }
    }

    fn loss(&self, loss: Loss, outputs: Span, gradient: SpanMut, total: SpanMut) {
        let len = outputs.len();
        let (gradient, total) = (gradient.into_part(0, len), total.into_part(0, 1));
        let (parts, partials) = (parts(1, len, 4 * THREADS), &self.scratch);
        match loss {
            Loss::Squared { targets, scale } => {
                let targets = targets.part(0, len);
                self.kernel("squared_loss")
                    .tasks(parts, &[&len, &parts, &scale, &outputs, &targets, &gradient, partials]);
                self.add_parts(parts, true, total);
            }
            Loss::Logistic => {
                self.kernel("logistic_loss").tasks(parts, &[&len, &parts, &outputs, &gradient, partials]);
                self.add_parts(parts, true, total);
            }
            Loss::Dual { weight } => {
                self.kernel("dual_loss").tasks(1, &[&(len / 2), &weight, &outputs, &gradient, &total]);
            }
        }
    }

    fn adam(&self, update: AdamUpdate, gradient: Span, state: AdamState) {
        let AdamUpdate { rate, betas, epsilon, clip, averaging } = update;
        let (limit, squared_length) =
            clip.map_or((0.0, None), |(limit, square)| (limit, Some(square.part(0, 1))));
        let len = state.weights.len();
        let arrays =
            [state.weights, state.first_moments, state.second_moments].map(|span| span.into_part(0, len));
        let (gradient, average) = (gradient.part(0, len), state.average.map(|span| span.into_part(0, len)));
        self.kernel("adam").each(
            len,
            &[&rate, &betas, &epsilon, &averaging, &limit, &squared_length, &gradient, &arrays, &average],
        );
    }
}
