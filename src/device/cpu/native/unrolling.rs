//! The body of the loop: the primitives of several vectors side by side, so that the processor need not wait for one's results.

use super::definition::{Definition, Home, Primitive, Symbol};
use crate::device::cpu::listing::{MIRROR_LANES, Mode};

/// An index into `Body::homes`.
pub type Value = usize;

#[derive(Clone, Copy)]
pub enum Instruction {
    Compute { primitive: Primitive, operands: [Option<Value>; 4], result: Value },
    Store(Home, Value),
}

impl Instruction {
    pub fn operands(self) -> [Option<Value>; 4] {
        match self {
            Self::Compute { operands, .. } => operands,
            Self::Store(_, value) => [Some(value), None, None, None],
        }
    }
}

/// A value that has a home is loaded when it is needed.
#[derive(Default)]
pub struct Body {
    pub homes: Vec<Option<Home>>,
    pub instructions: Vec<Instruction>,
}

impl Body {
    /// For `copies` vectors of `lanes` each.
    pub fn new(definitions: &[Definition], mode: Mode, copies: usize, lanes: usize) -> Self {
        let (mut body, is_needed) = (Self::default(), needed(definitions));
        // Each symbol's value in each copy. What is the same in all lanes is computed once.
        let mut values: Vec<Vec<Value>> = Vec::with_capacity(definitions.len());
        for (&definition, is_needed) in definitions.iter().zip(is_needed) {
            let of = |symbol: Symbol, copy: usize| values[symbol.0][copy % values[symbol.0].len()];
            let own = match definition {
                _ if !is_needed => Vec::new(),
                Definition::Load(Home::Column(index, _)) => {
                    (0..copies).map(|copy| body.load(Home::Column(index, copy))).collect()
                }
                Definition::Load(home) => vec![body.load(home)],
                Definition::Compute(primitive, operands) => {
                    let count = definition.operands().map(|symbol| values[symbol.0].len()).max().unwrap_or(1);
                    let operands = |copy| operands.map(|symbol| symbol.map(|symbol| of(symbol, copy)));
                    (0..count).map(|copy| body.compute(primitive, operands(copy))).collect()
                }
                Definition::Emit(output, a, b) => {
                    let factors = Vec::from_iter((0..copies).map(|copy| [of(a, copy), of(b, copy)]));
                    body.emit(output, &factors, mode, lanes);
                    Vec::new()
                }
            };
            values.push(own);
        }
        body
    }

    fn load(&mut self, home: Home) -> Value {
        self.homes.push(Some(home));
        self.homes.len() - 1
    }

    fn compute(&mut self, primitive: Primitive, operands: [Option<Value>; 4]) -> Value {
        let result = self.homes.len();
        self.homes.push(None);
        self.instructions.push(Instruction::Compute { primitive, operands, result });
        result
    }

    fn emit(&mut self, output: usize, factors: &[[Value; 2]], mode: Mode, lanes: usize) {
        for (copy, &[a, b]) in factors.iter().enumerate() {
            let home = Home::Output(output, copy);
            if mode != Mode::Points {
                self.add_up(home, [[a, b]]);
                continue;
            }
            let value = if self.is_one(b) {
                a
            } else {
                self.compute(Primitive::Multiply, [Some(a), Some(b), None, None])
            };
            self.instructions.push(Instruction::Store(home, value));
        }
        if mode == Mode::MirroredPairs {
            let parts = MIRROR_LANES / lanes;
            for part in 0..parts {
                self.add_up(Home::Mirror(output, part), factors.iter().copied().skip(part).step_by(parts));
            }
        }
    }

    fn is_one(&self, value: Value) -> bool {
        self.homes[value] == Some(Home::Constant(1f32.to_bits()))
    }

    fn add_up(&mut self, home: Home, factors: impl IntoIterator<Item = [Value; 2]>) {
        let mut sum = self.load(home);
        for [a, b] in factors {
            // Some processors add beside their multipliers, which are the busier.
            sum = match self.is_one(b) {
                true => self.compute(Primitive::Add, [Some(a), Some(sum), None, None]),
                false => self.compute(Primitive::ProductPlus, [Some(a), Some(b), Some(sum), None]),
            };
        }
        self.instructions.push(Instruction::Store(home, sum));
    }
}

fn needed(definitions: &[Definition]) -> Vec<bool> {
    let mut is_needed = vec![false; definitions.len()];
    for (index, definition) in definitions.iter().enumerate().rev() {
        is_needed[index] |= matches!(definition, Definition::Emit(..));
        if is_needed[index] {
            definition.operands().for_each(|symbol| is_needed[symbol.0] = true);
        }
    }
    is_needed
}
