use crate::base::{Result, bad_input};
use crate::device::cuda::driver::Module;
use crate::device::cuda::kernels::Unit;
use crate::device::cuda::launch::{Kernel, THREADS, WARP, parts};
use crate::device::cuda::{Cuda, SCRATCH, source};
use crate::device::{Cloud, FormulaOps, Meetings, Program, Role, Shared, Span, SpanMut, Stack, Write};
use crate::formula::{Pairing, Reduction, Tape};

/// The most features of a distance or a dot product that a thread keeps in registers, with their sums.
const NARROW_RADIAL: usize = 24;
/// The same for a general formula, which needs registers of its own.
const NARROW_GENERAL: usize = 16;

struct Compiled {
    module: Module,
    role: Role,
    outputs: usize,
    form: Form,
}

/// A kernel of `kernels/formula/`, and the rows that one of its tasks takes.
#[derive(Clone, Copy)]
struct Form {
    file: &'static str,
    kernel: &'static str,
    rows: usize,
}

impl Form {
    fn choose(tape: &Tape, role: Role) -> Self {
        let (file, kernel, rows) = match role {
            Role::Map => ("map.cu", "map_points", THREADS),
            Role::Reduce(_) => ("reduce.cu", "reduce_points", THREADS),
            Role::Pairs { pairing: Pairing::General, features }
                if features.max(source::other_features(tape)).max(tape.outputs.len() - 1)
                    > NARROW_GENERAL =>
            {
                ("pairs_wide.cu", "pairs_wide", THREADS / WARP)
            }
            Role::Pairs { features, .. } if features > NARROW_RADIAL => {
                ("pairs_product.cu", "pairs_product", 64)
            }
            Role::Pairs { .. } => ("pairs_narrow.cu", "pairs_narrow", THREADS),
            Role::Listed { .. } => ("pairs_listed.cu", "pairs_listed", THREADS),
        };
        Self { file, kernel, rows }
    }
}

impl Compiled {
    fn of(program: &Program) -> &Self {
        program.0.downcast_ref().expect("the program was compiled by this device")
    }

    fn kernel<'a>(&'a self, device: &'a Cuda, name: &'a str) -> Kernel<'a> {
        device.kernel_of(std::slice::from_ref(&self.module), name)
    }

    fn tasks(&self, shape: Stack) -> usize {
        shape.slices * shape.rows.div_ceil(self.form.rows)
    }
}

fn points(cloud: Cloud<'_>) -> Span<'_> {
    cloud.points.part(0, cloud.shape.len())
}

impl FormulaOps for Cuda {
    fn compile(&self, tape: &Tape, role: Role) -> Result<Program> {
        let outputs = tape.outputs.len();
        if !(1..=SCRATCH).contains(&outputs) {
            return Err(bad_input!("a formula on a GPU has from 1 to {SCRATCH} values, not {outputs}"));
        }
        let form = Form::choose(tape, role);
        let unit = Unit::with_formula(form.file, source::formula_header(tape, role));
        let module = self.compiler.load(&self.context, &unit)?;
        Ok(Program(Box::new(Compiled { module, role, outputs, form })))
    }

    fn map_points(
        &self,
        program: &Program,
        x: Cloud,
        y: Option<Cloud>,
        shared: Shared,
        write: Write,
        out: SpanMut,
    ) {
        let (compiled, shape) = (Compiled::of(program), x.shape);
        let (y_width, y) = (y.map_or(0, |y| y.shape.width), y.map(points));
        let (add, common) = (write == Write::Add, shared.values.part(0, shape.slices * shared.width));
        let out = out.into_part(0, shape.slices * shape.rows * compiled.outputs);
        compiled.kernel(self, compiled.form.kernel).tasks(
            compiled.tasks(shape),
            &[&shape, &points(x), &y_width, &y, &shared.width, &common, &add, &out],
        );
    }

    fn reduce_points(&self, program: &Program, x: Cloud, width: usize, first: usize, mut shared: SpanMut) {
        let (compiled, partials) = (Compiled::of(program), &self.scratch);
        assert!(first + compiled.outputs <= width);
        let divisor = if compiled.role == Role::Reduce(Reduction::Mean) { x.shape.rows } else { 1 };
        let room = SCRATCH / compiled.outputs;
        let parts =
            parts(x.shape.slices, x.shape.rows, compiled.form.rows).min((room / x.shape.slices).max(1));
        // One launch takes all slices, unless their results would overflow the scratch memory.
        for done in (0..x.shape.slices).step_by(room / parts) {
            let shape = Stack { slices: (room / parts).min(x.shape.slices - done), ..x.shape };
            let x = x.points.part(done * shape.slice_len(), shape.len());
            let shared = shared.part(done * width, shape.slices * width);
            compiled
                .kernel(self, compiled.form.kernel)
                .tasks(shape.slices * parts, &[&shape, &parts, &x, &width, &shared, partials]);
            let results = shared.split(first).1;
            compiled
                .kernel(self, "finish_reduction")
                .each(shape.slices * compiled.outputs, &[&parts, &divisor, partials, &width, &results]);
        }
    }

    fn pair_sums(&self, program: &Program, u: Cloud, v: Cloud, shared: Shared, out: SpanMut) {
        let compiled = Compiled::of(program);
        let Role::Pairs { pairing, features } = compiled.role else {
            unreachable!("the program was compiled for pairs")
        };
        let is_general = pairing == Pairing::General;
        assert!(u.shape.width == features && (is_general || v.shape.width == features));
        let sums = if is_general { compiled.outputs } else { features + compiled.outputs - 1 };
        let common = shared.values.part(0, u.shape.slices * shared.width);
        let out = out.into_part(0, u.shape.slices * u.shape.rows * sums);
        compiled.kernel(self, compiled.form.kernel).tasks(
            compiled.tasks(u.shape),
            &[&u.shape, &points(u), &v.shape, &points(v), &shared.width, &common, &out],
        );
    }

    fn listed_sums(
        &self,
        program: &Program,
        u: Cloud,
        v: Cloud,
        shared: Shared,
        meetings: Meetings,
        out: SpanMut,
    ) {
        let (compiled, Meetings { blocks, runs }) = (Compiled::of(program), meetings);
        let (count, out) = (blocks.len() / 2 - 1, out.into_part(0, u.shape.rows * compiled.outputs));
        compiled.kernel(self, compiled.form.kernel).each(
            count * Meetings::ROWS,
            &[&blocks, &runs, &points(u), &v.shape.width, &points(v), &shared.values, &out],
        );
    }
}
