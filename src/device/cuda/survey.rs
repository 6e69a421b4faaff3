//! What this machine has of CUDA, for a bug report.

use super::cache::Cache;
use super::driver::{self, Gpu, Version};
use super::{blas, compiler};
use crate::base::{Result, words};

/// A subject, and what was found or else what to do, for each library and device.
pub fn survey() -> Vec<(String, String)> {
    let library = |subject: &str, file: &str, version: Result<Version>| {
        let found = version.map(|version| format!("{version}, {}", loaded_from(file).unwrap_or(file.into())));
        (subject.to_string(), found.unwrap_or_else(|error| error.to_string()))
    };
    let cache = Cache::of_user().folder.map(|folder| folder.display().to_string());
    let mut found = vec![
        library("CUDA driver", "libcuda.so", driver::version()),
        library("NVRTC", "libnvrtc.so", compiler::version()),
        library("cuBLAS", "libcublas.so", blas::version()),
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

/// The path of a library that this process has loaded. Clusters often have several of each.
fn loaded_from(file: &str) -> Option<String> {
    let maps = std::fs::read_to_string("/proc/self/maps").ok()?;
    let line = maps.lines().find(|line| line.contains(&format!("/{file}")))?;
    Some(line[line.find('/')?..].to_string())
}
