//! The body of the loop: all copies of the primitives that a pass takes, in the order of their times.

use super::definition::{Definition, Home, Primitive};
use super::schedule::Pass;
use crate::device::cpu::listing::Mode;
use crate::device::cpu::parts::PARTS;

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
pub struct Body {
    pub homes: Vec<Option<Home>>,
    pub instructions: Vec<Instruction>,
}

impl Body {
    /// For vectors of `lanes`.
    pub fn new(definitions: &[Definition], mode: Mode, pass: &Pass, lanes: usize) -> Self {
        let mut unrolling = Unrolling { pass, homes: Vec::new(), timed: Vec::new() };
        let mut copies: Vec<Copies> = Vec::with_capacity(definitions.len());
        for (index, (&definition, is_needed)) in definitions.iter().zip(needed(definitions)).enumerate() {
            let own = match definition {
                _ if !is_needed => Copies::default(),
                Definition::Load(Home::Column(column, _)) => {
                    Copies::new([1, pass.vectors], |[_, vector]| unrolling.load(Home::Column(column, vector)))
                }
                Definition::Load(Home::Other { feature, .. }) => {
                    Copies::new([pass.others, 1], |[point, _]| unrolling.load(Home::Other { feature, point }))
                }
                Definition::Load(home) => Copies::new([1, 1], |_| unrolling.load(home)),
                Definition::Compute(primitive, operands) => {
                    let most =
                        |axis: usize| definition.operands().map(|symbol| copies[symbol.0].counts[axis]).max();
                    Copies::new([0, 1].map(|axis| most(axis).unwrap_or(1)), |copy| {
                        let operands = operands.map(|symbol| symbol.map(|symbol| copies[symbol.0].at(copy)));
                        unrolling.compute(pass.time(index, copy), primitive, operands)
                    })
                }
                Definition::Emit(output, a, b) => {
                    let term =
                        |copy| (pass.time(index, copy), [a, b].map(|symbol| copies[symbol.0].at(copy)));
                    unrolling.emit(output, term, mode, lanes);
                    Copies::default()
                }
            };
            copies.push(own);
        }
        let Unrolling { homes, mut timed, .. } = unrolling;
        timed.sort_by_key(|&(time, _)| time);
        Self { homes, instructions: timed.into_iter().map(|(_, instruction)| instruction).collect() }
    }
}

/// A symbol's value for each other point and each vector. What is the same for several of them is computed once.
#[derive(Default)]
struct Copies {
    counts: [usize; 2],
    values: Vec<Value>,
}

impl Copies {
    fn new(counts: [usize; 2], value: impl FnMut([usize; 2]) -> Value) -> Self {
        let all = (0..counts[0]).flat_map(|point| (0..counts[1]).map(move |vector| [point, vector]));
        Self { counts, values: all.map(value).collect() }
    }

    fn at(&self, [point, vector]: [usize; 2]) -> Value {
        self.values[point % self.counts[0] * self.counts[1] + vector % self.counts[1]]
    }
}

/// When two factors are due, and their values.
type Term = (usize, [Value; 2]);

struct Unrolling<'a> {
    pass: &'a Pass,
    homes: Vec<Option<Home>>,
    timed: Vec<(usize, Instruction)>,
}

impl Unrolling<'_> {
    fn load(&mut self, home: Home) -> Value {
        self.homes.push(Some(home));
        self.homes.len() - 1
    }

    fn compute(&mut self, time: usize, primitive: Primitive, operands: [Option<Value>; 4]) -> Value {
        let result = self.homes.len();
        self.homes.push(None);
        self.timed.push((time, Instruction::Compute { primitive, operands, result }));
        result
    }

    fn emit(&mut self, output: usize, term: impl Fn([usize; 2]) -> Term, mode: Mode, lanes: usize) {
        let Pass { others, vectors, .. } = *self.pass;
        for vector in 0..vectors {
            let home = Home::Output(output, vector);
            if mode != Mode::Points {
                self.add_up(home, (0..others).map(|point| term([point, vector])));
                continue;
            }
            let (time, [a, b]) = term([0, vector]);
            let value = if self.is_one(b) {
                a
            } else {
                self.compute(time, Primitive::Multiply, [Some(a), Some(b), None, None])
            };
            self.timed.push((time, Instruction::Store(home, value)));
        }
        if mode == Mode::MirroredPairs {
            let parts = PARTS / lanes;
            for (point, part) in (0..others * parts).map(|index| (index / parts, index % parts)) {
                let terms = (part..vectors).step_by(parts).map(|vector| term([point, vector]));
                self.add_up(Home::Mirror { output, point, part }, terms);
            }
        }
    }

    fn is_one(&self, value: Value) -> bool {
        self.homes[value] == Some(Home::Constant(1f32.to_bits()))
    }

    fn add_up(&mut self, home: Home, terms: impl Iterator<Item = Term>) {
        let (mut sum, mut end) = (self.load(home), 0);
        for (time, [a, b]) in terms {
            // Some processors add beside their multipliers, which are the busier.
            sum = match self.is_one(b) {
                true => self.compute(time, Primitive::Add, [Some(a), Some(sum), None, None]),
                false => self.compute(time, Primitive::ProductPlus, [Some(a), Some(b), Some(sum), None]),
            };
            end = time;
        }
        self.timed.push((end, Instruction::Store(home, sum)));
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
