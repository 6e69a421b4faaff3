//! The few operations from which the fast functions are built. An `f32` computes them, and the code generator records them.

use std::ops::{Add, Div, Mul, Neg, Sub};

/// An operation on the bits of two floats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Bitwise {
    And,
    Or,
    Xor,
    /// As whole numbers, which wrap.
    Subtract,
}

pub const SIGN: f32 = -0.0;
pub const ALL_BUT_SIGN: f32 = f32::from_bits(u32::MAX >> 1);

pub trait Arithmetic<Other, Output>:
    Add<Other, Output = Output>
    + Sub<Other, Output = Output>
    + Mul<Other, Output = Output>
    + Div<Other, Output = Output>
{
}

impl<T, Other> Arithmetic<Other, T> for T where
    T: Add<Other, Output = T> + Sub<Other, Output = T> + Mul<Other, Output = T> + Div<Other, Output = T>
{
}

pub trait Real:
    Copy + From<f32> + Neg<Output = Self> + Arithmetic<Self, Self> + Arithmetic<f32, Self>
{
    type Condition: Copy;

    /// self · factor + term, rounded once.
    fn mul_add(self, factor: impl Into<Self>, term: impl Into<Self>) -> Self;
    fn sqrt(self) -> Self;
    fn floor(self) -> Self;
    fn trunc(self) -> Self;

    /// Both pass on a NaN in `self`, and ignore one in `bound`.
    fn at_least(self, bound: impl Into<Self>) -> Self;
    fn at_most(self, bound: impl Into<Self>) -> Self;

    fn is_below(self, other: impl Into<Self>) -> Self::Condition;
    fn equals(self, other: impl Into<Self>) -> Self::Condition;
    fn has_sign_bit(self) -> Self::Condition;
    fn choose(condition: Self::Condition, then: impl Into<Self>, otherwise: impl Into<Self>) -> Self;

    fn bitwise(self, operation: Bitwise, other: impl Into<Self>) -> Self;
    fn bits_left(self, places: u8) -> Self;
    /// Keeps the sign.
    fn bits_right(self, places: u8) -> Self;
    /// The number that its bits are, as a signed whole number.
    fn bits_as_number(self) -> Self;

    /// 2ᵏ · series(self − k) for the nearest whole k, and zero unless k > −126. There is none without instructions for it.
    #[inline(always)]
    fn scaled_series(self, _series: impl FnOnce(Self) -> Self) -> Option<Self> {
        None
    }

    #[inline(always)]
    fn abs(self) -> Self {
        self.bitwise(Bitwise::And, ALL_BUT_SIGN)
    }

    /// Negated where `other` has its sign bit.
    #[inline(always)]
    fn flipped_by(self, other: Self) -> Self {
        self.bitwise(Bitwise::Xor, other.bitwise(Bitwise::And, SIGN))
    }

    #[inline(always)]
    fn copysign(self, other: Self) -> Self {
        self.abs().bitwise(Bitwise::Or, other.bitwise(Bitwise::And, SIGN))
    }

    /// `then`, or NaN where `self` is NaN.
    #[inline(always)]
    fn unless_nan(self, then: impl Into<Self>) -> Self {
        Self::choose(self.equals(self), then, self)
    }
}

impl Real for f32 {
    type Condition = bool;

    #[inline(always)]
    fn mul_add(self, factor: impl Into<Self>, term: impl Into<Self>) -> Self {
        f32::mul_add(self, factor.into(), term.into())
    }

    #[inline(always)]
    fn sqrt(self) -> Self {
        f32::sqrt(self)
    }

    #[inline(always)]
    fn floor(self) -> Self {
        f32::floor(self)
    }

    #[inline(always)]
    fn trunc(self) -> Self {
        f32::trunc(self)
    }

    #[inline(always)]
    fn at_least(self, bound: impl Into<Self>) -> Self {
        let bound = bound.into();
        if self < bound { bound } else { self }
    }

    #[inline(always)]
    fn at_most(self, bound: impl Into<Self>) -> Self {
        let bound = bound.into();
        if self > bound { bound } else { self }
    }

    #[inline(always)]
    fn is_below(self, other: impl Into<Self>) -> bool {
        self < other.into()
    }

    #[inline(always)]
    fn equals(self, other: impl Into<Self>) -> bool {
        self == other.into()
    }

    #[inline(always)]
    fn has_sign_bit(self) -> bool {
        self.is_sign_negative()
    }

    #[inline(always)]
    fn choose(condition: bool, then: impl Into<Self>, otherwise: impl Into<Self>) -> Self {
        if condition { then.into() } else { otherwise.into() }
    }

    #[inline(always)]
    fn bitwise(self, operation: Bitwise, other: impl Into<Self>) -> Self {
        let (a, b) = (self.to_bits(), other.into().to_bits());
        f32::from_bits(match operation {
            Bitwise::And => a & b,
            Bitwise::Or => a | b,
            Bitwise::Xor => a ^ b,
            Bitwise::Subtract => a.wrapping_sub(b),
        })
    }

    #[inline(always)]
    fn bits_left(self, places: u8) -> Self {
        f32::from_bits(self.to_bits() << places)
    }

    #[inline(always)]
    fn bits_right(self, places: u8) -> Self {
        f32::from_bits((self.to_bits().cast_signed() >> places).cast_unsigned())
    }

    #[inline(always)]
    fn bits_as_number(self) -> Self {
        self.to_bits().cast_signed() as f32
    }
}
