//! What a device achieves on the operations in which runs spend their time.

use crate::base::Result;
use crate::device::random::Key;
use crate::device::{Backend, Buffer, Cloud, Damping, Product, Role, Shared, Stack};
use crate::formula::{Graph, Pairing, Source, Tape, Unary};
use std::time::Instant;

/// Sizes double until one call takes this long, so that a slow device is not kept busy for minutes.
const LONG_ENOUGH: f64 = 0.02;
/// The seconds over which calls are averaged.
const SPAN: f64 = 0.1;

pub struct Trial {
    pub subject: &'static str,
    pub unit: &'static str,
    /// The first and the largest n.
    sizes: [usize; 2],
    time: Timer,
}

/// The work of one call at some size, and the seconds that it took.
type Timing = Result<(f64, f64)>;
type Timer = fn(&dyn Backend, usize) -> Timing;

pub const TRIALS: [Trial; 5] = [
    Trial::new("vector sum, n values", "GB/s", [1 << 14, 1 << 26], vector_sum),
    Trial::new("tridiagonal solve, 21 × n", "GB/s", [1024, 1 << 21], tridiagonal_solve),
    Trial::new("network product, n × n × n", "GFLOP/s", [64, 4096], network_product),
    Trial::new("n × n pair sums, d = 2", "Gpairs/s", [128, 1 << 17], pair_sums::<2>),
    Trial::new("n × n pair sums, d = 100", "Gpairs/s", [64, 1 << 16], pair_sums::<100>),
];

impl Trial {
    const fn new(subject: &'static str, unit: &'static str, sizes: [usize; 2], time: Timer) -> Self {
        Self { subject, unit, sizes, time }
    }

    /// The rate in the trial's unit, and the n at which it was measured.
    pub fn run(&self, device: &dyn Backend) -> Result<(f64, usize)> {
        let [mut size, largest] = self.sizes;
        loop {
            let (work, seconds) = (self.time)(device, size)?;
            if seconds >= LONG_ENOUGH || size >= largest {
                return Ok((work / seconds / 1e9, size));
            }
            size *= 2;
        }
    }
}

/// The seconds of one call, after a first call that loads its code. A download waits for the device.
fn seconds(device: &dyn Backend, mut call: impl FnMut()) -> Result<f64> {
    let marker = device.allocate(1)?;
    let mut time = |calls: usize| -> Result<f64> {
        let start = Instant::now();
        (0..calls).for_each(|_| call());
        device.read::<1>(marker.span())?;
        Ok(start.elapsed().as_secs_f64() / calls as f64)
    };
    time(1)?;
    let once = time(1)?;
    time(((SPAN / once) as usize).clamp(1, 20))
}

fn random(device: &dyn Backend, len: usize) -> Result<Buffer> {
    let mut buffer = device.allocate(len)?;
    device.uniform(Key::new(0), buffer.span_mut());
    Ok(buffer)
}

fn vector_sum(device: &dyn Backend, len: usize) -> Timing {
    let (x, mut y) = (random(device, len)?, device.allocate(len)?);
    Ok((12.0 * len as f64, seconds(device, || device.axpby(0.5, x.span(), 0.5, y.span_mut()))?))
}

fn tridiagonal_solve(device: &dyn Backend, rows: usize) -> Timing {
    let shape = Stack { slices: 21, rows, width: 1 };
    let (gradient, mut direction) = (random(device, shape.len())?, device.allocate(shape.len())?);
    let solve = || device.kinetic_direction(shape, Damping::default(), gradient.span(), direction.span_mut());
    // Each of the two sweeps reads and writes every value.
    Ok((16.0 * shape.len() as f64, seconds(device, solve)?))
}

fn network_product(device: &dyn Backend, n: usize) -> Timing {
    let (factor, mut out) = (random(device, n * n)?, device.allocate(n * n)?);
    let multiply =
        || device.matmul(Product::of_network(n, n, n), factor.span(), factor.span(), out.span_mut());
    Ok((2.0 * (n as f64).powi(3), seconds(device, multiply)?))
}

/// The gradient of a Gaussian kernel.
fn pair_sums<const D: usize>(device: &dyn Backend, rows: usize) -> Timing {
    let mut graph = Graph::default();
    let distance = graph.input(Source::X, 0);
    let exponent = graph.scale(-0.5, distance);
    let weight = graph.unary(Unary::Exp, exponent);
    let role = Role::Pairs { pairing: Pairing::Distance, features: D };
    let (program, shape) = (device.compile(&Tape::new(&graph, &[weight]), role)?, Stack::flat(rows, D));
    let (points, mut out) = (random(device, shape.len())?, device.allocate(shape.len())?);
    let (cloud, unread) =
        (Cloud { shape, points: points.span() }, Shared { width: 1, values: points.span() });
    let sum = || device.pair_sums(&program, cloud, cloud, unread, out.span_mut());
    Ok(((rows as f64).powi(2), seconds(device, sum)?))
}
