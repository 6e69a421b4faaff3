//! Operations that each take one or two of the processor's instructions, and the values that they read.

use crate::formula::Bitwise;

/// Where a value lies in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Home {
    /// A vector in which each lane has these bits.
    Constant(u32),
    /// One float for all lanes: a value of the slice, or a feature of one of the pass's other points.
    Scalar(usize),
    Other {
        feature: usize,
        point: usize,
    },
    /// A float for each lane, as an index and the number of vectors past the loop's place in it.
    Column(usize, usize),
    Output(usize, usize),
    /// Some of an other point's partial sums.
    Mirror {
        output: usize,
        point: usize,
        part: usize,
    },
    /// Where a value waits that no register is free for.
    Spill(usize),
}

impl Home {
    pub fn is_one_float(self) -> bool {
        matches!(self, Self::Scalar(_) | Self::Other { .. })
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
    /// Only AVX-512 has these two: a less the nearest whole number; and a · 2ᵇ, but zero where b < c.
    Rest,
    Scale,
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
