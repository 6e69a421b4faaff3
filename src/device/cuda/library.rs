//! Finding and loading NVIDIA's libraries.
//!
//! Versioned names come first. A toolkit's `libcuda.so` is a stub, its `libnvrtc.so` may be too new for the driver,
//! and pip's packages have no unversioned names at all.

use crate::base::{Error, Result, bad_input};
use std::ffi::{CStr, CString, c_void};
use std::fmt;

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

/// What every call returns: 0 for success.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(transparent)]
#[must_use]
pub struct Status(pub u32);

impl Status {
    pub fn result(self) -> Result<(), Self> {
        if self.0 == 0 { Ok(()) } else { Err(self) }
    }
}

/// One of the libraries' opaque pointers.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Handle(pub *mut c_void);

// SAFETY: the driver and cuBLAS accept their handles on any thread on which the context is current.
unsafe impl Send for Handle {}
// SAFETY: as above; the libraries are thread-safe.
unsafe impl Sync for Handle {}

impl Default for Handle {
    fn default() -> Self {
        Self(std::ptr::null_mut())
    }
}

/// The value that a call writes through its first argument.
pub fn written<T: Default>(call: impl FnOnce(*mut T) -> Status) -> Result<T, Status> {
    let mut value = T::default();
    call(&mut value).result().map(|()| value)
}

/// A library stays loaded until the process ends.
pub struct Library {
    handle: Handle,
    file: &'static str,
}

impl Library {
    /// `None` if there is no such file.
    fn open(file: &'static str) -> Option<Result<Self>> {
        let name = CString::new(file).ok()?;
        // SAFETY: the name ends in a zero, and loading runs only the library's own initialisers.
        let handle = unsafe { libc::dlopen(name.as_ptr(), libc::RTLD_LAZY) };
        if !handle.is_null() {
            return Some(Ok(Self { handle: Handle(handle), file }));
        }
        // SAFETY: a failed `dlopen` leaves a message for this thread.
        let cause = unsafe { CStr::from_ptr(libc::dlerror()) }.to_string_lossy().into_owned();
        (!cause.starts_with(&format!("{file}: cannot open")))
            .then(|| Err(bad_input!("{file} cannot be loaded ({cause}); {TOOLKIT_REMEDY}")))
    }

    /// The first of these files that `accept` takes. Otherwise why it refused the first that exists, or `absent`.
    pub fn first<T>(files: &[&'static str], absent: Error, accept: impl Fn(Self) -> Result<T>) -> Result<T> {
        let mut refusal = None;
        for library in files.iter().filter_map(|file| Self::open(file)) {
            match library.and_then(&accept) {
                Ok(accepted) => return Ok(accepted),
                Err(error) => {
                    tracing::debug!("passed over a library: {error}");
                    refusal.get_or_insert(error);
                }
            }
        }
        Err(refusal.unwrap_or(absent))
    }

    pub fn symbol(&self, name: &str) -> Result<*mut c_void> {
        let symbol = CString::new(name).unwrap_or_default();
        // SAFETY: the library is loaded, and the name ends in a zero.
        Some(unsafe { libc::dlsym(self.handle.0, symbol.as_ptr()) })
            .filter(|address| !address.is_null())
            .ok_or_else(|| {
                bad_input!("{} has no `{name}`, so it is older than CUDA {OLDEST}; update it", self.file)
            })
    }

    /// The file that holds a symbol. Clusters often have several of each library.
    pub fn path_of(&self, symbol: &str) -> Result<String> {
        // SAFETY: zeros are a valid `Dl_info`, and on success its name belongs to a library that stays loaded.
        unsafe {
            let mut found: libc::Dl_info = std::mem::zeroed();
            Ok(match libc::dladdr(self.symbol(symbol)?, &mut found) {
                0 => self.file.to_string(),
                _ => CStr::from_ptr(found.dli_fname).to_string_lossy().into_owned(),
            })
        }
    }
}

/// Declares a struct of a library's functions, with their arguments as its header has them.
macro_rules! calls {
    ($name:ident { $($function:ident($($argument:ty),*);)* }) => {
        #[allow(non_snake_case, clippy::type_complexity, reason = "the names and types are NVIDIA's")]
        pub struct $name {
            pub path: String,
            $(pub $function: unsafe extern "C" fn($($argument),*) -> Status,)*
        }

        impl $name {
            fn of(library: &Library) -> Result<Self> {
                Ok(Self {
                    path: library.path_of([$(stringify!($function)),*][0])?,
                    $($function: {
                        let address = library.symbol(stringify!($function))?;
                        // SAFETY: the symbol is a function of this signature.
                        unsafe {
                            std::mem::transmute::<*mut std::ffi::c_void, unsafe extern "C" fn($($argument),*) -> Status>(address)
                        }
                    },)*
                })
            }
        }
    };
}
pub(super) use calls;
