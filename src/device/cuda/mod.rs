//! The CUDA back end: the kernels of `kernels/`, compiled by NVRTC for the device at hand, and cuBLAS.
//!
//! All work goes to the default stream, so it runs in the order of the calls. NVIDIA's libraries are
//! loaded when a device is first asked for; without them, the rest of the program runs as usual.

mod blas;
mod cache;
mod compiler;
mod driver;
mod kernels;
mod launch;
mod ops;
mod precision;
mod source;
mod survey;
#[cfg(test)]
pub mod tests;

pub use driver::count as device_count;
pub use precision::Precision;
pub use survey::survey;

use super::{Backend, Buffer, Device};
use crate::base::{Error, Result, bad_input};
use blas::Blas;
use cache::Cache;
use compiler::Compiler;
use driver::{Allocation, Context, Gpu, Module};
use std::sync::{Arc, Mutex, OnceLock};

/// The f64 values of working memory in which reductions leave their partial sums.
const SCRATCH: usize = 1 << 19;
/// Memory left to the driver, which loads cuBLAS's kernels and ours as they are first used, and to convolutions.
const RESERVE: u64 = (256 << 20) + 4 * Unfolded::USUAL as u64;

/// The memory for unfolded images. A run without convolutions never allocates it.
struct Unfolded {
    len: usize,
    buffer: Mutex<Option<Buffer>>,
}

impl Unfolded {
    /// 64 MB, which the device's reserve covers.
    const USUAL: usize = 1 << 24;

    fn new(len: usize) -> Self {
        Self { len, buffer: Mutex::new(None) }
    }
}

struct Cuda {
    context: Arc<Context>,
    compiler: Compiler,
    blas: Blas,
    precision: Precision,
    /// A module for each file of `kernels/` that has no slot for a formula.
    modules: Vec<Module>,
    scratch: Allocation,
    unfolded: Unfolded,
    capacity: u64,
    /// The first operation that failed. Every later download reports it.
    failure: OnceLock<Error>,
}

/// Opens one of the devices that `CUDA_VISIBLE_DEVICES` leaves visible, counted from zero.
pub fn open(ordinal: usize, precision: Precision) -> Result<Device> {
    Ok(Arc::new(Cuda::open(ordinal, precision, Cache::of_user())?))
}

impl Cuda {
    fn open(ordinal: usize, precision: Precision, cache: Cache) -> Result<Self> {
        let gpu = Gpu::find(ordinal)?;
        if precision != Precision::F32 && gpu.architecture < 80 {
            return Err(bad_input!(
                "--precision {} needs compute capability 8.0 or later, and {gpu} is older; use --precision f32",
                precision.name()
            ));
        }
        let compiler = Compiler::new(&gpu, cache)?;
        let context = Context::new(gpu)?;
        let blas = Blas::new(&context)?;
        let modules = kernels::fixed().map(|unit| compiler.load(&context, &unit)).collect::<Result<_>>()?;
        let scratch = Allocation::new(&context, 8 * SCRATCH)?;
        let free = context.free_memory()?;
        let capacity = free - RESERVE.min(free / 4);
        let (unfolded, failure) = (Unfolded::new(Unfolded::USUAL), OnceLock::new());
        Ok(Self { context, compiler, blas, precision, modules, scratch, unfolded, capacity, failure })
    }

    /// Keeps an operation's failure for the next download.
    fn defer(&self, outcome: Result<()>) {
        if let Err(error) = outcome {
            self.failure.get_or_init(|| error);
        }
    }
}

impl Backend for Cuda {
    fn name(&self) -> String {
        match self.precision {
            Precision::F32 => self.context.gpu.to_string(),
            reduced => format!("{} with {} networks", self.context.gpu, reduced.name()),
        }
    }

    fn rows_per_thread(&self) -> Option<usize> {
        None
    }
}
