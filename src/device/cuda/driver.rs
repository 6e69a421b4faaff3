//! The CUDA driver: devices, and owners of the contexts, memory and modules that it hands out.

use crate::base::{Error, Result, bad_input, failed, words};
use cudarc::driver::result::{self as call, DriverError};
use cudarc::driver::sys::{self, CUdevice_attribute as Attribute, CUresult};
use std::collections::HashMap;
use std::ffi::CString;
use std::fmt;
use std::sync::Arc;

/// A library's major and minor version.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Version(pub i32, pub i32);

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.0, self.1)
    }
}

/// The first release that has every call made here.
pub const OLDEST: Version = Version(11, 2);

/// What to do about a library of the toolkit that is missing or does not suit.
pub const TOOLKIT_REMEDY: &str =
    "load a CUDA 12 toolkit (often `module load cuda`), or put its lib folder on LD_LIBRARY_PATH";

/// The latest release of CUDA that the driver supports.
pub fn version() -> Result<Version> {
    // SAFETY: loading the driver runs only its own initialisers.
    if !unsafe { sys::is_culib_present() } {
        return Err(bad_input!(
            "there is no NVIDIA driver here (libcuda.so.1 was not found); run on a GPU node (in Slurm, \
             --gres=gpu:1; in Apptainer, --nv), or use --device cpu"
        ));
    }
    let mut version = 0;
    // SAFETY: the pointer is to a live integer.
    unsafe { sys::cuDriverGetVersion(&mut version) }.result().map_err(cannot_start)?;
    Ok(Version(version / 1000, version % 1000 / 10))
}

/// The number of visible devices, which is at least one, or why there are none.
pub fn count() -> Result<usize> {
    let version = version()?;
    call::init().map_err(cannot_start)?;
    if version < OLDEST {
        return Err(bad_input!("the NVIDIA driver supports CUDA {version}; update it to {OLDEST} or later"));
    }
    match call::device::get_count().map_err(cannot_start)? {
        0 => Err(cannot_start(DriverError(CUresult::CUDA_ERROR_NO_DEVICE))),
        count => Ok(count as usize),
    }
}

fn cannot_start(error: DriverError) -> Error {
    if error.0 == CUresult::CUDA_ERROR_NO_DEVICE {
        bad_input!(
            "the NVIDIA driver sees no GPU{}; ask for one (in Slurm, --gres=gpu:1), or use --device cpu",
            visibility()
        )
    } else if error.0 == CUresult::CUDA_ERROR_STUB_LIBRARY {
        bad_input!(
            "libcuda.so is the toolkit's stub, not the driver; take the stubs folder off LD_LIBRARY_PATH"
        )
    } else {
        bad_input!(
            "the NVIDIA driver cannot start ({}); check that `nvidia-smi` works on this node, or use --device cpu",
            describe(error)
        )
    }
}

fn visibility() -> String {
    let list = std::env::var("CUDA_VISIBLE_DEVICES");
    list.map(|list| format!(" (CUDA_VISIBLE_DEVICES is \"{list}\")")).unwrap_or_default()
}

/// Only the driver can name an error: it may be newer than our list of them.
fn describe(error: DriverError) -> String {
    let name = error.error_name().map(|name| name.to_string_lossy().into_owned());
    name.unwrap_or_else(|_| format!("CUDA error {}", error.0 as u32))
}

#[derive(Clone)]
pub struct Gpu {
    ordinal: usize,
    handle: sys::CUdevice,
    name: String,
    /// The compute capability without its point: 80 for 8.0.
    pub architecture: i32,
    pub multiprocessors: usize,
    pub memory: usize,
}

impl Gpu {
    pub fn find(ordinal: usize) -> Result<Self> {
        let count = count()?;
        if ordinal >= count {
            let choices = if count == 1 { "cuda:0".into() } else { format!("cuda:0 to cuda:{}", count - 1) };
            return Err(bad_input!("there is no device cuda:{ordinal}{}; use {choices}", visibility()));
        }
        Self::query(ordinal).map_err(cannot_start)
    }

    fn query(ordinal: usize) -> Result<Self, DriverError> {
        let handle = call::device::get(ordinal as i32)?;
        // SAFETY: the driver has just given this handle.
        let attribute = |which| unsafe { call::device::get_attribute(handle, which) };
        Ok(Self {
            ordinal,
            handle,
            name: call::device::get_name(handle)?,
            architecture: 10 * attribute(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)?
                + attribute(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)?,
            multiprocessors: attribute(Attribute::CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT)? as usize,
            // SAFETY: as above.
            memory: unsafe { call::device::total_mem(handle) }?,
        })
    }
}

impl fmt::Display for Gpu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cuda:{} ({}, sm_{})", self.ordinal, self.name, self.architecture)
    }
}

/// One of the libraries' opaque pointers.
#[derive(Clone, Copy)]
pub struct Handle<T>(pub T);

// SAFETY: the driver and cuBLAS accept their handles on any thread on which the context is current.
unsafe impl<T> Send for Handle<T> {}
// SAFETY: as above; both libraries are thread-safe.
unsafe impl<T> Sync for Handle<T> {}

/// A device's primary context. Whatever lives in it holds on to it.
pub struct Context {
    pub gpu: Gpu,
    handle: Handle<sys::CUcontext>,
}

impl Context {
    pub fn new(gpu: Gpu) -> Result<Arc<Self>> {
        // SAFETY: the handle is a device's, and dropping the context releases it.
        let handle = unsafe { call::primary_ctx::retain(gpu.handle) }.map_err(|error| {
            bad_input!(
                "cannot use {gpu} ({}); see with `nvidia-smi` whether another process holds it or its memory",
                describe(error)
            )
        })?;
        Ok(Arc::new(Self { gpu, handle: Handle(handle) }))
    }

    /// A context is current for one thread only, so every call begins here.
    fn enter<T>(&self, work: impl FnOnce() -> Result<T, DriverError>) -> Result<T, DriverError> {
        // SAFETY: the context is retained for as long as self lives.
        unsafe { call::ctx::set_current(self.handle.0) }?;
        work()
    }

    /// Makes calls in this context. `doing` completes "failed while".
    pub fn run<T>(
        &self,
        doing: impl fmt::Display,
        work: impl FnOnce() -> Result<T, DriverError>,
    ) -> Result<T> {
        self.enter(work).map_err(|error| self.explain(doing, error))
    }

    fn explain(&self, doing: impl fmt::Display, error: DriverError) -> Error {
        if error.0 == CUresult::CUDA_ERROR_OUT_OF_MEMORY {
            let free = self.enter(call::mem_get_info).map_or(0, |(free, _)| free);
            return failed!(
                "{} ran out of memory while {doing}, with {} of {} free; use fewer particles or steps, a smaller \
                 batch, or a larger GPU",
                self.gpu,
                words::bytes(free as f64),
                words::bytes(self.gpu.memory as f64)
            );
        }
        failed!(
            "{} failed while {doing} ({}); run `mfgflow doctor` on this node, and report its output",
            self.gpu,
            describe(error)
        )
    }

    pub fn free_memory(&self) -> Result<u64> {
        Ok(self.run("measuring its memory", call::mem_get_info)?.0 as u64)
    }

    /// Gives something back, once no kernel can still be using it. A failure has nobody to go to, and
    /// is one that spoils the context and so shows again.
    pub fn retire(&self, release: impl FnOnce()) {
        let _ = self.enter(call::ctx::synchronize);
        release();
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: it was retained once, and all that lived in it is gone.
        let _ = unsafe { call::primary_ctx::release(self.gpu.handle) };
    }
}

/// Device memory, with whatever contents it happened to have.
pub struct Allocation {
    context: Arc<Context>,
    pub address: u64,
}

impl Allocation {
    /// `bytes` is not zero.
    pub fn new(context: &Arc<Context>, bytes: usize) -> Result<Self> {
        let doing = format!("allocating {}", words::bytes(bytes as f64));
        // SAFETY: the memory is only ever reached through the driver.
        let address = context.run(doing, || unsafe { call::malloc_sync(bytes) })?;
        Ok(Self { context: context.clone(), address })
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        // SAFETY: this is the one owner of the address.
        self.context.retire(|| _ = unsafe { call::free_sync(self.address) });
    }
}

/// Compiled kernels on a device.
pub struct Module {
    context: Arc<Context>,
    handle: Handle<sys::CUmodule>,
    kernels: HashMap<&'static str, Handle<sys::CUfunction>>,
}

impl Module {
    /// `image` is a whole cubin, or PTX with its final zero, as NVRTC made it.
    pub fn new(context: &Arc<Context>, image: &[u8], names: &[&'static str]) -> Result<Self> {
        // SAFETY: both kinds of image say where they end.
        let handle =
            context.run("loading kernels", || unsafe { call::module::load_data(image.as_ptr().cast()) })?;
        let mut module = Self { context: context.clone(), handle: Handle(handle), kernels: HashMap::new() };
        for &name in names {
            let symbol = CString::new(name).expect("a kernel's name is an identifier");
            // SAFETY: the module is loaded.
            let find = || unsafe { call::module::get_function(handle, symbol) };
            module.kernels.insert(name, Handle(context.run(format_args!("loading {name}"), find)?));
        }
        Ok(module)
    }

    pub fn kernel(&self, name: &str) -> Option<sys::CUfunction> {
        self.kernels.get(name).map(|kernel| kernel.0)
    }
}

impl Drop for Module {
    fn drop(&mut self) {
        // SAFETY: this is the one owner of the module and of its kernels.
        self.context.retire(|| _ = unsafe { call::module::unload(self.handle.0) });
    }
}
