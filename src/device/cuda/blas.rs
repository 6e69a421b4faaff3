//! Matrix products through cuBLAS.

use super::Precision;
use super::driver::{self, Context, Gpu};
use super::library::{Handle, Library, OLDEST, Status, TOOLKIT_REMEDY, Version, calls, written};
use crate::base::{Result, bad_input, failed};
use crate::device::Product;
use std::sync::Arc;

calls! {
    Cublas {
        cublasGetProperty(i32, *mut i32);
        cublasCreate_v2(*mut Handle);
        cublasDestroy_v2(Handle);
        cublasGemmStridedBatchedEx(
            Handle, i32, i32, i32, i32, i32, *const f32, u64, i32, i32, i64, u64, i32, i32, i64, *const f32, u64, i32, i32,
            i64, i32, i32, i32
        );
    }
}

const FILES: [&str; 4] = ["libcublas.so.13", "libcublas.so.12", "libcublas.so.11", "libcublas.so"];

/// Values of `cudaDataType`, `cublasComputeType_t` and `cublasGemmAlgo_t`.
const REAL_32F: i32 = 0;
const REAL_16BF: i32 = 14;
const COMPUTE_32F: i32 = 68;
const COMPUTE_32F_FAST_16BF: i32 = 75;
const COMPUTE_32F_FAST_TF32: i32 = 77;
const DEFAULT_ALGORITHM: i32 = -1;

/// The newest cuBLAS that suits the driver and this GPU.
fn choose(gpu: Option<&Gpu>) -> Result<(Cublas, Version)> {
    let absent = bad_input!("cuBLAS was not found ({}); {TOOLKIT_REMEDY}", FILES.join(", "));
    Library::first(&FILES, absent, |library| {
        let cublas = Cublas::of(&library)?;
        // SAFETY: the pointer is to a live integer.
        let property = |which| written(|value| unsafe { (cublas.cublasGetProperty)(which, value) });
        let version = property(0).and_then(|major| Ok(Version(major, property(1)?)));
        let version =
            version.map_err(|error| failed!("cuBLAS failed with error {}; {TOOLKIT_REMEDY}", error.0))?;
        match gpu {
            _ if version.0 < OLDEST.0 => Err(bad_input!("cuBLAS {version} is too old; {TOOLKIT_REMEDY}")),
            // CUDA 13 begins with Turing.
            Some(gpu) if version.0 > driver::version()?.0 || version.0 >= 13 && gpu.architecture < 75 => Err(
                bad_input!("cuBLAS {version} is too new for {gpu} or its driver; load an older CUDA toolkit"),
            ),
            _ => Ok((cublas, version)),
        }
    })
}

pub fn describe(gpu: Option<&Gpu>) -> Result<(Version, String)> {
    choose(gpu).map(|(cublas, version)| (version, cublas.path))
}

/// How the two factors of a product are stored, or to what they are rounded.
#[derive(Clone, Copy)]
pub enum Factors {
    Single(Precision),
    StoredAsBf16,
}

pub struct Blas {
    context: Arc<Context>,
    cublas: Cublas,
    handle: Handle,
}

impl Blas {
    pub fn new(context: &Arc<Context>) -> Result<Self> {
        let (cublas, version) = choose(Some(&context.gpu))?;
        // SAFETY: the pointer is to a live handle.
        let create = |_: &_| Ok(written(|handle| unsafe { (cublas.cublasCreate_v2)(handle) }));
        let handle = context.run("starting cuBLAS", create)?.map_err(|error| {
            bad_input!(
                "cuBLAS {version} cannot start on {} (error {}); see with `nvidia-smi` that it has free memory",
                context.gpu,
                error.0
            )
        })?;
        Ok(Self { context: context.clone(), cublas, handle })
    }

    /// a, b and c are the addresses of all the values that `product` describes.
    ///
    /// cuBLAS is column-major, so it sees each of our matrices transposed, and is asked for cᵀ = bᵀ · aᵀ.
    pub fn multiply(&self, product: Product, factors: Factors, [a, b, c]: [u64; 3]) -> Result<()> {
        let sizes = [product.m, product.n, product.k, product.batch];
        let [Ok(m), Ok(n), Ok(k), Ok(batch)] = sizes.map(i32::try_from) else {
            return Err(failed!("a matrix has more rows than cuBLAS can count; use a smaller batch"));
        };
        let a_leading = if product.transpose_a { m } else { k };
        let b_leading = if product.transpose_b { k } else { n };
        let (stored, compute) = match factors {
            Factors::StoredAsBf16 => (REAL_16BF, COMPUTE_32F),
            Factors::Single(Precision::F32 | Precision::Auto) => (REAL_32F, COMPUTE_32F),
            Factors::Single(Precision::Tf32) => (REAL_32F, COMPUTE_32F_FAST_TF32),
            Factors::Single(Precision::Bf16) => (REAL_32F, COMPUTE_32F_FAST_16BF),
        };
        let len = |rows, columns| i64::from(rows) * i64::from(columns);
        // SAFETY: alpha and beta are read on the host before the call returns; the rest is device memory.
        let multiply = |_: &_| unsafe {
            Ok((self.cublas.cublasGemmStridedBatchedEx)(
                self.handle,
                product.transpose_b.into(),
                product.transpose_a.into(),
                n,
                m,
                k,
                &product.alpha,
                b,
                stored,
                b_leading.max(1),
                len(k, n),
                a,
                stored,
                a_leading.max(1),
                len(m, k),
                &product.beta,
                c,
                REAL_32F,
                n.max(1),
                len(m, n),
                batch,
                compute,
                DEFAULT_ALGORITHM,
            ))
        };
        self.context.run("multiplying matrices", multiply)?.result().map_err(|error| {
            failed!(
                "cuBLAS failed on {} (error {}); run `mfgflow doctor` on this node, and report its output",
                self.context.gpu,
                error.0
            )
        })
    }
}

impl Drop for Blas {
    fn drop(&mut self) {
        // SAFETY: this is the one owner of the handle.
        self.context.retire(|_| unsafe { (self.cublas.cublasDestroy_v2)(self.handle) });
    }
}
