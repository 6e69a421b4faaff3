//! Giving values their registers. When none is free, the value whose next use is furthest off makes room.

use super::definition::{Home, Primitive};
use super::unrolling::{Body, Instruction, Value};

pub type Register = u8;

const NEVER: usize = usize::MAX;
/// A value that is not used again within this many instructions is read straight from memory.
const SOON: usize = 48;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operand {
    Register(Register),
    Memory(Home),
}

#[derive(Clone, Copy)]
pub enum Placed {
    Load(Register, Home),
    Store(Home, Register),
    /// At most one operand is in memory.
    Compute(Primitive, Register, [Option<Operand>; 4]),
}

impl Placed {
    /// What it takes from memory.
    pub fn read(self) -> Option<Home> {
        match self {
            Self::Load(_, home) => Some(home),
            Self::Store(..) => None,
            Self::Compute(_, _, operands) => operands.into_iter().find_map(|operand| match operand? {
                Operand::Memory(home) => Some(home),
                Operand::Register(_) => None,
            }),
        }
    }
}

/// The body's instructions, and the number of vectors that they spill. Some processors `can_spread` one float from memory over
/// an operand's lanes.
pub fn allocate(body: Body, registers: usize, can_spread: bool) -> (Vec<Placed>, usize) {
    let Body { homes, instructions } = body;
    let (mut next_use, mut later_uses) = (vec![NEVER; homes.len()], vec![[NEVER; 4]; instructions.len()]);
    for (time, instruction) in instructions.iter().enumerate().rev() {
        later_uses[time] = instruction.operands().map(|value| value.map_or(NEVER, |value| next_use[value]));
        instruction.operands().into_iter().flatten().for_each(|value| next_use[value] = time);
    }
    let mut allocator = Allocator {
        places: vec![None; homes.len()],
        holders: vec![None; registers],
        can_spread,
        homes,
        next_use,
        free_spills: Vec::new(),
        spills: 0,

        placed: Vec::new(),
    };
    for (time, (instruction, later_uses)) in instructions.into_iter().zip(later_uses).enumerate() {
        allocator.place(time, instruction, later_uses);
    }
    (allocator.placed, allocator.spills)
}

struct Allocator {
    can_spread: bool,
    /// For each value.
    homes: Vec<Option<Home>>,
    places: Vec<Option<Register>>,
    next_use: Vec<usize>,
    /// For each register.
    holders: Vec<Option<Value>>,
    free_spills: Vec<usize>,
    spills: usize,

    placed: Vec<Placed>,
}

impl Allocator {
    fn place(&mut self, time: usize, instruction: Instruction, later_uses: [usize; 4]) {
        let values = instruction.operands();
        let from_memory = may_be_in_memory(instruction).iter().copied().find(|&index| {
            let value = values[index].expect("it is an operand");
            self.places[value].is_none()
                && self.homes[value].is_some_and(|home| self.can_spread || !home.is_one_float())
                && later_uses[index] - time > SOON
        });
        // Their next use is now, so that loading one never drives out another.
        let operands: [_; 4] = std::array::from_fn(|index| {
            values[index].map(|value| match (from_memory == Some(index), self.homes[value]) {
                (true, Some(home)) => Operand::Memory(home),
                _ => Operand::Register(self.fetch(value)),
            })
        });
        // Room is made while the operands still hold their spills, which the instruction may read.
        let is_last_use = |index: &usize| later_uses[*index] == NEVER;
        let inherited = (0..4).filter(is_last_use).find_map(|index| self.places[values[index]?]);
        let (placed, result) = match (instruction, operands[0]) {
            (Instruction::Compute { primitive, result, .. }, _) => {
                let register = inherited.unwrap_or_else(|| self.vacate());
                (Placed::Compute(primitive, register, operands), Some((result, register)))
            }
            (Instruction::Store(home, _), Some(Operand::Register(register))) => {
                (Placed::Store(home, register), None)
            }
            _ => unreachable!("what is stored is in a register"),
        };
        self.placed.push(placed);
        for (value, next_use) in values.into_iter().zip(later_uses) {
            value.into_iter().for_each(|value| self.postpone(value, next_use));
        }
        result.into_iter().for_each(|(value, register)| self.hold(value, register));
    }

    fn hold(&mut self, value: Value, register: Register) {
        (self.places[value], self.holders[usize::from(register)]) = (Some(register), Some(value));
    }

    fn fetch(&mut self, value: Value) -> Register {
        self.places[value].unwrap_or_else(|| {
            let register = self.vacate();
            self.placed.push(Placed::Load(register, self.homes[value].expect("it has a register or a home")));
            self.hold(value, register);
            register
        })
    }

    fn vacate(&mut self) -> Register {
        let wait = |register: &usize| self.holders[*register].map_or(NEVER, |value| self.next_use[value]);
        let register = (0..self.holders.len()).max_by_key(wait).expect("there are registers");
        if let Some(value) = self.holders[register].take() {
            self.places[value] = None;
            if self.homes[value].is_none() {
                let spill = self.free_spills.pop().unwrap_or(self.spills);
                (self.homes[value], self.spills) = (Some(Home::Spill(spill)), self.spills.max(spill + 1));
                self.placed.push(Placed::Store(Home::Spill(spill), register as Register));
            }
        }
        register as Register
    }

    fn postpone(&mut self, value: Value, next_use: usize) {
        self.next_use[value] = next_use;
        if next_use == NEVER {
            if let Some(register) = self.places[value].take() {
                self.holders[usize::from(register)] = None;
            }
            if let Some(Home::Spill(spill)) = self.homes[value].take() {
                self.free_spills.push(spill);
            }
        }
    }
}

/// The operands of which the processor can read one from memory.
fn may_be_in_memory(instruction: Instruction) -> &'static [usize] {
    use Primitive::*;
    match instruction {
        Instruction::Compute { primitive: ProductPlus | ProductMinus | MinusProduct, .. } => &[2, 1, 0],
        Instruction::Compute { primitive: Add | Multiply, .. } => &[1, 0],
        Instruction::Compute { primitive: Subtract | Divide | Bitwise(_), .. } => &[1],
        _ => &[],
    }
}
