//! A formula as machine code: one loop, with its values in registers. It gives the same bits as the interpreter.
//!
//! A listing goes through `lowering`, `unrolling`, `registers` and `x86`, in that order.

mod definition;
mod executable;
mod lowering;
mod registers;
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
use unrolling::Body;

/// The vectors that one pass of the loop takes. A very long formula has work enough for the processor with fewer.
const COPIES: usize = 4;
const LONG: (usize, usize) = (100_000, 2);

pub fn compile(listing: &Listing, vectors: Vectors) -> std::io::Result<Function> {
    assert!(support::present().contains(&vectors));
    let (definitions, lanes) = (lowering::lower(listing), vectors.lanes());
    let copies = if definitions.len() > LONG.0 { LONG.1 } else { COPIES };
    let body = Body::new(&definitions, listing.mode, copies, lanes);
    let (placed, spills) = registers::allocate(body, vectors.registers());
    let code =
        x86::assemble(vectors, &placed, copies * lanes, listing.outputs).map_err(std::io::Error::other)?;
    Function::new(listing, code, spills * lanes)
}
