use crate::device::cuda::Cuda;
use crate::device::cuda::launch::THREADS;
use crate::device::random::Key;
use crate::device::{RandomOps, Span, SpanMut};

impl Cuda {
    fn draw(&self, kernel: &str, key: Key, out: SpanMut) {
        self.kernel(kernel).tasks(out.len().div_ceil(4 * THREADS), &[&out.len(), &key, &out]);
    }
}

impl RandomOps for Cuda {
    fn uniform(&self, key: Key, out: SpanMut) {
        self.draw("draw_uniform", key, out);
    }

    fn normal(&self, key: Key, out: SpanMut) {
        self.draw("draw_normal", key, out);
    }

    fn stratified(&self, key: Key, first: usize, width: usize, is_normal: bool, out: SpanMut) {
        self.kernel("draw_stratified").each(out.len(), &[&key, &first, &width, &is_normal, &out]);
    }

    fn sample_rows(&self, key: Key, width: usize, table: Span, out: SpanMut) {
        let (len, table_rows) = (out.len() / width * width, table.len() / width);
        assert!(table_rows > 0 || len == 0, "an empty table has no rows to draw");
        self.kernel("sample_rows").each(len, &[&key, &width, &table_rows, &table, &out]);
    }
}
