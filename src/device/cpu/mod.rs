//! The CPU back end: SIMD chosen at run time, on all of rayon's threads.
//!
//! Work is cut into pieces whose sizes depend only on the problem, never on the number of threads.

mod activation;
mod algebra;
mod descent;
mod formula;
mod image;
mod interpreter;
mod lanes;
mod listing;
mod machine;
#[cfg(test)]
mod machine_tests;
mod matmul;
mod memory;
mod native;
mod pair_tile;
mod pairs;
mod parts;
mod path;
mod perceptron;
mod random;
mod rows;
mod simd;
mod trainer;

pub use lanes::widest;
pub use native::describe as how_formulas_run;
pub use simd::dispatch;

use super::{Backend, Device};
use std::sync::Arc;

pub struct Cpu;

pub fn open() -> Device {
    Arc::new(Cpu)
}

impl Backend for Cpu {
    fn name(&self) -> String {
        format!("cpu ({})", lanes::instruction_set())
    }

    fn rows_per_thread(&self) -> Option<usize> {
        Some(128)
    }
}
