use crate::base::Result;
use crate::device::cuda::Cuda;
use crate::device::cuda::driver::{Allocation, Driver, synchronise};
use crate::device::cuda::launch::address;
use crate::device::{Block, Buffer, MemoryOps, Span, SpanMut};

impl Cuda {
    pub(super) fn on_block(&self, kernel: &str, block: Block, from: Span, to: SpanMut) {
        let Block { rows, width, from_stride, to_stride } = block;
        let extent = |stride: usize| rows.checked_sub(1).map_or(0, |last| last * stride + width);
        let (from, to) = (from.part(0, extent(from_stride)), to.into_part(0, extent(to_stride)));
        self.kernel(kernel).each(rows * width, &[&width, &from_stride, &to_stride, &from, &to]);
    }
}

impl MemoryOps for Cuda {
    fn allocate(&self, len: usize) -> Result<Buffer> {
        if len == 0 {
            return Ok(Buffer::remote(0, 0, ()));
        }
        let memory = Allocation::new(&self.context, len.saturating_mul(4))?;
        // SAFETY: the allocation holds this many words.
        let clear = |driver: &Driver| unsafe { (driver.cuMemsetD32_v2)(memory.address, 0, len) }.result();
        self.context.run("clearing memory", clear)?;
        Ok(Buffer::remote(memory.address, len, memory))
    }

    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn upload(&self, from: &[f32], to: SpanMut) {
        let to = address(to.span().part(0, from.len()));
        if !from.is_empty() {
            // SAFETY: the span has room, and the driver is done with the host's values when it returns.
            self.defer(self.context.run("receiving data", |driver| unsafe {
                (driver.cuMemcpyHtoD_v2)(to, from.as_ptr(), size_of_val(from)).result()
            }));
        }
    }

    fn download(&self, from: Span, to: &mut [f32]) -> Result<()> {
        let from = address(from.part(0, to.len()));
        self.defer(self.context.run("computing", |driver| match to.is_empty() {
            true => synchronise(driver),
            // SAFETY: the span is long enough, and the copy is complete when the driver returns.
            false => unsafe { (driver.cuMemcpyDtoH_v2)(to.as_mut_ptr(), from, size_of_val(to)).result() },
        }));
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    fn fill(&self, value: f32, out: SpanMut) {
        self.kernel("fill").each(out.len(), &[&value, &out]);
    }

    fn copy_block(&self, block: Block, from: Span, to: SpanMut) {
        self.on_block("copy_block", block, from, to);
    }

    fn gather_rows(&self, rows: usize, width: usize, indices: Span, table: Span, out: SpanMut) {
        let (indices, out) = (indices.part(0, rows), out.into_part(0, rows * width));
        self.kernel("gather_rows").each(out.len(), &[&width, &indices, &table, &out]);
    }

    fn copy_rows_where(&self, width: usize, range: [f32; 2], selector: Span, from: Span, out: SpanMut) {
        let rows = (out.len().min(from.len()) / width).min(selector.len());
        self.kernel("copy_rows_where").each(rows * width, &[&width, &range, &selector, &from, &out]);
    }
}
