//! Numbers that record what is done to them, as definitions.

use super::definition::{Definition, Home, Primitive, Symbol, Test};
use super::sign::Sign;
use crate::formula::{Bitwise, Real, SIGN};
use std::cell::RefCell;
use std::collections::HashMap;

#[derive(Default)]
struct Recording {
    definitions: Vec<Definition>,
    signs: Vec<Sign>,
    known: HashMap<Definition, Symbol>,
    can_scale: bool,
}

// The fast functions make constants out of nothing, so a symbol cannot carry its recording with it.
thread_local!(static RECORDING: RefCell<Recording> = RefCell::default());

/// All that `work` does with symbols, in order. What it does twice is recorded once.
pub fn record(can_scale: bool, work: impl FnOnce()) -> Vec<Definition> {
    RECORDING.set(Recording { can_scale, ..Recording::default() });
    work();
    RECORDING.take().definitions
}

impl Symbol {
    pub fn define(definition: Definition) -> Self {
        RECORDING.with_borrow_mut(|Recording { definitions, signs, known, .. }| {
            *known.entry(definition).or_insert_with(|| {
                signs.push(Sign::of(definition, definitions, signs));
                definitions.push(definition);
                Self(definitions.len() - 1)
            })
        })
    }

    pub fn compute(primitive: Primitive, operands: &[Self]) -> Self {
        Self::define(Definition::Compute(
            primitive,
            std::array::from_fn(|index| operands.get(index).copied()),
        ))
    }

    fn definition(self) -> Definition {
        RECORDING.with_borrow(|recording| recording.definitions[self.0])
    }

    /// `primitive` of both, unless the signs of the bound and of itself are those under which that is itself.
    fn clamp(self, primitive: Primitive, bound: Self, idle: [Sign; 2]) -> Self {
        let signs = RECORDING.with_borrow(|recording| [bound, self].map(|symbol| recording.signs[symbol.0]));
        if signs == idle { self } else { Self::compute(primitive, &[bound, self]) }
    }

    fn is(self, constant: f32) -> bool {
        self.definition() == Definition::Load(Home::Constant(constant.to_bits()))
    }
}

impl From<f32> for Symbol {
    fn from(constant: f32) -> Self {
        Self::define(Definition::Load(Home::Constant(constant.to_bits())))
    }
}

macro_rules! operators {
    ($($name:ident $method:ident $primitive:ident),*) => {$(
        impl<T: Into<Symbol>> std::ops::$name<T> for Symbol {
            type Output = Self;

            fn $method(self, other: T) -> Self {
                Self::compute(Primitive::$primitive, &[self, other.into()])
            }
        }
    )*};
}
operators!(Add add Add, Sub sub Subtract, Div div Divide);

impl<T: Into<Symbol>> std::ops::Mul<T> for Symbol {
    type Output = Self;

    fn mul(self, other: T) -> Self {
        let other = other.into();
        if other.is(1.0) { self } else { Self::compute(Primitive::Multiply, &[self, other]) }
    }
}

impl std::ops::Neg for Symbol {
    type Output = Self;

    fn neg(self) -> Self {
        self.bitwise(Bitwise::Xor, SIGN)
    }
}

impl Real for Symbol {
    type Condition = (Test, Self, Self);

    fn mul_add(self, factor: impl Into<Self>, term: impl Into<Self>) -> Self {
        Self::compute(Primitive::ProductPlus, &[self, factor.into(), term.into()])
    }

    fn sqrt(self) -> Self {
        Self::compute(Primitive::Sqrt, &[self])
    }

    fn floor(self) -> Self {
        Self::compute(Primitive::Floor, &[self])
    }

    fn trunc(self) -> Self {
        Self::compute(Primitive::Trunc, &[self])
    }

    fn at_least(self, bound: impl Into<Self>) -> Self {
        self.clamp(Primitive::Greater, bound.into(), [Sign::Minus, Sign::Plus])
    }

    fn at_most(self, bound: impl Into<Self>) -> Self {
        self.clamp(Primitive::Lesser, bound.into(), [Sign::Plus, Sign::Minus])
    }

    fn is_below(self, other: impl Into<Self>) -> Self::Condition {
        (Test::Below, self, other.into())
    }

    fn equals(self, other: impl Into<Self>) -> Self::Condition {
        (Test::Equal, self, other.into())
    }

    fn has_sign_bit(self) -> Self::Condition {
        (Test::SignBit, self, self)
    }

    fn choose((test, a, b): Self::Condition, then: impl Into<Self>, otherwise: impl Into<Self>) -> Self {
        match a.definition() {
            // A formula's conditions are 1 or 0. Asking whether one is 0 asks the opposite of its own test.
            Definition::Compute(Primitive::Choose(inner), [Some(x), Some(y), Some(yes), Some(no)])
                if test == Test::Equal && b.is(0.0) && yes.is(1.0) && no.is(0.0) =>
            {
                Self::choose((inner, x, y), otherwise.into(), then.into())
            }
            _ => Self::compute(Primitive::Choose(test), &[a, b, then.into(), otherwise.into()]),
        }
    }

    fn bitwise(self, operation: Bitwise, other: impl Into<Self>) -> Self {
        Self::compute(Primitive::Bitwise(operation), &[self, other.into()])
    }

    fn bits_left(self, places: u8) -> Self {
        Self::compute(Primitive::BitsLeft(places), &[self])
    }

    fn bits_right(self, places: u8) -> Self {
        Self::compute(Primitive::BitsRight(places), &[self])
    }

    fn bits_as_number(self) -> Self {
        Self::compute(Primitive::BitsAsNumber, &[self])
    }

    fn scaled_series(self, series: impl FnOnce(Self) -> Self) -> Option<Self> {
        RECORDING.with_borrow(|recording| recording.can_scale).then(|| {
            let rest = Self::compute(Primitive::Rest, &[self]);
            Self::compute(Primitive::Scale, &[series(rest), self - rest, Self::from(-125.0)])
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{Definition, Home, Primitive, Symbol, record};
    use crate::formula::{Real, fast};

    #[test]
    fn an_exponential_keeps_only_the_clamps_that_can_act() {
        let clamps = |argument: fn(Symbol, Symbol) -> Symbol| {
            let definitions = record(false, || {
                let [x, y] = [0, 1].map(|index| Symbol::define(Definition::Load(Home::Column(index, 0))));
                fast::exp2(argument(x, y));
            });
            [Primitive::Greater, Primitive::Lesser].map(|clamp| {
                definitions.iter().any(|found| matches!(*found, Definition::Compute(own, _) if own == clamp))
            })
        };
        assert_eq!(clamps(|x, y| x.mul_add(x, y * y) * -0.5), [true, false]);
        assert_eq!(clamps(|x, y| -(x.abs() + y.sqrt())), [true, false]);
        assert_eq!(clamps(|x, _| x * x), [false, true]);
        assert_eq!(clamps(|x, y| x.mul_add(y, y * y) * -0.5), [true, true]);
        assert_eq!(clamps(|x, y| x * x + -y.abs()), [true, true]);
    }
}
