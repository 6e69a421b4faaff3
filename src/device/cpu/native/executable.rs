//! Running generated code. All of the folder's `unsafe` is here.

use crate::device::cpu::listing::{Listing, Mode, Work};
use crate::device::cpu::parts::Parts;
use crate::device::cpu::rows::{LANES, Lanes};
use memmap2::{Mmap, MmapMut};

/// What a function is called with.
#[repr(C)]
pub struct Arguments {
    pub columns: *const Lanes,
    pub outputs: *mut Lanes,
    pub scalars: *const f32,
    pub spills: *mut f32,
    pub others: *const f32,
    pub mirror: *mut Parts,
    pub other_count: usize,
    /// The loop over the lanes runs at least once.
    pub lane_bytes: usize,
    pub other_bytes: usize,
}

/// The pages are written first, and lose that right as they gain the right to run.
pub fn pages(bytes: &[u8]) -> std::io::Result<Mmap> {
    let mut pages = MmapMut::map_anon(bytes.len())?;
    pages.copy_from_slice(bytes);
    pages.make_exec()
}

/// A listing as machine code for this processor, and the least that its arguments must hold.
pub struct Function {
    pages: Mmap,
    entry: usize,
    mode: Mode,
    columns: usize,
    outputs: usize,
    scalars: usize,
    other_features: usize,
    /// In floats.
    pub spills: usize,
}

impl Function {
    pub(super) fn new(
        listing: &Listing,
        (bytes, entry): (Vec<u8>, usize),
        spills: usize,
    ) -> std::io::Result<Self> {
        let Listing { mode, outputs, scalars, other_features, .. } = *listing;
        let (pages, columns) = (pages(&bytes)?, listing.columns());
        Ok(Self { pages, entry, mode, columns, outputs, scalars, other_features, spills })
    }

    pub fn call(&self, work: Work, scalars: &[f32], spills: &mut [f32]) {
        let Work { columns, lanes, others, outputs, mirror } = work;
        let other_count = if self.mode == Mode::Points { 1 } else { others.count() };
        assert!(lanes <= LANES && other_count > 0 && others.width >= self.other_features);
        assert!(columns.len() >= self.columns && outputs.len() >= self.outputs);
        assert!(scalars.len() >= self.scalars && spills.len() >= self.spills);
        assert!(self.mode != Mode::MirroredPairs || mirror.len() >= other_count * self.outputs);
        let arguments = Arguments {
            columns: columns.as_ptr(),
            outputs: outputs.as_mut_ptr(),
            scalars: scalars.as_ptr(),
            spills: spills.as_mut_ptr(),
            others: others.values.as_ptr(),
            mirror: mirror.as_mut_ptr(),
            other_count,
            lane_bytes: 4 * lanes,
            other_bytes: 4 * others.width,
        };
        // SAFETY: `compile` made this code from the listing, with instructions that it found the processor to have. It
        // follows the C convention, and reads and writes only within the sizes checked above: a pass of its loop takes a
        // number of lanes that divides `LANES`.
        unsafe {
            let function: extern "C" fn(&Arguments) = std::mem::transmute(self.pages[self.entry..].as_ptr());
            function(&arguments);
        }
    }
}
