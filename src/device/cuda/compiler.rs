//! NVRTC. Kernels become a cubin for the device at hand, which unlike PTX loads on a driver older than NVRTC.

use super::cache::Cache;
use super::driver::{self, Context, Gpu, Module, OLDEST, TOOLKIT_REMEDY, Version};
use super::kernels::Unit;
use crate::base::{Error, Result, bad_input, failed};
use cudarc::nvrtc::result::{self as call, NvrtcError};
use cudarc::nvrtc::sys;
use std::ffi::{CString, c_char};
use std::sync::Arc;

pub fn version() -> Result<Version> {
    // SAFETY: loading the library runs only its own initialisers.
    if !unsafe { sys::is_culib_present() } {
        return Err(bad_input!(
            "NVRTC, which compiles the GPU's kernels, was not found (libnvrtc.so or libnvrtc.so.12); {TOOLKIT_REMEDY}"
        ));
    }
    let mut version = Version(0, 0);
    // SAFETY: the pointers are to live integers.
    unsafe { sys::nvrtcVersion(&mut version.0, &mut version.1) }.result().map_err(broken)?;
    Ok(version)
}

fn supported_architectures() -> Result<Vec<i32>, NvrtcError> {
    let mut count = 0;
    // SAFETY: the pointer is to a live integer.
    unsafe { sys::nvrtcGetNumSupportedArchs(&mut count) }.result()?;
    let mut architectures = vec![0; count as usize];
    // SAFETY: the list has the length that NVRTC asked for.
    unsafe { sys::nvrtcGetSupportedArchs(architectures.as_mut_ptr()) }.result()?;
    Ok(architectures)
}

fn broken(error: NvrtcError) -> Error {
    failed!("NVRTC failed with error {}; {TOOLKIT_REMEDY}", error.0 as u32)
}

pub struct Compiler {
    version: Version,
    architecture: i32,
    /// The device is newer than NVRTC, so the driver has to finish the compilation.
    makes_ptx: bool,
    cache: Cache,
}

impl Compiler {
    pub fn new(gpu: &Gpu, cache: Cache) -> Result<Self> {
        let (version, driver) = (version()?, driver::version()?);
        if version < OLDEST {
            return Err(bad_input!("NVRTC {version} is older than {OLDEST}; {TOOLKIT_REMEDY}"));
        }
        if version.0 > driver.0 {
            return Err(bad_input!(
                "NVRTC {version} is too new for the driver, which supports CUDA {driver}; load a CUDA {} toolkit",
                driver.0
            ));
        }
        let supported = supported_architectures().map_err(broken)?;
        let too_old =
            || bad_input!("NVRTC {version} no longer compiles for {gpu}; load an older CUDA toolkit");
        let usable = supported.into_iter().filter(|&known| known <= gpu.architecture);
        let architecture = usable.max().ok_or_else(too_old)?;
        Ok(Self { version, architecture, makes_ptx: architecture / 10 != gpu.architecture / 10, cache })
    }

    pub fn load(&self, context: &Arc<Context>, unit: &Unit) -> Result<Module> {
        let kind = if self.makes_ptx { "compute" } else { "sm" };
        let options = [format!("--gpu-architecture={kind}_{}", self.architecture), "--std=c++17".into()];
        let settings = format!("{} {options:?}", self.version);
        let headers = unit.headers().into_iter().flat_map(|(name, text)| [name, text]);
        let key = Cache::key([&settings, unit.text].into_iter().chain(headers));
        let image = match self.cache.read(&key) {
            Some(image) => image,
            None => {
                tracing::debug!("compiling {} for {kind}_{}", unit.name, self.architecture);
                let image = self.compile(unit, &options)?;
                self.cache.write(&key, &image);
                image
            }
        };
        Module::new(context, &image, &unit.kernel_names())
    }

    fn compile(&self, unit: &Unit, options: &[String]) -> Result<Vec<u8>> {
        let program = Compilation::new(unit).map_err(broken)?;
        // SAFETY: the program is live.
        if let Err(error) = unsafe { call::compile_program(program.0, options) } {
            let log = program.fetch(sys::nvrtcGetProgramLogSize, sys::nvrtcGetProgramLog).map_err(broken)?;
            return Err(failed!(
                "NVRTC {} cannot compile {} (error {}); check that libnvrtc-builtins lies beside it, or else \
                 report this with the output of `mfgflow doctor`:\n{}",
                self.version,
                unit.name,
                error.0 as u32,
                String::from_utf8_lossy(&log).trim_end_matches(['\0', '\n'])
            ));
        }
        let image = match self.makes_ptx {
            true => program.fetch(sys::nvrtcGetPTXSize, sys::nvrtcGetPTX),
            false => program.fetch(sys::nvrtcGetCUBINSize, sys::nvrtcGetCUBIN),
        };
        image.map_err(broken)
    }
}

struct Compilation(sys::nvrtcProgram);

type Getter<T> = unsafe fn(sys::nvrtcProgram, *mut T) -> sys::nvrtcResult;

impl Compilation {
    fn new(unit: &Unit) -> Result<Self, NvrtcError> {
        let terminated = |text: &str| CString::new(text).expect("kernels are text");
        let (names, texts): (Vec<_>, Vec<_>) =
            unit.headers().into_iter().map(|(name, text)| (terminated(name), terminated(text))).unzip();
        let pointers = |list: &[CString]| list.iter().map(|text| text.as_ptr()).collect::<Vec<_>>();
        let mut program = std::ptr::null_mut();
        // SAFETY: every string ends in a zero and outlives the call, and both lists have the stated length.
        unsafe {
            sys::nvrtcCreateProgram(
                &mut program,
                terminated(unit.text).as_ptr(),
                terminated(unit.name).as_ptr(),
                names.len() as i32,
                pointers(&texts).as_ptr(),
                pointers(&names).as_ptr(),
            )
        }
        .result()?;
        Ok(Self(program))
    }

    /// One of the program's products, given the calls for its size and for its bytes.
    fn fetch(&self, size: Getter<usize>, contents: Getter<c_char>) -> Result<Vec<u8>, NvrtcError> {
        let mut len = 0;
        // SAFETY: the program is live, and the pointer is to a live integer.
        unsafe { size(self.0, &mut len) }.result()?;
        let mut bytes = vec![0u8; len];
        // SAFETY: there is as much room as NVRTC asked for.
        unsafe { contents(self.0, bytes.as_mut_ptr().cast()) }.result()?;
        Ok(bytes)
    }
}

impl Drop for Compilation {
    fn drop(&mut self) {
        // SAFETY: this is the one owner of the program.
        let _ = unsafe { sys::nvrtcDestroyProgram(&mut self.0) };
    }
}
