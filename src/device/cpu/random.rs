use super::Cpu;
use super::simd::{pieces, vectorised, whole_rows};
use crate::device::random::Key;
use crate::device::{RandomOps, Span, SpanMut, strata};

#[inline(always)]
fn draw(out: &mut [f32], block: impl Fn(u64) -> [f32; 4] + Sync) {
    pieces(out, 1 << 13, |start, piece| {
        let first = start as u64 / 4;
        let (whole, rest) = piece.as_chunks_mut::<4>();
        vectorised!(for (index, values) in whole.iter_mut().enumerate() {
            *values = block(first + index as u64);
        });
        if !rest.is_empty() {
            rest.copy_from_slice(&block(first + whole.len() as u64)[..rest.len()]);
        }
    });
}

impl RandomOps for Cpu {
    fn uniform(&self, key: Key, out: SpanMut) {
        draw(
            out.host(),
            #[inline(always)]
            |block| key.uniforms(block),
        );
    }

    fn normal(&self, key: Key, out: SpanMut) {
        draw(
            out.host(),
            #[inline(always)]
            |block| key.normals(block),
        );
    }

    fn stratified(&self, key: Key, first: usize, width: usize, is_normal: bool, out: SpanMut) {
        pieces(out.host(), 1 << 11, |start, piece| {
            for (index, value) in (start..).zip(piece) {
                let level = strata::stratified(key, index / width, first + index % width);
                *value = if is_normal { strata::normal_quantile(level) } else { level };
            }
        });
    }

    fn sample_rows(&self, key: Key, width: usize, table: Span, out: SpanMut) {
        let (table, count) = (table.host(), (table.len() / width) as u64);
        pieces(out.host(), whole_rows(width), |start, piece| {
            for (index, row) in piece.chunks_exact_mut(width).enumerate() {
                let chosen = key.shuffled((start / width + index) as u64, count) as usize;
                row.copy_from_slice(&table[chosen * width..][..width]);
            }
        });
    }
}
