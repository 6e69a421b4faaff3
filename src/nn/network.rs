//! A network as layers that each read one or two earlier results.

use super::layers::{Backward, Layer, Operands};
use super::placement::{Place, Placement, carve};
use super::{Gradients, Model, Parameter, Pass};
use crate::device::{ImageShape, Span, SpanMut};
use std::ops::Range;

/// The network's input, or the result of a layer.
#[derive(Clone, Copy, Debug)]
pub struct Node {
    /// The step that makes it.
    step: Option<usize>,
    pub shape: ImageShape,
}

impl Node {
    /// The same values, seen in another shape.
    pub fn reshaped(self, shape: ImageShape) -> Self {
        assert_eq!(shape.len(), self.shape.len());
        Self { shape, ..self }
    }

    pub fn flattened(self) -> Self {
        self.reshaped(ImageShape::flat(self.shape.len()))
    }
}

struct Step {
    layer: Box<dyn Layer>,
    sources: Vec<Node>,
    len: usize,
    weights: Range<usize>,
    /// The last step that reads its result.
    last_reader: usize,
    /// Its result depends on some weight.
    is_trained: bool,
}

/// A network being described. Each kind of layer adds its own methods.
pub struct Builder {
    inputs: usize,
    steps: Vec<Step>,
    parameters: Vec<Parameter>,
}

impl Builder {
    /// An empty network, and its input.
    pub fn new(shape: ImageShape) -> (Self, Node) {
        (Self { inputs: shape.len(), steps: Vec::new(), parameters: Vec::new() }, Node { step: None, shape })
    }

    pub(super) fn push(
        &mut self,
        layer: impl Layer + 'static,
        sources: &[Node],
        shape: ImageShape,
        parameters: Vec<Parameter>,
    ) -> Node {
        assert!(matches!(sources, [_]) || matches!(sources, [a, b] if a.step != b.step));
        let (index, start) = (self.steps.len(), self.steps.last().map_or(0, |step| step.weights.end));
        let weights = start..start + parameters.iter().map(Parameter::len).sum::<usize>();
        let mut is_trained = !weights.is_empty();
        for source in sources.iter().filter_map(|source| source.step) {
            self.steps[source].last_reader = index;
            is_trained |= self.steps[source].is_trained;
        }
        let (layer, sources, len) = (Box::new(layer), sources.to_vec(), shape.len());
        self.steps.push(Step { layer, sources, len, weights, last_reader: index, is_trained });
        self.parameters.extend(parameters);
        Node { step: Some(index), shape }
    }

    /// `output` must be the last layer's result, and every other layer must lead to it.
    pub fn finish(self, output: Node) -> Network {
        let Self { inputs, steps, parameters } = self;
        let unread = steps.iter().enumerate().position(|(index, step)| step.last_reader == index);
        assert!(output.step.is_some() && unread == output.step, "a layer's result is never read");
        let plans = [false, true].map(|for_backward| Plan::new(&steps, for_backward));
        Network { inputs, output: output.shape, steps, parameters, plans }
    }
}

/// Where each step's result, notes and gradient lie in the workspace.
struct Plan {
    places: Vec<[Place; 3]>,
    total: usize,
}

impl Plan {
    fn new(steps: &[Step], for_backward: bool) -> Self {
        let mut placement = Placement::default();
        let end = 2 * steps.len();
        let until = |time: usize| if for_backward { end } else { time };
        let mut places = Vec::new();
        for (index, step) in steps.iter().enumerate() {
            let result = placement.reserve(step.len, index..=until(step.last_reader));
            let notes = placement.reserve(step.layer.notes(for_backward), index..=until(index));
            places.push([result, notes, Place::default()]);
        }
        if for_backward {
            for (index, step) in steps.iter().enumerate().rev() {
                places[index][2] = placement.reserve(step.len, end - step.last_reader..=end - index);
            }
        }
        Self { places, total: placement.total() }
    }

    /// The places of a step's two sources. The network's input has none.
    fn sources(&self, step: &Step) -> [[Place; 3]; 2] {
        [0, 1].map(|side| {
            step.sources.get(side).and_then(|node| Some(self.places[node.step?])).unwrap_or_default()
        })
    }
}

pub struct Network {
    inputs: usize,
    pub output: ImageShape,
    steps: Vec<Step>,
    parameters: Vec<Parameter>,
    /// For a forward pass alone, and for one that a backward pass follows.
    plans: [Plan; 2],
}

impl Network {
    /// The working memory of one row, if no backward pass follows.
    pub fn forward_workspace(&self) -> usize {
        self.plans[0].total
    }
}

impl Step {
    fn operands<'a>(&self, pass: Pass<'a>, stored: [&'a SpanMut; 2]) -> Operands<'a> {
        let Pass { device, rows, for_backward, .. } = pass;
        let inputs = [0, 1].map(|side| match self.sources.get(side) {
            Some(Node { step: None, shape }) => pass.input.part(0, rows * shape.len()),
            _ => stored[side].span(),
        });
        let weights = pass.weights.part(self.weights.start, self.weights.len());
        Operands { device, rows, weights, inputs, for_backward }
    }
}

impl Model for Network {
    fn inputs(&self) -> usize {
        self.inputs
    }

    fn outputs(&self) -> usize {
        self.output.len()
    }

    fn parameters(&self) -> Vec<Parameter> {
        self.parameters.clone()
    }

    fn workspace(&self, rows: usize) -> usize {
        rows * self.plans[0].total.max(self.plans[1].total)
    }

    fn flops(&self) -> f64 {
        self.steps.iter().map(|step| step.layer.flops()).sum()
    }

    fn forward(&self, pass: Pass, mut workspace: SpanMut, mut output: SpanMut) {
        let plan = &self.plans[usize::from(pass.for_backward)];
        for (index, step) in self.steps.iter().enumerate() {
            let ([result, notes, _], [a, b]) = (plan.places[index], plan.sources(step));
            let [mut result, notes, a, b] = carve(workspace.lend(), pass.rows, [result, notes, a[0], b[0]]);
            step.layer.forward(step.operands(pass, [&a, &b]), result.lend(), notes);
            if index + 1 == self.steps.len() {
                pass.device.copy(result.span(), output.lend());
            }
        }
    }

    fn backward(&self, pass: Pass, mut workspace: SpanMut, output_gradient: Span, mut gradients: Gradients) {
        let (device, plan, wants_input) = (pass.device, &self.plans[1], gradients.input.is_some());
        if let Some(input) = &mut gradients.input {
            device.fill(0.0, input.part(0, pass.rows * self.inputs));
        }
        for (index, step) in self.steps.iter().enumerate().rev() {
            if !(wants_input || step.is_trained) {
                continue;
            }
            let ([result, notes, gradient], [a, b]) = (plan.places[index], plan.sources(step));
            let [result, notes, mut gradient, a, b, by_a, by_b] =
                carve(workspace.lend(), pass.rows, [result, notes, gradient, a[0], b[0], a[2], b[2]]);
            if index + 1 == self.steps.len() {
                device.copy(output_gradient.part(0, gradient.len()), gradient.lend());
            }
            let mut by_input = gradients.input.as_mut().map(|input| input.part(0, pass.rows * self.inputs));
            let inputs = [(0, by_a), (1, by_b)].map(|(side, mut stored)| {
                let Some(source) = step.sources.get(side)?.step else { return by_input.take() };
                let is_wanted = wants_input || self.steps[source].is_trained;
                if is_wanted && self.steps[source].last_reader == index {
                    device.fill(0.0, stored.lend());
                }
                is_wanted.then_some(stored)
            });
            let weights =
                gradients.weights.as_mut().map(|all| all.part(step.weights.start, step.weights.len()));
            let backward = Backward { output: result.span(), notes, gradient, weights, inputs };
            step.layer.backward(step.operands(pass, [&a, &b]), backward);
        }
    }
}
