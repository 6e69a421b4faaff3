//! Operations that each take one or two of the processor's instructions, and the values that they read.

use crate::formula::Bitwise;

/// Where a value lies in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Home {
    /// One float for all lanes: a constant with these bits, a value of the slice, or a feature of a pair's other point.
    Constant(u32),
    Scalar(usize),
    Other(usize),
    /// A float for each lane, as an index and the number of vectors past the loop's place in it.
    Column(usize, usize),
    Output(usize, usize),
    Mirror(usize, usize),
    /// Where a value waits that no register is free for.
    Spill(usize),
}

impl Home {
    pub fn is_one_float(self) -> bool {
        matches!(self, Self::Constant(_) | Self::Scalar(_) | Self::Other(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Test {
    Below,
    Equal,
    /// Of the first operand alone.
    SignBit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Primitive {
    Add,
    Subtract,
    Multiply,
    Divide,
    /// The second operand, unless the first is less, or greater.
    Lesser,
    Greater,
    Bitwise(Bitwise),
    Sqrt,
    Floor,
    Trunc,
    BitsLeft(u8),
    BitsRight(u8),
    BitsAsNumber,
    /// a · b + c, a · b − c and c − a · b.
    ProductPlus,
    ProductMinus,
    MinusProduct,
    /// The third operand where the first two pass the test, and the fourth elsewhere.
    Choose(Test),
}

/// The index of a definition in its recording.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Symbol(pub usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Definition {
    Load(Home),
    Compute(Primitive, [Option<Symbol>; 4]),
    /// Hands the product of both over as this output.
    Emit(usize, Symbol, Symbol),
}

impl Definition {
    pub fn operands(self) -> impl Iterator<Item = Symbol> {
        match self {
            Self::Load(_) => [None; 4],
            Self::Compute(_, operands) => operands,
            Self::Emit(_, a, b) => [Some(a), Some(b), None, None],
        }
        .into_iter()
        .flatten()
    }
}
