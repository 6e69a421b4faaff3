//! What a device achieves on the operations in which runs spend their time.

use crate::base::Result;
use crate::device::random::Key;
use crate::device::{
    Activation, Backend, Buffer, Cloud, ConvolutionLayer, Damping, GroupNorm, ImageShape, Product, Role,
    Shared, Stack, Window,
};
use crate::formula::{Graph, Pairing, Source, Tape, Unary};
use std::time::Instant;

/// Sizes double until one call takes this long, so that a slow device is not kept busy for minutes.
const LONG_ENOUGH: f64 = 0.02;
/// The seconds over which calls are averaged.
const SPAN: f64 = 0.1;

#[derive(Clone, Copy)]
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

/// The rates by which `check` estimates how long networks take.
pub const PRODUCT: Trial = Trial::new("network product, n × n × n", "GFLOP/s", [64, 4096], network_product);
pub const AUTOENCODER: Trial =
    Trial::new("CelebA autoencoder, n channels", "GFLOP/s", [8, 256], layer::<32, 32, 256>);
pub const CLASSIFIER: Trial =
    Trial::new("CelebA classifier, n channels", "GFLOP/s", [8, 512], layer::<1024, 8, 512>);

pub const TRIALS: [Trial; 8] = [
    Trial::new("vector sum, n values", "GB/s", [1 << 14, 1 << 26], vector_sum),
    Trial::new("tridiagonal solve, 21 × n", "GB/s", [1024, 1 << 21], tridiagonal_solve),
    PRODUCT,
    AUTOENCODER,
    CLASSIFIER,
    Trial::new("CelebA field, n channels", "GFLOP/s", [8, 512], layer::<3584, 4, 512>),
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

/// A normalised 3 × 3 convolution, forward and backward. At `WIDEST` channels it is a typical one of the CelebA job,
/// at that job's batch.
fn layer<const BATCH: usize, const SIDE: usize, const WIDEST: usize>(
    device: &dyn Backend,
    channels: usize,
) -> Timing {
    let (images, image) =
        ((BATCH * channels.pow(2)).div_ceil(WIDEST.pow(2)), ImageShape::new(SIDE, SIDE, channels));
    let window = Window { input: image, output: image, size: [3; 2], stride: 1, padding: [1; 2] };
    let shape = Stack { slices: images, rows: image.pixels(), width: channels };
    let (input, weights) = (random(device, shape.len())?, random(device, window.weight_count())?);
    let (weights, activation, array) = (weights.span(), Activation::Silu, || device.allocate(shape.len()));
    let (mut normal, mut notes, mut output, mut gradient) = (array()?, array()?, array()?, array()?);
    let (mut statistics, mut by_weights) =
        (device.allocate(2 * images * channels)?, device.allocate(weights.len())?);
    let mut by_scales = device.allocate(2 * images * channels)?;
    let norm =
        GroupNorm { shape, groups: channels.min(128) / 4, epsilon: 1e-6, weights, input: input.span() };
    let bias = weights.part(0, channels);
    let layer = ConvolutionLayer {
        window,
        transposed: false,
        images,
        weights,
        bias,
        activation: Activation::Identity,
    };
    let both_passes = || {
        device.norm_layer(norm, activation, normal.span_mut(), statistics.span_mut(), Some(notes.span_mut()));
        device.convolution_layer(layer, normal.span(), output.span_mut(), None);
        device.convolution_gradient(window, images, normal.span(), output.span(), by_weights.span_mut());
        device.fill(0.0, gradient.span_mut());
        device.convolve_transposed(window, images, output.span(), weights, gradient.span_mut());
        let notes = [statistics.span(), notes.span()];
        device.norm_layer_backward(
            norm,
            activation,
            notes,
            gradient.span_mut(),
            output.span_mut(),
            by_scales.span_mut(),
        );
    };
    Ok((6.0 * (images * image.pixels()) as f64 * window.weight_count() as f64, seconds(device, both_passes)?))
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
