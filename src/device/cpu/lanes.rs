//! The vectors of the loops that gain from AVX-512: products and activations. Every width gives the same bits.
//!
//! `pulp` can use AVX-512 too, but then for all loops and for `faer`, each of which is compiled once more.

use pulp::{Simd, WithSimd};

pub trait Lanes: Copy {
    const COUNT: usize;
    type Vector: bytemuck::Pod;

    fn splat(self, value: f32) -> Self::Vector;
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn multiply(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// a · b + c.
    fn multiply_add(self, a: Self::Vector, b: Self::Vector, c: Self::Vector) -> Self::Vector;
}

/// Work that is compiled once for each width. `with` must be inlined.
pub trait WithLanes {
    fn with<L: Lanes>(self, lanes: L);
}

/// Takes AVX-512 where the processor has it, unless rows of this `width` would fill no more than half of a vector.
pub fn dispatch(width: usize, work: impl WithLanes) {
    #[cfg(target_arch = "x86_64")]
    if let Some(lanes) = avx512::Avx512::detect().filter(|_| width > 8) {
        return lanes.run(work);
    }
    let _ = width;
    pulp::Arch::new().dispatch(Portable(work));
}

/// For a plain loop, which the compiler turns into vectors. What it calls must be inlined.
pub struct Loop<F>(pub F);

impl<F: FnOnce()> WithLanes for Loop<F> {
    #[inline(always)]
    fn with<L: Lanes>(self, _: L) {
        self.0();
    }
}

/// Runs such a loop with the widest vectors.
#[inline(always)]
pub fn widest(body: impl FnOnce()) {
    dispatch(usize::MAX, Loop(body));
}

pub fn instruction_set() -> &'static str {
    #[cfg(target_arch = "x86_64")]
    if avx512::Avx512::detect().is_some() {
        return "AVX-512";
    }
    match pulp::Arch::new() {
        pulp::Arch::Scalar => "no SIMD",
        _ if cfg!(target_arch = "aarch64") => "NEON",
        _ => "AVX2",
    }
}

#[derive(Clone, Copy)]
struct Portable<T>(T);

impl<W: WithLanes> WithSimd for Portable<W> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        self.0.with(Portable(simd));
    }
}

impl<S: Simd> Lanes for Portable<S> {
    const COUNT: usize = S::F32_LANES;
    type Vector = S::f32s;

    #[inline(always)]
    fn splat(self, value: f32) -> S::f32s {
        self.0.splat_f32s(value)
    }

    #[inline(always)]
    fn add(self, a: S::f32s, b: S::f32s) -> S::f32s {
        self.0.add_f32s(a, b)
    }

    #[inline(always)]
    fn multiply(self, a: S::f32s, b: S::f32s) -> S::f32s {
        self.0.mul_f32s(a, b)
    }

    #[inline(always)]
    fn multiply_add(self, a: S::f32s, b: S::f32s, c: S::f32s) -> S::f32s {
        self.0.mul_add_e_f32s(a, b, c)
    }
}

#[cfg(target_arch = "x86_64")]
mod avx512 {
    use crate::device::cpu::lanes::{Lanes, WithLanes};
    use std::arch::x86_64::{__m512, _mm512_add_ps, _mm512_fmadd_ps, _mm512_mul_ps};
    use std::mem::transmute;

    /// Exists only on a processor that has the instructions.
    #[derive(Clone, Copy)]
    pub struct Avx512(());

    type Vector = [f32; 16];

    impl Avx512 {
        pub fn detect() -> Option<Self> {
            let has_it = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512dq");
            has_it.then_some(Self(()))
        }

        pub fn run(self, work: impl WithLanes) {
            #[target_feature(enable = "avx512f,avx512dq")]
            fn compiled(lanes: Avx512, work: impl WithLanes) {
                work.with(lanes);
            }
            // SAFETY: `self` shows that the processor has both features.
            unsafe { compiled(self, work) }
        }
    }

    #[inline(always)]
    fn register(values: Vector) -> __m512 {
        // SAFETY: both are sixteen floats.
        unsafe { transmute(values) }
    }

    impl Lanes for Avx512 {
        const COUNT: usize = 16;
        type Vector = Vector;

        #[inline(always)]
        fn splat(self, value: f32) -> Vector {
            [value; 16]
        }

        #[inline(always)]
        fn multiply(self, a: Vector, b: Vector) -> Vector {
            // SAFETY: `self` shows that the processor has the instruction, and its result is sixteen floats.
            unsafe { transmute(_mm512_mul_ps(register(a), register(b))) }
        }

        #[inline(always)]
        fn add(self, a: Vector, b: Vector) -> Vector {
            // SAFETY: as above.
            unsafe { transmute(_mm512_add_ps(register(a), register(b))) }
        }

        #[inline(always)]
        fn multiply_add(self, a: Vector, b: Vector, c: Vector) -> Vector {
            // SAFETY: as above.
            unsafe { transmute(_mm512_fmadd_ps(register(a), register(b), register(c))) }
        }
    }
}
