//! Running plain loops with the widest vectors that this processor has, and on several threads.

use rayon::prelude::*;
use std::cell::RefCell;

/// The number of values that is worth a task of its own in a cheap elementwise loop.
pub const GRAIN: usize = 1 << 15;

/// Compiles a block once for each instruction set, and runs the best. What it calls must be inlined.
macro_rules! vectorised {
    ($body:expr) => {
        $crate::device::cpu::simd::dispatch(
            #[inline(always)]
            || $body,
        )
    };
}
pub(super) use vectorised;

/// Compiles a block once more for each small width of `shape`, where a loop over a row, or a call to copy it, would cost
/// more than the row's arithmetic. What it calls must be inlined.
macro_rules! unrolled {
    ($shape:ident, $body:expr) => {
        unrolled!($shape, $body, 1 2 3)
    };
    ($shape:ident, $body:expr, $($width:literal)*) => {
        match $shape.width {
            $($width => {
                let $shape = $crate::device::Stack { width: $width, ..$shape };
                $body
            })*
            _ => $body,
        }
    };
}
pub(super) use unrolled;

/// The bound makes the closure an `FnOnce` and nothing more. Any other kind is called through a shim
/// that need not inline, which leaves its loops scalar and `mul_add` a call.
#[inline(always)]
pub fn dispatch<R>(body: impl FnOnce() -> R) -> R {
    pulp::Arch::new().dispatch(body)
}

/// Calls `work` with the start and the values of each piece of `out`, in parallel if there are several.
pub fn pieces(out: &mut [f32], length: usize, work: impl Fn(usize, &mut [f32]) + Sync) {
    if out.len() <= length {
        return work(0, out);
    }
    // Dynamic, so that rayon's machinery is compiled once and not for every loop.
    fn in_parallel(out: &mut [f32], length: usize, work: &(dyn Fn(usize, &mut [f32]) + Sync)) {
        out.par_chunks_mut(length).enumerate().for_each(|(index, piece)| work(index * length, piece));
    }
    in_parallel(out, length, &work);
}

/// The length of a piece that holds whole rows of `width`.
pub fn whole_rows(width: usize) -> usize {
    (GRAIN / width.max(1)).max(1) * width.max(1)
}

/// Calls `work` with each of 0..count, in parallel if there are several.
pub fn tasks(count: usize, work: impl Fn(usize) + Sync + Send) {
    fn in_parallel(count: usize, work: &(dyn Fn(usize) + Sync)) {
        (0..count).into_par_iter().for_each(work);
    }
    if count == 1 { work(0) } else { in_parallel(count, &work) }
}

/// Adds up `part` over 0..count as a fixed binary tree, whose branches run in parallel.
pub fn tree_sum<T: Send>(
    range: std::ops::Range<usize>,
    part: &(impl Fn(usize) -> T + Sync),
    add: &(impl Fn(T, T) -> T + Sync),
) -> T {
    if range.len() <= 1 {
        return part(range.start);
    }
    let middle = range.start + range.len() / 2;
    let (left, right) =
        rayon::join(|| tree_sum(range.start..middle, part, add), || tree_sum(middle..range.end, part, add));
    add(left, right)
}

/// Σ a · b, in f32 over short runs and in f64 across them.
#[inline(always)]
pub fn dot(a: &[f32], b: &[f32]) -> f64 {
    let mut total = 0.0;
    for (a, b) in a.chunks(1024).zip(b.chunks(1024)) {
        let ((a_chunks, a_rest), (b_chunks, b_rest)) = (a.as_chunks::<32>(), b[..a.len()].as_chunks::<32>());
        if !a_chunks.is_empty() {
            let mut sums = [0.0f32; 32];
            for (a, b) in a_chunks.iter().zip(b_chunks) {
                for lane in 0..32 {
                    sums[lane] = a[lane].mul_add(b[lane], sums[lane]);
                }
            }
            for lane in 0..8 {
                total += f64::from((sums[lane] + sums[lane + 8]) + (sums[lane + 16] + sums[lane + 24]));
            }
        }
        for (&a, &b) in a_rest.iter().zip(b_rest) {
            total += f64::from(a * b);
        }
    }
    total
}

/// Lends `len` values of this thread's reusable memory, which start on a cache line and hold anything.
pub fn with_scratch<R>(len: usize, work: impl FnOnce(&mut [f32]) -> R) -> R {
    thread_local!(static SPARE: RefCell<Vec<Vec<f32>>> = const { RefCell::new(Vec::new()) });
    let mut memory = SPARE.with_borrow_mut(Vec::pop).unwrap_or_default();
    if memory.len() < len + 16 {
        memory.resize(len + 16, 0.0);
    }
    let start = memory.as_ptr().align_offset(64).min(16);
    let result = work(&mut memory[start..][..len]);
    SPARE.with_borrow_mut(|spare| spare.push(memory));
    result
}

/// An output that tasks write in interleaved parts, which the borrow checker cannot tell apart.
pub struct Scattered<'a> {
    start: *mut f32,
    len: usize,
    _borrow: std::marker::PhantomData<&'a mut [f32]>,
}

// SAFETY: the only access is through `part`, whose callers keep threads to separate ranges.
unsafe impl Sync for Scattered<'_> {}

impl<'a> Scattered<'a> {
    pub fn new(values: &'a mut [f32]) -> Self {
        Self { start: values.as_mut_ptr(), len: values.len(), _borrow: std::marker::PhantomData }
    }

    /// # Safety
    /// No two parts that are alive at once may overlap.
    #[inline(always)]
    pub unsafe fn part(&self, start: usize, len: usize) -> &'a mut [f32] {
        assert!(start + len <= self.len);
        // SAFETY: the range is in bounds, and the caller promises that it is not shared.
        unsafe { std::slice::from_raw_parts_mut(self.start.add(start), len) }
    }
}
