//! What is known of a value's sign, so that a clamp that can never act takes no instruction.

use super::definition::{Definition, Home, Primitive, Symbol};
use crate::formula::{ALL_BUT_SIGN, Bitwise, SIGN};

/// Zero and NaN may have either of the known signs.
#[derive(Clone, Copy, PartialEq)]
pub enum Sign {
    Plus,
    Minus,
    Unknown,
}

impl Sign {
    fn times(self, other: Self) -> Self {
        match (self, other) {
            (Self::Unknown, _) | (_, Self::Unknown) => Self::Unknown,
            _ if self == other => Self::Plus,
            _ => Self::Minus,
        }
    }

    fn plus(self, other: Self) -> Self {
        if self == other { self } else { Self::Unknown }
    }

    /// From the earlier definitions and their signs.
    pub fn of(definition: Definition, earlier: &[Definition], signs: &[Self]) -> Self {
        let product = |a: Symbol, b: Symbol| if a == b { Self::Plus } else { signs[a.0].times(signs[b.0]) };
        let is = |a: Symbol, mask: f32| earlier[a.0] == Definition::Load(Home::Constant(mask.to_bits()));
        match definition {
            Definition::Load(Home::Constant(bits)) if f32::from_bits(bits).is_sign_positive() => Self::Plus,
            Definition::Load(Home::Constant(_)) => Self::Minus,
            Definition::Compute(Primitive::Sqrt, _) => Self::Plus,
            Definition::Compute(Primitive::ProductPlus, [Some(a), Some(b), Some(c), _]) => {
                product(a, b).plus(signs[c.0])
            }
            Definition::Compute(primitive, [Some(a), Some(b), ..]) => match primitive {
                Primitive::Multiply => product(a, b),
                Primitive::Add | Primitive::Lesser | Primitive::Greater => signs[a.0].plus(signs[b.0]),
                Primitive::Bitwise(Bitwise::And) if is(b, ALL_BUT_SIGN) => Self::Plus,
                Primitive::Bitwise(Bitwise::Xor) if is(b, SIGN) => signs[a.0].times(Self::Minus),
                _ => Self::Unknown,
            },
            _ => Self::Unknown,
        }
    }
}
