//! The plain twin of the machine code. Each step is a SIMD loop over a block that stays in the
//! nearest cache, so the cost of interpreting is shared by all the block's points.

use super::listing::{Listing, Mode, Operation, Place, Step, Work, of_other_point};
use super::parts::{PARTS, Parts};
use super::rows::{LANES, Lanes};
use super::simd::vectorised;
use crate::formula::{BinaryLoop, UnaryLoop, fast};

/// What a step reads.
#[derive(Clone, Copy)]
enum Operand<'a> {
    Lanes(&'a Lanes),
    Scalar(f32),
}

/// Compiles a loop once for each kind of each operand, which it sees as a function of the lane.
macro_rules! specialised {
    ([] $body:expr) => { $body };
    ([$operand:ident $(, $rest:ident)*] $body:expr) => {
        match $operand {
            Operand::Lanes(values) => {
                let $operand = |lane: usize| values[lane];
                specialised!([$($rest),*] $body)
            }
            Operand::Scalar(value) => {
                let $operand = |_: usize| value;
                specialised!([$($rest),*] $body)
            }
        }
    };
}

macro_rules! each_lane {
    ($out:expr, $operands:tt, |$lane:ident| $value:expr) => {
        specialised!($operands for $lane in 0..LANES {
            $out[$lane] = $value;
        })
    };
}

/// The floats of `memory` that `run` needs: the registers, and one more that holds a cosine between two steps.
pub fn room(listing: &Listing) -> usize {
    (listing.registers + 1) * LANES
}

pub fn run(listing: &Listing, work: Work, scalars: &mut [f32], memory: &mut [f32]) {
    let Work { columns, others, outputs, mirror, .. } = work;
    let (kept, registers) = memory.as_chunks_mut().0.split_first_mut().expect("there is room");
    vectorised!(for other in 0..if listing.mode == Mode::Points { 1 } else { others.count() } {
        for &(node, index) in &listing.per_pair {
            scalars[index] =
                of_other_point(node, scalars, |feature| others.values[other * others.width + feature]);
        }
        for &Step { operation, operands: [a, b, c], result } in &listing.steps {
            let is_emit = matches!(operation, Operation::Emit(_));
            let (below, rest) = registers.split_at_mut(if is_emit { registers.len() } else { result });
            let (out, above) = rest.split_at_mut(usize::from(!is_emit));
            let read = |place| match place {
                Place::Scalar(index) => Operand::Scalar(scalars[index]),
                Place::Column(index) => Operand::Lanes(&columns[index]),
                Place::Register(index) if index < below.len() => Operand::Lanes(&below[index]),
                Place::Register(index) => Operand::Lanes(&above[index - below.len() - 1]),
            };
            let Operation::Emit(output) = operation else {
                compute(operation, [read(a), read(b), read(c)], &mut out[0], kept);
                continue;
            };
            emit(listing.mode, [read(a), read(b)], &mut outputs[output]);
            if listing.mode == Mode::MirroredPairs {
                reflect([read(a), read(b)], &mut mirror[other * listing.outputs + output]);
            }
        }
    });
}

#[inline(always)]
fn emit(mode: Mode, [a, b]: [Operand; 2], out: &mut Lanes) {
    match mode {
        Mode::Points => each_lane!(out, [a, b], |lane| a(lane) * b(lane)),
        _ => each_lane!(out, [a, b], |lane| a(lane).mul_add(b(lane), out[lane])),
    }
}

#[inline(always)]
fn reflect([a, b]: [Operand; 2], mirror: &mut Parts) {
    let mut sums = *mirror;
    specialised!([a, b] for first in (0..LANES).step_by(PARTS) {
        for (lane, sum) in (first..).zip(&mut sums) {
            *sum = a(lane).mul_add(b(lane), *sum);
        }
    });
    *mirror = sums;
}

#[inline(always)]
fn compute(operation: Operation, [a, b, c]: [Operand; 3], out: &mut Lanes, kept: &mut Lanes) {
    match (operation, a, b) {
        (Operation::Unary(function), Operand::Lanes(a), Operand::Scalar(factor)) => {
            function.run(Scaled { out, a, factor })
        }
        (Operation::Binary(function), ..) => function.run(Both { out, a, b }),
        (Operation::ProductPlus, Operand::Lanes(a), _) => {
            each_lane!(out, [b, c], |lane| a[lane].mul_add(b(lane), c(lane)))
        }
        (Operation::ProductMinus, Operand::Lanes(a), _) => {
            each_lane!(out, [b, c], |lane| a[lane].mul_add(b(lane), -c(lane)))
        }
        (Operation::MinusProduct, Operand::Lanes(a), _) => {
            each_lane!(out, [b, c], |lane| a[lane].mul_add(-b(lane), c(lane)))
        }
        (Operation::Select, ..) => each_lane!(out, [a, b, c], |lane| {
            let (chosen, other) = (b(lane), c(lane));
            if a(lane) != 0.0 { chosen } else { other }
        }),
        (Operation::SineKeepingCosine, Operand::Lanes(a), _) => {
            for ((sine, cosine), &angle) in out.iter_mut().zip(kept).zip(a) {
                (*sine, *cosine) = fast::sin_cos(angle);
            }
        }
        (Operation::KeptCosine, ..) => *out = *kept,
        _ => unreachable!("the listing has no such step"),
    }
}

struct Scaled<'a> {
    out: &'a mut Lanes,
    a: &'a Lanes,
    factor: f32,
}

impl UnaryLoop for Scaled<'_> {
    #[inline(always)]
    fn run(self, function: impl Fn(f32) -> f32) {
        for (out, a) in self.out.iter_mut().zip(self.a) {
            *out = function(self.factor * a);
        }
    }
}

struct Both<'a> {
    out: &'a mut Lanes,
    a: Operand<'a>,
    b: Operand<'a>,
}

impl BinaryLoop for Both<'_> {
    #[inline(always)]
    fn run(self, function: impl Fn(f32, f32) -> f32) {
        let Self { out, a, b } = self;
        each_lane!(out, [a, b], |lane| function(a(lane), b(lane)));
    }
}
