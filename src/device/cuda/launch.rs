//! Launching kernels: their arguments, and how work is cut into the tasks of blocks.

use super::Cuda;
use super::driver::{Allocation, Driver, Module};
use super::library::Handle;
use crate::device::random::Key;
use crate::device::{Activation, ImageShape, Span, SpanMut, Stack};
use std::ffi::c_void;
use std::ptr::{null_mut, without_provenance_mut};

/// As in `kernels/common.cuh`.
pub const THREADS: usize = 256;
pub const WARP: usize = 32;
/// Enough to fill a multiprocessor several times over. Kernels loop over any further tasks.
const BLOCKS_PER_MULTIPROCESSOR: usize = 32;
/// Reductions are cut into about this many tasks, whatever the device, so that their order is fixed.
const REDUCTION_TASKS: usize = 1024;
/// The most parts of one sum. A single thread may have to add them.
const MOST_PARTS: usize = 256;

/// A kernel's arguments, each at its own alignment.
#[repr(C, align(8))]
pub struct Packed {
    bytes: [u8; 512],
    len: usize,
}

impl Packed {
    fn push<const N: usize>(&mut self, bytes: [u8; N]) {
        let start = self.len.next_multiple_of(N);
        self.bytes[start..][..N].copy_from_slice(&bytes);
        self.len = start + N;
    }
}

/// A value that a kernel takes: `usize` as `Index`, `bool` and `i32` as `int`, a span as a pointer (null for
/// `None`), and an array as a struct of its items.
pub trait Argument {
    fn pack(&self, into: &mut Packed);
}

macro_rules! arguments {
    ($($kind:ty => |$value:ident| $plain:expr;)*) => {$(
        impl Argument for $kind {
            fn pack(&self, into: &mut Packed) {
                let $value = self;
                $plain.into_iter().for_each(|number| into.push(number.to_ne_bytes()));
            }
        }
    )*};
}

arguments! {
    f32 => |value| [*value];
    i32 => |value| [*value];
    bool => |value| [i32::from(*value)];
    usize => |value| [*value as i64];
    Span<'_> => |span| [address(*span)];
    SpanMut<'_> => |span| [address(span.span())];
    Option<Span<'_>> => |span| [span.map_or(0, address)];
    Option<SpanMut<'_>> => |span| [span.as_ref().map_or(0, |span| address(span.span()))];
    Allocation => |memory| [memory.address];
    // As in `kernels/activation.cuh`.
    Activation => |activation| [*activation as i64];
    Key => |key| [key.stream, key.step];
    Stack => |shape| [shape.slices, shape.rows, shape.width].map(|size| size as i64);
    ImageShape => |shape| [shape.height, shape.width, shape.channels].map(|size| size as i64);
    ColumnCut => |cut| [cut.lanes, cut.tiles, cut.parts].map(|size| size as i64);
}

impl<T: Argument, const N: usize> Argument for [T; N] {
    fn pack(&self, into: &mut Packed) {
        self.iter().for_each(|item| item.pack(into));
    }
}

pub fn address(span: Span) -> u64 {
    let Span::Remote { address, .. } = span else { panic!("host memory was passed to a CUDA device") };
    address
}

/// How many neighbouring threads share a row of `width`.
pub fn lanes(width: usize) -> usize {
    width.min(WARP).next_power_of_two()
}

/// Into how many parts to cut each of `sums` sums, when a block should take at least `least` of its `terms`.
pub fn parts(sums: usize, terms: usize, least: usize) -> usize {
    terms.div_ceil(least).min(REDUCTION_TASKS / sums.max(1)).clamp(1, MOST_PARTS)
}

/// As in `kernels/sums.cuh`.
#[derive(Clone, Copy)]
pub struct ColumnCut {
    lanes: usize,
    tiles: usize,
    pub parts: usize,
}

impl ColumnCut {
    pub fn new(shape: Stack) -> Self {
        let lanes = lanes(shape.width);
        let tiles = shape.width.div_ceil(lanes);
        Self { lanes, tiles, parts: parts(shape.slices * tiles, shape.rows, 8 * THREADS / lanes) }
    }

    pub fn tasks_per_slice(self) -> usize {
        self.tiles * self.parts
    }
}

/// One kernel of a loaded module.
#[derive(Clone, Copy)]
pub struct Kernel<'a> {
    device: &'a Cuda,
    name: &'a str,
    function: Handle,
}

impl Cuda {
    /// A kernel of the files that have no slot for a formula.
    pub(super) fn kernel<'a>(&'a self, name: &'a str) -> Kernel<'a> {
        self.kernel_of(&self.modules, name)
    }

    pub(super) fn kernel_of<'a>(&'a self, modules: &'a [Module], name: &'a str) -> Kernel<'a> {
        let function = modules.iter().find_map(|module| module.kernel(name));
        let function = function.unwrap_or_else(|| panic!("no kernel is named {name}"));
        Kernel { device: self, name, function }
    }
}

impl Kernel<'_> {
    /// For a kernel that loops with `FOR_EACH` over `len` values, and takes `len` before these arguments.
    pub fn each(self, len: usize, arguments: &[&dyn Argument]) {
        self.launch(len.div_ceil(THREADS), &[&[&len], arguments]);
    }

    /// For a kernel that loops with `RowShare`, and takes the shape and its lanes before these arguments.
    pub fn rows(self, shape: Stack, arguments: &[&dyn Argument]) {
        let lanes = lanes(shape.width);
        self.launch(shape.rows.div_ceil(THREADS / lanes), &[&[&shape, &(lanes as i32)], arguments]);
    }

    /// For a kernel that loops with `FOR_TASKS` over this many tasks.
    pub fn tasks(self, tasks: usize, arguments: &[&dyn Argument]) {
        self.launch(tasks, &[arguments]);
    }

    fn launch(self, tasks: usize, arguments: &[&[&dyn Argument]]) {
        if tasks == 0 {
            return;
        }
        let context = &self.device.context;
        let blocks = tasks.min(BLOCKS_PER_MULTIPROCESSOR * context.gpu.multiprocessors) as u32;
        let mut packed = Packed { bytes: [0; _], len: 0 };
        arguments.iter().copied().flatten().for_each(|argument| argument.pack(&mut packed));
        // The driver's marks for a buffer of arguments, for its size, and for the end of the list.
        let [buffer, size, end] = [1, 2, 0].map(without_provenance_mut::<c_void>);
        let mut extra = [buffer, (&raw mut packed.bytes).cast(), size, (&raw mut packed.len).cast(), end];
        let (threads, extra) = (THREADS as u32, extra.as_mut_ptr());
        // SAFETY: the driver copies the arguments before it returns, and kernels touch no host memory.
        let launch = |driver: &Driver| unsafe {
            (driver.cuLaunchKernel)(
                self.function,
                blocks,
                1,
                1,
                threads,
                1,
                1,
                0,
                Handle::default(),
                null_mut(),
                extra,
            )
            .result()
        };
        self.device.defer(context.run(format_args!("launching {}", self.name), launch));
    }
}
