//! A formula as CUDA C++: the `formula.cuh` that `kernels/formula/port.cuh` describes.

use super::launch::WARP;
use crate::device::Role;
use crate::formula::{Id, Node, Pairing, Reduction, Source, Tape};

/// The outputs that a port takes between two flushes.
const WINDOW: usize = WARP;
/// The most values that a formula keeps at once, before it recomputes the cheap ones instead.
/// A thread has 255 registers, of which the kernel and the compiler's scheduling need their share.
const MOST_LIVE: usize = 112;
/// The same in a sum over pairs, where the sums need registers too, and inputs are cheap to read again.
const MOST_LIVE_IN_PAIRS: usize = 64;
/// A value is cheap if it follows from the inputs in at most this many operations and loads.
const CHEAP: usize = 24;
/// The loads after which cheap values are forgotten.
const STRETCH: usize = 32;

pub fn formula_header(tape: &Tape, role: Role) -> String {
    let (pairing, features, room) = match role {
        Role::Pairs { pairing, features } => (pairing, features, MOST_LIVE_IN_PAIRS),
        Role::Listed { features } => (Pairing::General, features, MOST_LIVE_IN_PAIRS),
        Role::Map | Role::Reduce(_) => (Pairing::General, 0, MOST_LIVE),
    };
    let (other_features, pairing) = match pairing {
        Pairing::General => (other_features(tape), "GENERAL"),
        Pairing::Distance => (features, "DISTANCE"),
        Pairing::Dot => (features, "DOT"),
    };
    format!(
        "constexpr int OUTPUTS = {}, FEATURES = {features}, OTHER_FEATURES = {other_features};\n\
         constexpr Pairing PAIRING = {pairing};\n\
         typedef {} Reduction;\n\n\
         template <class Port>\nDEVICE void formula(Port& port) {{\n{}}}\n",
        tape.outputs.len(),
        if role == Role::Reduce(Reduction::Max) { "Maximum" } else { "Sum" },
        Writer::new(tape, room).body()
    )
}

/// How much of the other point a general tape reads. C++ has no empty arrays, so at least one value.
pub fn other_features(tape: &Tape) -> usize {
    let read = |node: &Node| if let Node::Input(Source::Y, index) = *node { index + 1 } else { 1 };
    tape.nodes.iter().map(read).max().unwrap_or(1)
}

/// The most values that wait for a later use at any one time, if each is computed once.
fn most_live(tape: &Tape) -> usize {
    let mut last_use: Vec<usize> = (0..tape.nodes.len()).collect();
    for (index, node) in tape.nodes.iter().enumerate() {
        node.arguments().for_each(|argument| last_use[argument.index()] = index);
    }
    // Outputs leave in order, so each waits for all those before it.
    let mut ready = 0;
    for output in &tape.outputs {
        ready = ready.max(output.index());
        last_use[output.index()] = last_use[output.index()].max(ready);
    }
    let (mut ending, mut live, mut most) = (vec![0; tape.nodes.len()], 0, 0);
    for (index, node) in tape.nodes.iter().enumerate() {
        if !matches!(node, Node::Constant(_)) {
            ending[last_use[index]] += 1;
            live += 1;
        }
        most = most.max(live);
        live -= ending[index];
    }
    most
}

/// Writes one statement for each node. A long formula is cut into stretches, each of which computes afresh
/// the cheap values that it needs: the gradient of `norm(x - c)` then holds one sum, and not all of x − c.
struct Writer<'a> {
    tape: &'a Tape,
    cheap: Vec<bool>,
    /// The stretch in which each node was last computed.
    computed: Vec<Option<usize>>,
    stretch: usize,
    loads: usize,
    text: String,
}

impl<'a> Writer<'a> {
    fn new(tape: &'a Tape, room: usize) -> Self {
        let limit = if most_live(tape) > room { CHEAP } else { 0 };
        let mut costs: Vec<usize> = Vec::with_capacity(tape.nodes.len());
        for node in &tape.nodes {
            let own = usize::from(!matches!(node, Node::Constant(_)));
            costs.push(
                node.arguments().fold(own, |cost, argument| cost + costs[argument.index()]).min(CHEAP + 1),
            );
        }
        let cheap = costs.iter().map(|&cost| cost <= limit).collect();
        Self { tape, cheap, computed: vec![None; costs.len()], stretch: 0, loads: 0, text: String::new() }
    }

    fn body(mut self) -> String {
        let (outputs, mut next) = (&self.tape.outputs, 0);
        for (position, &output) in outputs.iter().enumerate() {
            while next <= output.index() {
                if !self.cheap[next] {
                    self.end_full_stretch();
                    self.compute(next);
                }
                next += 1;
            }
            self.end_full_stretch();
            let value = self.value(output);
            self.text += &format!("    port.emit({position}, {value});\n");
            if (position + 1) % WINDOW == 0 || position + 1 == outputs.len() {
                let first = position / WINDOW * WINDOW;
                self.text += &format!("    port.flush({first}, {});\n", position + 1 - first);
            }
        }
        self.text
    }

    fn end_full_stretch(&mut self) {
        if self.loads >= STRETCH {
            (self.stretch, self.loads) = (self.stretch + 1, 0);
            self.text += "    port.fence();\n";
        }
    }

    /// The literal or variable that holds a node's value, which is computed first if need be.
    fn value(&mut self, id: Id) -> String {
        let index = id.index();
        if let Node::Constant(bits) = self.tape.nodes[index] {
            return literal(f64::from_bits(bits) as f32);
        }
        let stretch = match self.computed[index] {
            Some(stretch) if !self.cheap[index] || stretch == self.stretch => stretch,
            _ => self.compute(index),
        };
        format!("v{index}_{stretch}")
    }

    fn compute(&mut self, index: usize) -> usize {
        let expression = match self.tape.nodes[index] {
            Node::Constant(_) => unreachable!("constants are written in place"),
            Node::Input(source, column) => {
                self.loads += usize::from(self.cheap[index]);
                let member = match source {
                    Source::X => "x",
                    Source::Y => "y",
                    Source::Shared => "shared",
                };
                format!("port.{member}({column})")
            }
            Node::Unary(operation, a) => operation.cuda().replace("$a", &self.value(a)),
            Node::Binary(operation, a, b) => {
                operation.cuda().replace("$a", &self.value(a)).replace("$b", &self.value(b))
            }
            Node::Select(condition, a, b) => {
                format!("{} != 0.0f ? {} : {}", self.value(condition), self.value(a), self.value(b))
            }
        };
        self.text += &format!("    const float v{index}_{} = {expression};\n", self.stretch);
        *self.computed[index].insert(self.stretch)
    }
}

fn literal(value: f32) -> String {
    match value.is_normal() || value == 0.0 {
        true => format!("({value:e}f)"),
        false => format!("__int_as_float({})", value.to_bits().cast_signed()),
    }
}
