//! A formula as machine code: one loop, with its values in registers. It gives the same bits as the interpreter.
//!
//! A listing goes through `lowering`, `schedule`, `unrolling`, `registers` and `x86`, in that order.

mod definition;
mod executable;
mod lowering;
mod registers;
mod schedule;
mod sign;
mod support;
mod symbol;
mod unrolling;
mod x86;

pub use executable::Function;
#[cfg(test)]
pub use support::present;
pub use support::{chosen, describe};
pub use x86::Vectors;

use super::listing::Listing;
use schedule::Pass;
use unrolling::Body;
use x86::Loop;

/// Staggering pays while it adds no more than this share of instructions, for the values that it spills.
const MOST_ADDED: f64 = 0.1;

pub fn compile(listing: &Listing, vectors: Vectors) -> std::io::Result<Function> {
    assert!(support::present().contains(&vectors));
    let (is_wide, lanes) = (vectors == Vectors::Avx512, vectors.lanes());
    let definitions = lowering::lower(listing, is_wide);
    let planned = |pass: Pass| {
        let body = Body::new(&definitions, listing.mode, &pass, lanes);
        let (body, spills) = registers::allocate(body, vectors.registers(), is_wide);
        Loop { pass, body, spills }
    };
    let plain = planned(Pass::in_step(&definitions));
    let pays = |found: &Loop| found.length_of_copy() <= (1.0 + MOST_ADDED) * plain.length_of_copy();
    let staggered = Pass::staggered(&definitions, listing.mode).map(planned).find(pays);
    // The plain loop takes the other points that the staggered one leaves over.
    let loops = Vec::from_iter(staggered.into_iter().chain([plain]));
    let code = x86::assemble(vectors, &loops, listing.outputs).map_err(std::io::Error::other)?;
    Function::new(listing, code, loops.iter().fold(0, |most, own| own.spills.max(most)) * lanes)
}
