//! The operations of formulas. A row has the name that files store, the exact value, the fast value, the CUDA
//! spelling and the derivatives, so a new function is added in this file alone.

use super::fast;
use super::real::Real;
use std::f64::consts::{FRAC_2_SQRT_PI, LN_2, PI};
use {Binary::*, Slope::*, Unary::*};

/// A loop over an operation's fast form. It is compiled once for each operation, so that the form inlines.
pub trait UnaryLoop {
    fn run(self, function: impl Fn(f32) -> f32);
}

pub trait BinaryLoop {
    fn run(self, function: impl Fn(f32, f32) -> f32);
}

macro_rules! operations {
    (enum $kind:ident($($argument:ident),*) in $looper:ident; $($rest:tt)*) => {
        operations!(@define $kind, $looper, [$($argument: f64),*], [$($argument: R),*], ($($argument),*); $($rest)*);
    };
    (@define $kind:ident, $looper:ident, [$($typed:tt)*], [$($generic:tt)*], $arguments:tt;
     $($(#[$doc:meta])* $name:ident $stored:literal: $exact:expr, $fast:expr, $cuda:literal, $slopes:expr;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $kind { $($(#[$doc])* $name),* }

        impl $kind {
            pub const ALL: &[Self] = &[$(Self::$name),*];

            pub fn stored_name(self) -> &'static str {
                match self { $(Self::$name => $stored),* }
            }

            /// One for each argument.
            pub(super) fn slopes(self) -> Vec<Slope> {
                match self { $(Self::$name => $slopes.into()),* }
            }

            pub fn exact(self, $($typed)*) -> f64 {
                match self { $(Self::$name => $exact),* }
            }

            pub fn fast<R: Real>(self, $($generic)*) -> R {
                match self { $(Self::$name => $fast),* }
            }

            #[inline(always)]
            pub fn run(self, looper: impl $looper) {
                type R = f32;
                match self { $(Self::$name => operations!(@run looper $arguments $fast)),* }
            }

            /// A CUDA C expression, in which `$a` and `$b` stand for the names of the arguments.
            pub fn cuda(self) -> &'static str {
                match self { $(Self::$name => $cuda),* }
            }
        }
    };
    (@run $looper:ident ($($argument:ident),*) $body:expr) => {
        $looper.run(#[inline(always)] |$($argument: f32),*| $body)
    };
}

operations! {
    enum Unary(a) in UnaryLoop;
    Negate "Negate": -a, -a, "-$a", [Constant(-1.0)];
    Square "Square": a * a, a * a, "$a * $a", [Constant(2.0) * A];
    Sqrt "Sqrt": a.sqrt(), a.sqrt(), "sqrtf($a)", [DivideOrZero.of(Constant(0.5), Value)];
    Exp "Exp": a.exp(), fast::exp(a), "expf($a)", [Value];
    Exp2 "Exp2": a.exp2(), fast::exp2(a), "exp2f($a)", [Constant(LN_2) * Value];
    /// The slope is infinite outside the domain, so that a move across a logarithmic barrier is seen and taken back.
    Ln "Ln": a.ln(), fast::ln(a), "logf($a)", [ONE / Max.of(A, ZERO)];
    Sin "Sin": a.sin(), fast::sin(a), "sinf($a)", [Cos.of(A)];
    Cos "Cos": a.cos(), fast::cos(a), "cosf($a)", [ZERO - Sin.of(A)];
    SinPi "SinPi": sin_pi(a), fast::sin_cos_pi(a).0, "sinpif($a)", [Constant(PI) * CosPi.of(A)];
    CosPi "CosPi": sin_pi(a % 2.0 + 0.5), fast::sin_cos_pi(a).1, "cospif($a)", [Constant(-PI) * SinPi.of(A)];
    Tan "Tan": a.tan(), fast::sin(a) / fast::cos(a), "tanf($a)", [ONE / Square.of(Cos.of(A))];
    Sinh "Sinh": a.sinh(), fast::tanh(a) * fast::cosh(a), "sinhf($a)", [Cosh.of(A)];
    Cosh "Cosh": a.cosh(), fast::cosh(a), "coshf($a)", [Sinh.of(A)];
    Tanh "Tanh": a.tanh(), fast::tanh(a), "tanhf($a)", [Constant(4.0) * SigmoidSlope.of(Constant(2.0) * A)];
    Sigmoid "Sigmoid": 1.0 / (1.0 + (-a).exp()), fast::sigmoid(a), "1.0f / (1.0f + expf(-$a))", [SigmoidSlope.of(A)];
    /// Found from the sigmoid's value, this would be zero as soon as that rounds to 1.
    SigmoidSlope "SigmoidSlope": 0.5 / (1.0 + a.cosh()), fast::sigmoid_slope(a), "0.5f / (1.0f + coshf($a))",
        [Value * Tanh.of(Constant(-0.5) * A)];
    Softplus "Softplus": a.max(0.0) + (-a.abs()).exp().ln_1p(), fast::softplus(a),
        "fmaxf($a, 0.0f) + log1pf(expf(-fabsf($a)))", [Sigmoid.of(A)];
    Abs "Abs": a.abs(), a.abs(), "fabsf($a)", [Sign.of(A)];
    Sign "Sign": if a == 0.0 { 0.0 } else { a.signum() }, fast::sign(a),
        "$a > 0.0f ? 1.0f : $a < 0.0f ? -1.0f : $a", [ZERO];
    Floor "Floor": a.floor(), a.floor(), "floorf($a)", [ZERO];
    /// Halves go away from zero.
    Round "Round": a.round(), fast::round(a), "roundf($a)", [ZERO];
    Expm1 "Expm1": a.exp_m1(), fast::expm1(a), "expm1f($a)", [Exp.of(A)];
    Log1p "Log1p": a.ln_1p(), fast::log1p(a), "log1pf($a)", [ONE / Max.of(ONE + A, ZERO)];
    LogCosh "LogCosh": if a.abs() < 20.0 { (2.0 * (a / 2.0).sinh().powi(2)).ln_1p() } else { a.abs() - LN_2 },
        fast::log_cosh(a),
        "fabsf($a) < 10.0f ? log1pf(2.0f * sinhf(0.5f * $a) * sinhf(0.5f * $a)) : fabsf($a) - 0.69314718f",
        [Tanh.of(A)];
    Asin "Asin": a.asin(), fast::asin(a), "asinf($a)", [arcsine_slope()];
    Acos "Acos": a.acos(), fast::acos(a), "acosf($a)", [ZERO - arcsine_slope()];
    Atan "Atan": a.atan(), fast::atan2(a, R::from(1.0)), "atanf($a)", [ONE / (ONE + Square.of(A))];
    Erf "Erf": libm::erf(a), fast::erf(a), "erff($a)", [Constant(FRAC_2_SQRT_PI) * Exp.of(ZERO - Square.of(A))];
}

operations! {
    enum Binary(a, b) in BinaryLoop;
    Add "Add": a + b, a + b, "$a + $b", [ONE, ONE];
    Subtract "Subtract": a - b, a - b, "$a - $b", [ONE, Constant(-1.0)];
    Multiply "Multiply": a * b, a * b, "$a * $b", [B, A];
    Divide "Divide": a / b, a / b, "$a / $b", [ONE / B, ZERO - Value * (ONE / B)];
    /// a / b, but zero where b is: the slope taken at the tip of a cone such as `norm(x - y)`.
    DivideOrZero "DivideOrZero": if b == 0.0 { 0.0 } else { a / b }, R::choose(b.equals(0.0), 0.0, a / b),
        "$b == 0.0f ? 0.0f : $a / $b", [DivideOrZero.of(ONE, B), ZERO - Value * DivideOrZero.of(ONE, B)];
    /// a · b, but zero where a is, even if b is not finite: a branch not taken has no slope.
    Gate "Gate": if a == 0.0 { 0.0 } else { a * b }, R::choose(a.equals(0.0), 0.0, a * b),
        "$a == 0.0f ? 0.0f : $a * $b", [B, A];
    /// Constant whole powers become products instead.
    Power "Power": a.powf(b), fast::pow(a, b), "powf($a, $b)",
        [DivideOrZero.of(B * Value, A), Gate.of(Value, Ln.of(A))];
    /// Unlike the standard ones, `Min` and `Max` pass NaN on.
    Min "Min": if a < b || a.is_nan() { a } else { b }, a.unless_nan(b.at_most(a)),
        "$a < $b || $a != $a ? $a : $b", [Less.of(A, B), ONE - Less.of(A, B)];
    Max "Max": if a > b || a.is_nan() { a } else { b }, a.unless_nan(b.at_least(a)),
        "$a > $b || $a != $a ? $a : $b", [Less.of(B, A), ONE - Less.of(B, A)];
    /// Conditions are 1 or 0.
    Less "Less": f64::from(a < b), R::choose(a.is_below(b), 1.0, 0.0), "$a < $b ? 1.0f : 0.0f", [ZERO, ZERO];
    Equal "Equal": f64::from(a == b), R::choose(a.equals(b), 1.0, 0.0), "$a == $b ? 1.0f : 0.0f", [ZERO, ZERO];
    /// It has the sign of a.
    Remainder "Remainder": a % b, fast::remainder(a, b), "fmodf($a, $b)", [ONE, Round.of((Value - A) / B)];
    /// The angle of the point (b, a). Its slope is zero at the origin.
    Atan2 "Atan2": a.atan2(b), fast::atan2(a, b), "atan2f($a, $b)", [over_square(B), ZERO - over_square(A)];
    /// a + b, with no slope in b: a shift that the result does not depend on, such as the peak of a sum of
    /// exponentials. It is never fused with a product, so that a term less itself is exactly zero.
    Shift "Shift": a + b, a + b, "__fadd_rn($a, $b)", [ONE, ZERO];
}

/// Exactly zero at whole numbers.
fn sin_pi(a: f64) -> f64 {
    (PI * (a - a.round())).sin() * if a.round() % 2.0 == 0.0 { 1.0 } else { -1.0 }
}

/// Zero at ±1, like the slope of a root at zero: an angle between equal directions is the tip of a cone.
fn arcsine_slope() -> Slope {
    DivideOrZero.of(ONE, Sqrt.of((ONE - A) * (ONE + A)))
}

/// side / (a² + b²), without squares that could leave the range of f32.
fn over_square(side: Slope) -> Slope {
    let share = |side: Slope| DivideOrZero.of(side, Abs.of(A) + Abs.of(B));
    DivideOrZero.of(share(side), share(A) * A + share(B) * B)
}

/// A derivative, as a formula of an operation's arguments and its value.
pub(super) enum Slope {
    A,
    B,
    Value,
    Constant(f64),
    OfOne(Unary, Box<Slope>),
    OfTwo(Binary, Box<[Slope; 2]>),
}

const ZERO: Slope = Constant(0.0);
const ONE: Slope = Constant(1.0);

impl Unary {
    fn of(self, a: Slope) -> Slope {
        OfOne(self, a.into())
    }
}

impl Binary {
    fn of(self, a: Slope, b: Slope) -> Slope {
        OfTwo(self, [a, b].into())
    }
}

macro_rules! operators {
    ($($name:ident $method:ident $operation:ident),*) => {$(
        impl std::ops::$name for Slope {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                $operation.of(self, other)
            }
        }
    )*};
}
operators!(Add add Add, Sub sub Subtract, Mul mul Multiply, Div div Divide);
