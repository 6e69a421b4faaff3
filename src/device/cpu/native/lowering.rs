//! From a listing to the primitives of one vector: the interpreter's steps, taken on symbols.

use super::definition::{Definition, Home, Primitive, Symbol};
use super::symbol::record;
use crate::device::cpu::listing::{Listing, Operation, Place, Step, of_other_point};
use crate::formula::{Node, Real, fast};

pub fn lower(listing: &Listing, can_scale: bool) -> Vec<Definition> {
    record(can_scale, || {
        let (load, unset) = (|home| Symbol::define(Definition::Load(home)), Symbol::from(f32::NAN));
        let (mut scalars, mut registers) = (vec![unset; listing.scalars], vec![unset; listing.registers]);
        for &(node, index) in &listing.per_slice {
            scalars[index] = match node {
                Node::Constant(bits) => Symbol::from(f64::from_bits(bits) as f32),
                _ => load(Home::Scalar(index)),
            };
        }
        for &(node, index) in &listing.per_pair {
            scalars[index] =
                of_other_point(node, &scalars, |feature| load(Home::Other { feature, point: 0 }));
        }
        let mut kept_cosine = unset;
        for &Step { operation, operands, result } in &listing.steps {
            let [a, b, c] = operands.map(|place| match place {
                Place::Register(index) => registers[index],
                Place::Column(index) => load(Home::Column(index, 0)),
                Place::Scalar(index) => scalars[index],
            });
            let value = match operation {
                Operation::Unary(function) => function.fast(a * b),
                Operation::Binary(function) => function.fast(a, b),
                Operation::ProductPlus => a.mul_add(b, c),
                Operation::ProductMinus => Symbol::compute(Primitive::ProductMinus, &[a, b, c]),
                Operation::MinusProduct => Symbol::compute(Primitive::MinusProduct, &[a, b, c]),
                Operation::Select => Symbol::choose(a.equals(0.0), c, b),
                Operation::SineKeepingCosine => {
                    kept_cosine = fast::cos(a);
                    fast::sin(a)
                }
                Operation::KeptCosine => kept_cosine,
                Operation::Emit(output) => {
                    Symbol::define(Definition::Emit(output, a, b));
                    continue;
                }
            };
            registers[result] = value;
        }
    })
}
