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
mod library;
mod ops;
mod precision;
mod room;
mod source;
mod survey;
#[cfg(test)]
pub mod tests;

pub use driver::count as device_count;
pub use precision::Precision;
pub use survey::survey;

use super::{Backend, Device, SpanMut};
use crate::base::{Error, Result, bad_input};
use blas::Blas;
use cache::Cache;
use compiler::Compiler;
use driver::{Allocation, Context, Gpu, Module};
use room::Room;
use std::sync::{Arc, OnceLock};

/// The f64 values of working memory in which reductions leave their partial sums.
const SCRATCH: usize = 1 << 19;
/// Memory left to the driver, which loads cuBLAS's kernels and ours as they are first used.
const RESERVE: u64 = 256 << 20;
/// The first architecture with TF32 and bf16.
const AMPERE: i32 = 80;

struct Cuda {
    context: Arc<Context>,
    compiler: Compiler,
    blas: Blas,
    precision: Precision,
    /// Of convolutions, and never `Auto`.
    image_precision: Precision,
    /// A module for each file of `kernels/` that has no slot for a formula.
    modules: Vec<Module>,
    scratch: Allocation,
    room: Room,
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
        if precision.needs_tensor_cores() && gpu.architecture < AMPERE {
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
        let (room, failure) = (Room::new(context.gpu.memory / 4 / 32), OnceLock::new());
        let capacity = free - (RESERVE + 4 * room.budget as u64).min(free / 4);
        let image_precision = match precision {
            Precision::Auto if context.gpu.architecture >= AMPERE => Precision::Tf32,
            Precision::Auto => Precision::F32,
            chosen => chosen,
        };
        Ok(Self {
            context,
            compiler,
            blas,
            precision,
            image_precision,
            modules,
            scratch,
            room,
            capacity,
            failure,
        })
    }

    fn with_room<const N: usize>(&self, lengths: [usize; N], work: impl FnOnce([SpanMut; N])) {
        self.defer(self.room.lend(self, lengths, work));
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
            Precision::F32 | Precision::Auto => self.context.gpu.to_string(),
            reduced => format!("{} with {} networks", self.context.gpu, reduced.name()),
        }
    }

    fn rows_per_thread(&self) -> Option<usize> {
        None
    }

    /// An estimate: a GPU beside the dozen cores that a cluster gives it.
    fn pair_speed(&self) -> f64 {
        20.0
    }

    fn workspace_budget(&self) -> usize {
        self.context.gpu.memory / 4 / 3
    }

    fn network_epsilon(&self) -> f64 {
        self.image_precision.epsilon()
    }
}
