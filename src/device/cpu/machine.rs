//! A tape run on blocks of points. Each step is a SIMD loop over a block that stays in the
//! nearest cache, so the cost of interpreting is shared by all the block's points.

use super::listing::{Listing, Operation, Place, Step};
use super::rows::{LANES, Lanes, Rows};
use super::simd::{vectorised, with_scratch};
use crate::formula::{BinaryLoop, Id, Node, Source, Tape, UnaryLoop, fast};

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

/// An output, whose last multiplication is left to be done as it is stored.
pub struct Output<'a>(Operand<'a>, Operand<'a>);

impl Output<'_> {
    pub fn write(&self, out: &mut Lanes) {
        vectorised!({
            let Self(a, b) = *self;
            each_lane!(out, [a, b], |lane| a(lane) * b(lane))
        });
    }

    pub fn add_to(&self, sums: &mut Lanes) {
        vectorised!({
            let Self(a, b) = *self;
            each_lane!(sums, [a, b], |lane| a(lane).mul_add(b(lane), sums[lane]))
        });
    }
}

/// A block's inputs: X and Y as rows for a tape of points, and X as columns for a tape of pairs.
#[derive(Default)]
struct Inputs<'a> {
    x: Rows<'a>,
    y: Rows<'a>,
    columns: &'a [Lanes],
}

pub struct Machine {
    pub outputs: usize,
    listing: Listing,
}

/// A machine's memory, ready for the points of one slice.
pub struct Running<'a> {
    listing: &'a Listing,
    registers: &'a mut [Lanes],
    /// Holds a cosine between two steps, or an output on its way out.
    spare: &'a mut Lanes,
    scalars: &'a mut [f32],
}

impl Machine {
    pub fn new(tape: &Tape, for_pairs: bool) -> Self {
        Self { outputs: tape.outputs.len(), listing: Listing::new(tape, for_pairs) }
    }

    pub fn steps(&self) -> usize {
        self.listing.steps.len()
    }

    pub fn start<R>(&self, shared: &[f32], work: impl FnOnce(&mut Running) -> R) -> R {
        let (listing, len) = (&self.listing, (self.listing.registers + 1) * LANES);
        with_scratch(len + listing.scalars, |memory| {
            let (lanes, scalars) = memory.split_at_mut(len);
            let (spare, registers) = lanes.as_chunks_mut().0.split_first_mut().expect("there is a spare");
            evaluate_scalars(&listing.per_slice, shared, scalars);
            work(&mut Running { listing, registers, spare, scalars })
        })
    }
}

#[inline]
fn evaluate_scalars(nodes: &[(Node, usize)], inputs: &[f32], scalars: &mut [f32]) {
    for &(node, index) in nodes {
        let at = |id: Id| f64::from(scalars[id.index()]);
        scalars[index] = match node {
            Node::Constant(bits) => f64::from_bits(bits) as f32,
            Node::Input(_, column) => inputs[column],
            Node::Unary(operation, a) => operation.exact(at(a)) as f32,
            Node::Binary(operation, a, b) => operation.exact(at(a), at(b)) as f32,
            Node::Select(condition, a, b) => at(if at(condition) != 0.0 { a } else { b }) as f32,
        };
    }
}

/// Takes an output's number, the output, and room to write it in. Dynamic, so that the loops compile once.
type Emit<'a> = &'a mut dyn FnMut(usize, &Output, &mut Lanes);

impl Running<'_> {
    pub fn on_points(&mut self, x: Rows, y: Rows, mut emit: impl FnMut(usize, &Lanes)) {
        self.run(&Inputs { x, y, columns: &[] }, &mut |index, output, spare| {
            output.write(spare);
            emit(index, spare);
        });
    }

    #[inline]
    pub fn on_pairs(&mut self, columns: &[Lanes], other: &[f32], emit: Emit) {
        evaluate_scalars(&self.listing.per_pair, other, self.scalars);
        self.run(&Inputs { columns, ..Inputs::default() }, emit);
    }

    fn run(&mut self, inputs: &Inputs, emit: Emit) {
        let (registers, spare, scalars) = (&mut *self.registers, &mut *self.spare, &*self.scalars);
        vectorised!(for &Step { operation, operands: [a, b, c], result } in &self.listing.steps {
            let is_emit = matches!(operation, Operation::Emit(_));
            let (below, rest) = registers.split_at_mut(if is_emit { registers.len() } else { result });
            let (out, above) = rest.split_at_mut(usize::from(!is_emit));
            let read = |place| match place {
                Place::Scalar(index) => Operand::Scalar(scalars[index]),
                Place::Column(index) => Operand::Lanes(&inputs.columns[index]),
                Place::Register(index) if index < below.len() => Operand::Lanes(&below[index]),
                Place::Register(index) => Operand::Lanes(&above[index - below.len() - 1]),
            };
            match operation {
                Operation::Emit(index) => emit(index, &Output(read(a), read(b)), spare),
                Operation::Load(Source::X, column) => inputs.x.column(column, &mut out[0]),
                Operation::Load(_, column) => inputs.y.column(column, &mut out[0]),
                _ => compute(operation, [read(a), read(b), read(c)], &mut out[0], spare),
            }
        });
    }
}

#[inline(always)]
fn compute(operation: Operation, [a, b, c]: [Operand; 3], out: &mut Lanes, spare: &mut Lanes) {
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
            for ((sine, cosine), &angle) in out.iter_mut().zip(spare).zip(a) {
                (*sine, *cosine) = (fast::sin(angle), fast::cos(angle));
            }
        }
        (Operation::KeptCosine, ..) => *out = *spare,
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
