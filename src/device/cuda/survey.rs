//! What this machine has of CUDA, for a bug report.

use super::cache::Cache;
use super::driver::{self, Gpu};
use super::library::Version;
use super::{blas, compiler};
use crate::base::{Result, words};

/// A subject, and what was found or else what to do, for each library and device.
pub fn survey() -> Vec<(String, String)> {
    let library = |subject: &str, found: Result<(Version, String)>| {
        let found = found.map(|(version, path)| format!("{version}, {path}"));
        (subject.to_string(), found.unwrap_or_else(|error| error.to_string()))
    };
    let first = Gpu::find(0).ok();
    let cache = Cache::of_user().folder.map(|folder| folder.display().to_string());
    let mut found = vec![
        library(
            "CUDA driver",
            driver::driver().and_then(|found| Ok((driver::version()?, found.path.clone()))),
        ),
        library("NVRTC", compiler::describe(first.as_ref())),
        library("cuBLAS", blas::describe(first.as_ref())),
        ("kernel cache".into(), cache.unwrap_or("none; set MFGFLOW_KERNEL_CACHE".into())),
    ];
    // With a driver but no device, the search for the first says why.
    let devices = driver::count().unwrap_or(usize::from(driver::version().is_ok()));
    for gpu in (0..devices).map(Gpu::find) {
        let description = gpu.map(|gpu| {
            format!("{gpu}, {}, {} multiprocessors", words::bytes(gpu.memory as f64), gpu.multiprocessors)
        });
        found.push(("GPU".into(), description.unwrap_or_else(|error| error.to_string())));
    }
    found
}
