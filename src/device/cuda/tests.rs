//! The CUDA back end on the stand-in libraries of `tests/cuda`, or with `MFGFLOW_TEST_GPU=1` on a real GPU.

use super::{Cache, Cuda, Precision, Room};
use crate::base::Error;
use crate::device::random::Key;
use crate::device::{Backend, Block, Device, FlowBatch, Interpolant, Stack, conformance, cpu};
use std::ffi::CString;
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, LazyLock};

/// The cache of kernels, once the stand-ins are built and loaded. Later searches find them by name.
static CACHE: LazyLock<PathBuf> = LazyLock::new(|| {
    let root = PathBuf::from(env!("CARGO_MANIFEST_DIR"));
    if std::env::var_os("MFGFLOW_TEST_GPU").is_some() {
        return root.join("target/cuda-kernels");
    }
    let (sources, built) = (root.join("tests/cuda"), root.join("target/cuda-stand-in"));
    let make = Command::new("flock").arg(&sources).args(["make", "--silent", "-C"]).arg(&sources).status();
    assert!(make.unwrap().success(), "the stand-in libraries do not build");
    for library in ["libcuda.so.1", "libnvrtc.so.12", "libcublas.so.12"] {
        let path = CString::new(built.join(library).to_str().unwrap()).unwrap();
        // SAFETY: the path ends in a zero, and the library is our own.
        assert!(!unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_NOW) }.is_null(), "{library} does not load");
    }
    built.join("cache")
});

fn try_open(precision: Precision) -> Result<Cuda, Error> {
    Cuda::open(0, precision, Cache { folder: Some(CACHE.clone()) })
}

/// Rust's tests cannot skip. The stand-in meets every need, so only a real GPU may leave a test out, and not in CI.
fn leave_out(need: &str) {
    let may_lack =
        std::env::var_os("MFGFLOW_TEST_GPU").is_some() && std::env::var("CI").as_deref() != Ok("true");
    assert!(may_lack, "this test needs {need}");
    // Unlike `eprintln!`, this is shown for a test that passes.
    writeln!(std::io::stderr(), "a test was left out: it needs {need}").unwrap();
}

pub fn open() -> Device {
    Arc::new(try_open(Precision::F32).unwrap())
}

#[test]
fn every_operation_meets_its_reference() {
    conformance::assert_all(&*open(), Precision::F32.epsilon(), "");
}

#[test]
fn convolutions_go_through_in_parts() {
    let device = Cuda { room: Room::new(700), ..try_open(Precision::F32).unwrap() };
    conformance::assert_all(&device, Precision::F32.epsilon(), "convolution");
}

#[test]
fn reduced_precision_applies_to_networks_alone() {
    if try_open(Precision::F32).unwrap().context.gpu.architecture < 80 {
        assert!(matches!(try_open(Precision::Tf32), Err(Error::Input(_))));
        return leave_out("a GPU of compute capability 8.0 or later");
    }
    let usual = try_open(Precision::Auto).unwrap();
    conformance::assert_all(&usual, Precision::F32.epsilon(), "matmul");
    conformance::assert_all(&usual, Precision::Tf32.epsilon(), "convolution");
    for precision in [Precision::Tf32, Precision::Bf16] {
        for cases in ["matmul", "convolution"] {
            conformance::assert_all(&try_open(precision).unwrap(), precision.epsilon(), cases);
        }
    }
}

/// Only a few pages of the array are touched, so the stand-in needs no more memory than those.
#[test]
fn offsets_pass_two_to_the_thirty_second() {
    const STRIDE: usize = (1 << 31) + 5;
    let device = open();
    let device: &dyn Backend = &*device;
    if device.capacity() < 8 * STRIDE as u64 + (1 << 20) {
        return leave_out("a GPU with 18 GB of free memory");
    }
    let mut huge = device.allocate(2 * STRIDE + 3).unwrap();
    let (values, mut out) = (Key::new(1).normal_vector(9), device.allocate(9).unwrap());
    let rows = device.buffer_from(&values).unwrap();
    device.copy_block(Block::rows(3, 3).writing_every(STRIDE), rows.span(), huge.span_mut());
    assert_eq!(device.to_vec(huge.part(2 * STRIDE, 3)).unwrap(), values[6..]);
    device.copy_block(Block::rows(3, 3).reading_every(STRIDE), huge.span(), out.span_mut());
    assert_eq!(device.to_vec(out.span()).unwrap(), values);

    let last_row = device.buffer_from(&[f32::from_bits(STRIDE as u32)]).unwrap();
    device.gather_rows(1, 2, last_row.span(), huge.span(), out.span_mut());
    assert_eq!(device.to_vec(out.part(0, 2)).unwrap(), values[6..8]);

    // The one particle that this key draws is given a start and an end, 2^31 values apart.
    let (key, shape) = (Key::new(2), Stack { slices: 2, rows: STRIDE, width: 1 });
    let particle = crate::device::random::below(key.words(0)[0], STRIDE);
    device.upload(&[2.0], huge.part_mut(particle, 1));
    device.upload(&[7.0], huge.part_mut(STRIDE + particle, 1));
    let interpolant = Interpolant::Differences;
    let batch =
        FlowBatch { key, rows: 1, interpolant, favours_start: false, clock: [1.0, 0.0], velocity_scale: 1.0 };
    let (inputs, targets) = out.span_mut().split(2);
    device.flow_batch(shape, batch, huge.span(), inputs, targets);
    assert_eq!(device.to_vec(out.part(0, 3)).unwrap(), [2.0, 0.0, 5.0]);
}

#[test]
fn running_out_of_memory_is_an_error_that_leaves_the_device_usable() {
    let device = open();
    for len in [1 << 40, usize::MAX] {
        let Err(Error::Failed(message)) = device.allocate(len) else { panic!("{len} values were allocated") };
        assert!(message.contains("ran out of memory") && message.contains("fewer particles"), "{message}");
    }
    assert_eq!(device.to_vec(device.allocate(2).unwrap().span()).unwrap(), [0.0; 2]);
}

#[test]
fn buffers_serve_other_threads_and_outlive_their_device() {
    let device = open();
    let mut buffer = device.allocate(1000).unwrap();
    let drawn = std::thread::spawn(move || {
        device.uniform(Key::new(3), buffer.span_mut());
        let drawn = device.to_vec(buffer.span()).unwrap();
        drop(device);
        (drawn, buffer)
    });
    let (cpu, (drawn, _buffer)) = (cpu::open(), drawn.join().unwrap());
    let mut truth = cpu.allocate(1000).unwrap();
    cpu.uniform(Key::new(3), truth.span_mut());
    assert_eq!(drawn, cpu.to_vec(truth.span()).unwrap());
}
