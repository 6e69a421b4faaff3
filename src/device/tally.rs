//! A device that computes nothing and adds up what is allocated on it, so that work is sized by building it.

use super::ops::*;
use super::random::Key;
use super::{Archive, Backend, Buffer, Device, Persist, Span, SpanMut};
use crate::base::{Result, lock};
use crate::formula::Tape;
use std::sync::{Arc, Mutex};

/// The bytes that `build` would allocate on `device`, if it freed none.
pub fn bytes_allocated<T>(device: &Device, build: impl FnOnce(&Device) -> Result<T>) -> Result<f64> {
    let tally = Arc::new(Tally { like: device.clone(), bytes: Mutex::new(0.0) });
    build(&(tally.clone() as Device))?;
    Ok(*lock(&tally.bytes))
}

/// The bytes of a checkpoint of what `build` would make on `device`.
pub fn bytes_saved<T: Persist>(device: &Device, build: impl FnOnce(&Device) -> Result<T>) -> Result<f64> {
    let mut saved = Saved(0.0);
    bytes_allocated(device, |tally| build(tally)?.persist(&mut saved, ""))?;
    Ok(saved.0)
}

struct Saved(f64);

impl Archive for Saved {
    fn buffer(&mut self, _: &str, buffer: &mut Buffer) -> Result<()> {
        self.0 += 4.0 * buffer.len() as f64;
        Ok(())
    }

    fn bytes(&mut self, _: &str, _: usize, bytes: &mut Vec<u8>) -> Result<()> {
        self.0 += bytes.len() as f64;
        Ok(())
    }
}

struct Tally {
    like: Device,
    bytes: Mutex<f64>,
}

impl Backend for Tally {
    fn name(&self) -> String {
        self.like.name()
    }

    fn only_counts(&self) -> bool {
        true
    }

    fn rows_per_thread(&self) -> Option<usize> {
        self.like.rows_per_thread()
    }

    fn pair_speed(&self) -> f64 {
        self.like.pair_speed()
    }

    fn workspace_budget(&self) -> usize {
        self.like.workspace_budget()
    }
}

impl LayerOps for Tally {}

macro_rules! idle {
    ($($name:ident($($argument:ty),*))*) => { $(fn $name(&self $(, _: $argument)*) {})* };
}

impl MemoryOps for Tally {
    fn allocate(&self, len: usize) -> Result<Buffer> {
        *lock(&self.bytes) += 4.0 * len as f64;
        Ok(Buffer::remote(0, len, ()))
    }

    fn capacity(&self) -> u64 {
        self.like.capacity()
    }

    fn download(&self, _: Span, _: &mut [f32]) -> Result<()> {
        Ok(())
    }

    idle! {
        upload(&[f32], SpanMut) fill(f32, SpanMut) copy_block(Block, Span, SpanMut)
        gather_rows(usize, usize, Span, Span, SpanMut) copy_rows_where(usize, [f32; 2], Span, Span, SpanMut)
    }
}

impl FormulaOps for Tally {
    fn compile(&self, _: &Tape, _: Role) -> Result<Program> {
        Ok(Program(Box::new(())))
    }

    idle! {
        map_points(&Program, Cloud, Option<Cloud>, Shared, Write, SpanMut)
        reduce_points(&Program, Cloud, usize, usize, SpanMut) pair_sums(&Program, Cloud, Cloud, Shared, SpanMut)
        listed_sums(&Program, Cloud, Cloud, Shared, Meetings, SpanMut)
    }
}

macro_rules! idle_at {
    ($($subject:ident $operations:tt)*) => { $(impl $subject for Tally { idle! $operations })* };
}

idle_at! {
    AlgebraOps {
        matmul(Product, Span, Span, SpanMut) axpby(f32, Span, f32, SpanMut) scale_and_shift(f32, f32, SpanMut)
        multiply(Span, Span, f32, SpanMut) add_combination(&[f32], Span, SpanMut) dots(Span, Span, SpanMut)
        row_dots(Stack, Span, Span, SpanMut) column_moments(Stack, Span, SpanMut, SpanMut)
        standardise(Stack, Direction, Span, Span, SpanMut) scale_columns(f32, Span, Span, f32, SpanMut)
    }
    RandomOps {
        uniform(Key, SpanMut) normal(Key, SpanMut) sample_rows(Key, usize, Span, SpanMut)
        stratified(Key, usize, usize, bool, SpanMut)
    }
    KineticOps {
        add_kinetic_gradient(Stack, Span, SpanMut) kinetic_costs(Stack, Span, SpanMut)
        kinetic_update(Stack, f32, Span, SpanMut) kinetic_direction(Stack, Damping, Span, SpanMut)
    }
    PathOps {
        descend(Stack, Trial, Descent) flow_batch(Stack, FlowBatch, Span, SpanMut, SpanMut)
        integrator_stage(Stack, Stage, Span, Option<Span>, SpanMut, SpanMut)
    }
    TrainerOps {
        activate(Activation, usize, Option<Span>, SpanMut, Option<SpanMut>) adam(AdamUpdate, Span, AdamState)
        activate_backward(usize, Option<Span>, SpanMut, Option<SpanMut>) loss(Loss, Span, SpanMut, SpanMut)
    }
    ImageOps {
        convolve(Window, usize, Span, Span, SpanMut) convolve_transposed(Window, usize, Span, Span, SpanMut)
        convolution_gradient(Window, usize, Span, Span, SpanMut) pool(Pooling, Window, usize, Span, SpanMut)
        upsample(ImageShape, [usize; 2], Span, SpanMut) upsample_backward(ImageShape, [usize; 2], Span, SpanMut)
        group_norm(GroupNorm, SpanMut, SpanMut) group_norm_backward(GroupNorm, Span, Span, SpanMut, SpanMut)
        softmax(usize, Span, SpanMut) softmax_backward(usize, Span, Span, SpanMut) add_block(Block, Span, SpanMut)
        draw_latents(usize, Span, Span, SpanMut) draw_latents_backward(usize, Span, Span, Span, SpanMut)
    }
}
