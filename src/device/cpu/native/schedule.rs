//! What one pass of the loop takes, and the order of its work.
//!
//! A formula is mostly one chain of primitives, each waiting for the last. So several copies of it run side by side. In step, they
//! all want the divider at once, or all the multipliers. Staggered, they keep every unit of the processor busy.

use super::definition::{Definition, Primitive};
use crate::device::cpu::listing::Mode;

/// The vectors of lanes in a pass. A very long formula has work enough for the processor with fewer.
const VECTORS: usize = 4;
const LONG: (usize, usize) = (100_000, 2);
/// The other points in a staggered pass.
pub const MOST_OTHERS: usize = 4;
/// With more definitions, so many copies would not fit the processor's cache of decoded instructions.
const SHORT: usize = 160;
/// The copies that stay in step, and so share the loads of constants.
const TOGETHER: usize = 2;
/// How many copies may be under way at once. More are quicker, while their values have registers.
const AT_ONCE: [usize; 3] = [8, 6, 4];

/// A copy of the formula for each of its other points and each of its vectors.
pub struct Pass {
    pub others: usize,
    pub vectors: usize,
    /// When each definition is due in the first copies, and how much later each next ones follow.
    times: Vec<usize>,
    lag: usize,
}

impl Pass {
    pub fn in_step(definitions: &[Definition]) -> Self {
        let vectors = if definitions.len() > LONG.0 { LONG.1 } else { VECTORS };
        Self { others: 1, vectors, times: (0..definitions.len()).collect(), lag: 0 }
    }

    /// For a short formula of pairs, with the most copies at once first. Each definition comes as late as its uses allow.
    pub fn staggered(definitions: &[Definition], mode: Mode) -> impl Iterator<Item = Self> {
        let suits = mode != Mode::Points && definitions.len() <= SHORT;
        AT_ONCE.into_iter().filter(move |_| suits).map(|at_once| {
            let mut before_end = vec![0; definitions.len()];
            for (index, definition) in definitions.iter().enumerate().rev() {
                before_end[index] += cycles(*definition);
                for symbol in definition.operands() {
                    before_end[symbol.0] = before_end[symbol.0].max(before_end[index]);
                }
            }
            let length = before_end.iter().copied().max().unwrap_or(0);
            let times = before_end.into_iter().map(|cycles| length - cycles).collect();
            Self { others: MOST_OTHERS, vectors: VECTORS, times, lag: (length * TOGETHER).div_ceil(at_once) }
        })
    }

    /// No copy comes before one of an earlier point or vector, so sums keep their order.
    pub fn time(&self, definition: usize, [other, vector]: [usize; 2]) -> usize {
        self.times[definition] + (vector * self.others + other) / TOGETHER * self.lag
    }
}

/// About how long its result takes, on recent processors.
fn cycles(definition: Definition) -> usize {
    use Primitive::*;
    match definition {
        Definition::Load(_) => 0,
        Definition::Compute(Sqrt, _) => 15,
        Definition::Compute(Divide, _) => 10,
        Definition::Compute(Choose(_) | Scale, _) => 5,
        Definition::Compute(Multiply | Rest, _) => 3,
        Definition::Compute(ProductPlus | ProductMinus | MinusProduct, _) => 4,
        _ => 2,
    }
}
