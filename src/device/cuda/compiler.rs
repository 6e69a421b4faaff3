//! NVRTC. Kernels become a cubin for the device at hand, which unlike PTX loads on a driver older than NVRTC.

use super::cache::Cache;
use super::driver::{self, Context, Gpu, Module};
use super::kernels::Unit;
use super::library::{Handle, Library, OLDEST, Status, TOOLKIT_REMEDY, Version, calls, written};
use crate::base::{Error, Result, bad_input, failed};
use std::ffi::{CString, c_char};
use std::sync::Arc;

calls! {
    Nvrtc {
        nvrtcVersion(*mut i32, *mut i32);
        nvrtcGetNumSupportedArchs(*mut i32);
        nvrtcGetSupportedArchs(*mut i32);
        nvrtcCreateProgram(*mut Handle, *const c_char, *const c_char, i32, *const *const c_char, *const *const c_char);
        nvrtcDestroyProgram(*mut Handle);
        nvrtcCompileProgram(Handle, i32, *const *const c_char);
        nvrtcGetProgramLogSize(Handle, *mut usize);
        nvrtcGetProgramLog(Handle, *mut c_char);
        nvrtcGetPTXSize(Handle, *mut usize);
        nvrtcGetPTX(Handle, *mut c_char);
        nvrtcGetCUBINSize(Handle, *mut usize);
        nvrtcGetCUBIN(Handle, *mut c_char);
    }
}

const FILES: [&str; 4] = ["libnvrtc.so.13", "libnvrtc.so.12", "libnvrtc.so.11.2", "libnvrtc.so"];
/// Jetson and Drive. A cubin for one of these runs on nothing else, and they run no other cubin.
const TEGRA: [i32; 6] = [53, 62, 72, 87, 101, 110];

fn first<T>(accept: impl Fn(Nvrtc, Version) -> Result<T>) -> Result<T> {
    let absent = bad_input!(
        "NVRTC, which compiles the GPU's kernels, was not found ({}); {TOOLKIT_REMEDY}",
        FILES.join(", ")
    );
    Library::first(&FILES, absent, |library| {
        let (nvrtc, mut version) = (Nvrtc::of(&library)?, Version(0, 0));
        // SAFETY: the pointers are to live integers.
        unsafe { (nvrtc.nvrtcVersion)(&mut version.0, &mut version.1) }.result().map_err(broken)?;
        accept(nvrtc, version)
    })
}

/// The version and the path of the NVRTC that this GPU would get.
pub fn describe(gpu: Option<&Gpu>) -> Result<(Version, String)> {
    match gpu {
        Some(gpu) => {
            Compiler::new(gpu, Cache { folder: None }).map(|found| (found.version, found.nvrtc.path))
        }
        None => first(|nvrtc, version| Ok((version, nvrtc.path))),
    }
}

fn supported_architectures(nvrtc: &Nvrtc) -> Result<Vec<i32>, Status> {
    // SAFETY: the pointer is to a live integer.
    let mut architectures =
        vec![0; written(|count| unsafe { (nvrtc.nvrtcGetNumSupportedArchs)(count) })? as usize];
    // SAFETY: the list has the length that NVRTC asked for.
    unsafe { (nvrtc.nvrtcGetSupportedArchs)(architectures.as_mut_ptr()) }.result()?;
    Ok(architectures)
}

fn broken(error: Status) -> Error {
    failed!("NVRTC failed with error {}; {TOOLKIT_REMEDY}", error.0)
}

pub struct Compiler {
    nvrtc: Nvrtc,
    version: Version,
    architecture: i32,
    /// NVRTC makes no cubin that the device runs, so the driver has to finish the compilation.
    makes_ptx: bool,
    cache: Cache,
}

impl Compiler {
    /// Takes the newest NVRTC that suits both the driver and the device.
    pub fn new(gpu: &Gpu, cache: Cache) -> Result<Self> {
        let (driver, own) = (driver::version()?, gpu.architecture);
        let (nvrtc, version, architecture, makes_ptx) = first(|nvrtc, version| {
            if version < OLDEST {
                return Err(bad_input!("NVRTC {version} is older than {OLDEST}; {TOOLKIT_REMEDY}"));
            }
            let supported = supported_architectures(&nvrtc).map_err(broken)?.into_iter();
            let Some(architecture) =
                supported.filter(|known| *known == own || *known < own && !TEGRA.contains(known)).max()
            else {
                return Err(bad_input!(
                    "NVRTC {version} no longer compiles for {gpu}; load an older CUDA toolkit"
                ));
            };
            let makes_ptx = architecture != own && (architecture / 10 != own / 10 || TEGRA.contains(&own));
            // A driver loads the cubins of later minor versions, and not their PTX.
            if version.0 > driver.0 || makes_ptx && version > driver {
                return Err(bad_input!(
                    "NVRTC {version} is too new for the driver, which supports CUDA {driver}; load a CUDA {driver} toolkit"
                ));
            }
            Ok((nvrtc, version, architecture, makes_ptx))
        })?;
        Ok(Self { nvrtc, version, architecture, makes_ptx, cache })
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
        let (nvrtc, options) = (&self.nvrtc, Vec::from_iter(options.iter().map(|option| terminated(option))));
        let program = Compilation::new(nvrtc, unit).map_err(broken)?;
        // SAFETY: the program is live, and so are the options, which end in zeros.
        let status = unsafe {
            (nvrtc.nvrtcCompileProgram)(program.0, options.len() as i32, pointers(&options).as_ptr())
        };
        if let Err(error) = status.result() {
            let log =
                program.fetch(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog).map_err(broken)?;
            return Err(failed!(
                "NVRTC {} cannot compile {} (error {}); check that libnvrtc-builtins lies beside it, or else \
                 report this with the output of `mfgflow doctor`:\n{}",
                self.version,
                unit.name,
                error.0,
                String::from_utf8_lossy(&log).trim_end_matches(['\0', '\n'])
            ));
        }
        let image = match self.makes_ptx {
            true => program.fetch(nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX),
            false => program.fetch(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN),
        };
        image.map_err(broken)
    }
}

struct Compilation<'a>(Handle, &'a Nvrtc);

type Getter<T> = unsafe extern "C" fn(Handle, *mut T) -> Status;

fn terminated(text: &str) -> CString {
    CString::new(text).expect("kernels are text")
}

fn pointers(list: &[CString]) -> Vec<*const c_char> {
    list.iter().map(|text| text.as_ptr()).collect()
}

impl<'a> Compilation<'a> {
    fn new(nvrtc: &'a Nvrtc, unit: &Unit) -> Result<Self, Status> {
        let (names, texts): (Vec<_>, Vec<_>) =
            unit.headers().into_iter().map(|(name, text)| (terminated(name), terminated(text))).unzip();
        let mut program = Handle::default();
        // SAFETY: every string ends in a zero and outlives the call, and both lists have the stated length.
        unsafe {
            (nvrtc.nvrtcCreateProgram)(
                &mut program,
                terminated(unit.text).as_ptr(),
                terminated(unit.name).as_ptr(),
                names.len() as i32,
                pointers(&texts).as_ptr(),
                pointers(&names).as_ptr(),
            )
        }
        .result()?;
        Ok(Self(program, nvrtc))
    }

    /// One of the program's products, given the calls for its size and for its bytes.
    fn fetch(&self, size: Getter<usize>, contents: Getter<c_char>) -> Result<Vec<u8>, Status> {
        let mut len = 0;
        // SAFETY: the program is live, and the pointer is to a live integer.
        unsafe { size(self.0, &mut len) }.result()?;
        let mut bytes = vec![0u8; len];
        // SAFETY: there is as much room as NVRTC asked for.
        unsafe { contents(self.0, bytes.as_mut_ptr().cast()) }.result()?;
        Ok(bytes)
    }
}

impl Drop for Compilation<'_> {
    fn drop(&mut self) {
        // SAFETY: this is the one owner of the program.
        let _ = unsafe { (self.1.nvrtcDestroyProgram)(&mut self.0) };
    }
}
