//! The CUDA driver: devices, and owners of the contexts, memory and modules that it hands out.

use super::library::{Handle, Library, OLDEST, Status, Version, calls, written};
use crate::base::{Error, Result, bad_input, failed, words};
use std::collections::HashMap;
use std::ffi::{CStr, CString, c_char, c_void};
use std::fmt;
use std::sync::{Arc, LazyLock};

calls! {
    Driver {
        cuDriverGetVersion(*mut i32);
        cuGetErrorName(Status, *mut *const c_char);
        cuInit(u32);
        cuDeviceGetCount(*mut i32);
        cuDeviceGet(*mut i32, i32);
        cuDeviceGetName(*mut c_char, i32, i32);
        cuDeviceGetAttribute(*mut i32, i32, i32);
        cuDeviceTotalMem_v2(*mut usize, i32);
        cuDevicePrimaryCtxRetain(*mut Handle, i32);
        cuDevicePrimaryCtxRelease_v2(i32);
        cuCtxSetCurrent(Handle);
        cuCtxSynchronize();
        cuMemGetInfo_v2(*mut usize, *mut usize);
        cuMemAlloc_v2(*mut u64, usize);
        cuMemFree_v2(u64);
        cuMemsetD32_v2(u64, u32, usize);
        cuMemcpyHtoD_v2(u64, *const f32, usize);
        cuMemcpyDtoH_v2(*mut f32, u64, usize);
        cuModuleLoadData(*mut Handle, *const u8);
        cuModuleGetFunction(*mut Handle, Handle, *const c_char);
        cuModuleUnload(Handle);
        cuLaunchKernel(Handle, u32, u32, u32, u32, u32, u32, u32, Handle, *mut *mut c_void, *mut *mut c_void);
    }
}

/// Values of `CUresult` and of `CUdevice_attribute`.
const OUT_OF_MEMORY: Status = Status(2);
const STUB_LIBRARY: Status = Status(34);
const NO_DEVICE: Status = Status(100);
const MULTIPROCESSOR_COUNT: i32 = 16;
const COMPUTE_CAPABILITY: [i32; 2] = [75, 76];

pub fn driver() -> Result<&'static Driver> {
    static DRIVER: LazyLock<Result<Driver>> = LazyLock::new(|| {
        let absent = bad_input!(
            "there is no NVIDIA driver here (libcuda.so.1 was not found); run on a GPU node (in Slurm, \
             --gres=gpu:1; in Apptainer, --nv), or use --device cpu"
        );
        Library::first(&["libcuda.so.1", "libcuda.so"], absent, |library| Driver::of(&library))
    });
    DRIVER.as_ref().map_err(Error::clone)
}

/// The latest release of CUDA that the driver supports.
pub fn version() -> Result<Version> {
    let driver = driver()?;
    // SAFETY: the pointer is to a live integer.
    let version = written(|version| unsafe { (driver.cuDriverGetVersion)(version) }).map_err(cannot_start)?;
    Ok(Version(version / 1000, version % 1000 / 10))
}

/// The number of visible devices, which is at least one, or why there are none.
pub fn count() -> Result<usize> {
    let (driver, version) = (driver()?, version()?);
    // SAFETY: it takes no pointer.
    unsafe { (driver.cuInit)(0) }.result().map_err(cannot_start)?;
    if version < OLDEST {
        return Err(bad_input!("the NVIDIA driver supports CUDA {version}; update it to {OLDEST} or later"));
    }
    // SAFETY: the pointer is to a live integer.
    match written(|count| unsafe { (driver.cuDeviceGetCount)(count) }).map_err(cannot_start)? {
        0 => Err(cannot_start(NO_DEVICE)),
        count => Ok(count as usize),
    }
}

fn cannot_start(error: Status) -> Error {
    if error == NO_DEVICE {
        bad_input!(
            "the NVIDIA driver sees no GPU{}; ask for one (in Slurm, --gres=gpu:1), or use --device cpu",
            visibility()
        )
    } else if error == STUB_LIBRARY {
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
fn describe(error: Status) -> String {
    // SAFETY: on success the driver gives a constant text that ends in a zero.
    let name = driver().ok().and_then(|driver| unsafe {
        written(|name| (driver.cuGetErrorName)(error, name)).ok().map(|name| CStr::from_ptr(name))
    });
    name.map_or_else(|| format!("CUDA error {}", error.0), |name| name.to_string_lossy().into_owned())
}

#[derive(Clone)]
pub struct Gpu {
    ordinal: usize,
    handle: i32,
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
        Self::query(driver()?, ordinal).map_err(cannot_start)
    }

    fn query(driver: &Driver, ordinal: usize) -> Result<Self, Status> {
        let mut name = [0u8; 256];
        // SAFETY: every pointer is to live memory of the size stated, and the handle is the driver's own.
        unsafe {
            let handle = written(|handle| (driver.cuDeviceGet)(handle, ordinal as i32))?;
            let attribute = |which| written(|value| (driver.cuDeviceGetAttribute)(value, which, handle));
            (driver.cuDeviceGetName)(name.as_mut_ptr().cast(), name.len() as i32, handle).result()?;
            Ok(Self {
                ordinal,
                handle,
                name: CStr::from_bytes_until_nul(&name).unwrap_or_default().to_string_lossy().into_owned(),
                architecture: 10 * attribute(COMPUTE_CAPABILITY[0])? + attribute(COMPUTE_CAPABILITY[1])?,
                multiprocessors: attribute(MULTIPROCESSOR_COUNT)? as usize,
                memory: written(|bytes| (driver.cuDeviceTotalMem_v2)(bytes, handle))?,
            })
        }
    }
}

impl fmt::Display for Gpu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cuda:{} ({}, sm_{})", self.ordinal, self.name, self.architecture)
    }
}

/// A device's primary context. Whatever lives in it holds on to it.
pub struct Context {
    pub gpu: Gpu,
    driver: &'static Driver,
    handle: Handle,
}

impl Context {
    pub fn new(gpu: Gpu) -> Result<Arc<Self>> {
        let driver = driver()?;
        // SAFETY: the handle is a device's, and dropping the context releases it.
        let handle = written(|context| unsafe { (driver.cuDevicePrimaryCtxRetain)(context, gpu.handle) }).map_err(|error| {
            bad_input!(
                "cannot use {gpu} ({}); see with `nvidia-smi` whether another process holds it or its memory",
                describe(error)
            )
        })?;
        Ok(Arc::new(Self { gpu, driver, handle }))
    }

    /// A context is current for one thread only, so every call begins here.
    fn enter<T>(&self, work: impl FnOnce(&Driver) -> Result<T, Status>) -> Result<T, Status> {
        // SAFETY: the context is retained for as long as self lives.
        unsafe { (self.driver.cuCtxSetCurrent)(self.handle) }.result()?;
        work(self.driver)
    }

    /// Makes calls in this context. `doing` completes "failed while".
    pub fn run<T>(
        &self,
        doing: impl fmt::Display,
        work: impl FnOnce(&Driver) -> Result<T, Status>,
    ) -> Result<T> {
        self.enter(work).map_err(|error| self.explain(doing, error))
    }

    fn explain(&self, doing: impl fmt::Display, error: Status) -> Error {
        if error == OUT_OF_MEMORY {
            let free = self.enter(free_bytes).unwrap_or(0);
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
        Ok(self.run("measuring its memory", free_bytes)? as u64)
    }

    /// Gives something back, once no kernel can still be using it. A failure has nobody to go to, and
    /// is one that spoils the context and so shows again.
    pub fn retire(&self, release: impl FnOnce(&Driver) -> Status) {
        let _ = self.enter(synchronise);
        let _ = release(self.driver);
    }
}

fn free_bytes(driver: &Driver) -> Result<usize, Status> {
    // SAFETY: the pointers are to live integers.
    written(|free| unsafe { (driver.cuMemGetInfo_v2)(free, &mut 0) })
}

pub fn synchronise(driver: &Driver) -> Result<(), Status> {
    // SAFETY: it takes no pointer.
    unsafe { (driver.cuCtxSynchronize)() }.result()
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: it was retained once, and all that lived in it is gone.
        let _ = unsafe { (self.driver.cuDevicePrimaryCtxRelease_v2)(self.gpu.handle) };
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
        let address = context
            .run(doing, |driver| written(|address| unsafe { (driver.cuMemAlloc_v2)(address, bytes) }))?;
        Ok(Self { context: context.clone(), address })
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        // SAFETY: this is the one owner of the address.
        self.context.retire(|driver| unsafe { (driver.cuMemFree_v2)(self.address) });
    }
}

/// Compiled kernels on a device.
pub struct Module {
    context: Arc<Context>,
    handle: Handle,
    kernels: HashMap<&'static str, Handle>,
}

impl Module {
    /// `image` is a whole cubin, or PTX with its final zero, as NVRTC made it.
    pub fn new(context: &Arc<Context>, image: &[u8], names: &[&'static str]) -> Result<Self> {
        let handle = context.run("loading kernels", |driver| {
            // SAFETY: both kinds of image say where they end.
            written(|module| unsafe { (driver.cuModuleLoadData)(module, image.as_ptr()) })
        })?;
        let mut module = Self { context: context.clone(), handle, kernels: HashMap::new() };
        for &name in names {
            let symbol = CString::new(name).expect("a kernel's name is an identifier");
            let find = |driver: &Driver| {
                // SAFETY: the module is loaded.
                written(|kernel| unsafe { (driver.cuModuleGetFunction)(kernel, handle, symbol.as_ptr()) })
            };
            module.kernels.insert(name, context.run(format_args!("loading {name}"), find)?);
        }
        Ok(module)
    }

    pub fn kernel(&self, name: &str) -> Option<Handle> {
        self.kernels.get(name).copied()
    }
}

impl Drop for Module {
    fn drop(&mut self) {
        // SAFETY: this is the one owner of the module and of its kernels.
        self.context.retire(|driver| unsafe { (driver.cuModuleUnload)(self.handle) });
    }
}
