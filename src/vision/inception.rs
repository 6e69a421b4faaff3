//! Inception v3 (Szegedy et al., 2016) as FID uses it, up to its 2,048 pooled features.
//!
//! The layers have the names that they have in pytorch-fid's weight file.

use super::frozen::Frozen;
use super::{import, pixels};
use crate::base::{Array, Result, bad_input};
use crate::data::weights::{Wanted, Weights};
use crate::device::{Activation, Device, ImageShape, Pooling};
use crate::nn::{Builder, Filter, Model, Network, Node};
use rayon::prelude::*;
use std::path::Path;

const INPUT: ImageShape = ImageShape::new(299, 299, 3);
const BATCH_NORM_EPSILON: f32 = 1e-3;
const WANTED: Wanted = Wanted {
    what: "the Inception weights pt_inception-2015-12-05-6726825d.pth",
    publisher: "the pytorch-fid project",
};

pub struct Inception(Frozen);

impl Inception {
    pub const FEATURES: usize = 2048;

    pub fn load(device: &Device, path: &Path) -> Result<Self> {
        let (file, network) = (Weights::open(path, WANTED)?, network());
        // torchvision's weights have the same names and shapes, but for their 1,000 classes.
        if file.shape("fc.weight").is_ok_and(|shape| shape == [1000, Self::FEATURES]) {
            let (path, Wanted { what, publisher }) = (path.display(), WANTED);
            return Err(bad_input!(
                "{path}: these are torchvision's Inception weights, which do not give the FID. Wanted: {what}, \
                 published by {publisher}"
            ));
        }
        let mut weights = Vec::new();
        for parameter in network.parameters() {
            if let Some(layer) = parameter.name.strip_suffix(".weight") {
                weights.extend(with_batch_norm(&file, layer, &parameter.shape)?);
            }
        }
        Ok(Self(Frozen::new(device, "Inception", network, &weights)?))
    }

    /// The values that `load` allocates on the device, and the operations for one image.
    pub fn footprint_and_flops() -> (f64, f64) {
        let network = network();
        (Frozen::footprint(&network), network.flops())
    }

    /// [images, FEATURES], of grey or colour images of any size. Their values are neither clamped nor rounded.
    pub fn features(&mut self, images: &[f32], shape: ImageShape) -> Result<Array> {
        if ![1, 3].contains(&shape.channels) {
            return Err(bad_input!("Inception takes grey or colour images, not images of {shape}"));
        }
        let mut features = Vec::new();
        for images in images.chunks(self.0.microbatch * shape.len()) {
            let mut resized = vec![0.0; images.len() / shape.len() * INPUT.len()];
            let pairs = images.par_chunks(shape.len()).zip(resized.par_chunks_mut(INPUT.len()));
            pairs.for_each(|(image, out)| pixels::resize(image, shape, INPUT, out));
            features.extend(self.0.apply(&resized)?.values);
        }
        Ok(Array::new([images.len() / shape.len(), Self::FEATURES], features))
    }
}

/// The weights and then the bias of one convolution that does the work of a layer's two steps.
fn with_batch_norm(file: &Weights, layer: &str, shape: &[usize]) -> Result<Vec<f32>> {
    let weights = file.read(&format!("{layer}.conv.weight"), &import::pytorch_shape(shape))?;
    let mut weights = import::reorder(weights.values, shape);
    let read = |part: &str| file.read(&format!("{layer}.bn.{part}"), &shape[3..]).map(|array| array.values);
    let (scales, shifts, means) = (read("weight")?, read("bias")?, read("running_mean")?);
    let deviations = read("running_var")?.into_iter().map(|variance| (variance + BATCH_NORM_EPSILON).sqrt());
    let factors: Vec<f32> =
        scales.iter().zip(deviations).map(|(scale, deviation)| scale / deviation).collect();
    weights.iter_mut().zip(factors.iter().cycle()).for_each(|(weight, factor)| *weight *= factor);
    weights
        .extend(shifts.iter().zip(means).zip(factors).map(|((shift, mean), factor)| shift - mean * factor));
    Ok(weights)
}

fn keeping(channels: usize, size: usize) -> Filter {
    Filter::square(channels, size)
}

fn shrinking(channels: usize, stride: usize) -> Filter {
    Filter::square(channels, 3).strided(stride).padded(0, 0)
}

fn across(channels: usize, size: usize) -> Filter {
    Filter::new(channels, [1, size])
}

fn down(channels: usize, size: usize) -> Filter {
    Filter::new(channels, [size, 1])
}

fn layer(net: &mut Builder, name: &str, input: Node, filter: Filter) -> Node {
    net.convolve(name, input, filter.then(Activation::Relu))
}

/// Branches that read one input, and whose channels are joined in the order in which they are added.
struct Mixed<'a> {
    net: &'a mut Builder,
    name: &'a str,
    input: Node,
    branches: Vec<Node>,
}

impl<'a> Mixed<'a> {
    fn new(net: &'a mut Builder, name: &'a str, input: Node) -> Self {
        Self { net, name, input, branches: Vec::new() }
    }

    fn layer(&mut self, branch: &str, input: Node, filter: Filter) -> Node {
        layer(self.net, &format!("Mixed_{}.branch{branch}", self.name), input, filter)
    }

    /// Layers in a row, numbered from 1.
    fn chain(&mut self, branch: &str, filters: &[Filter]) -> Node {
        let numbered = (1..).zip(filters);
        numbered.fold(self.input, |values, (number, &filter)| {
            self.layer(&format!("{branch}_{number}"), values, filter)
        })
    }

    fn and(mut self, branch: Node) -> Self {
        self.branches.push(branch);
        self
    }

    fn branch(mut self, branch: &str, filters: &[Filter]) -> Self {
        let end = match filters {
            [only] => self.layer(branch, self.input, *only),
            _ => self.chain(branch, filters),
        };
        self.and(end)
    }

    /// A chain whose last layer is a pair: one filter across and one down.
    fn forked(mut self, branch: &str, filters: &[Filter]) -> Self {
        let stem = self.chain(branch, filters);
        let [a, b] = [('a', across(384, 3)), ('b', down(384, 3))].map(|(letter, filter)| {
            self.layer(&format!("{branch}_{}{letter}", filters.len() + 1), stem, filter)
        });
        self.and(a).and(b)
    }

    fn with_pool(mut self, pooling: Pooling, channels: usize) -> Node {
        let pooled = self.net.pool(self.input, pooling, 3, 1, 1);
        let end = self.layer("_pool", pooled, keeping(channels, 1));
        self.and(end).joined()
    }

    fn with_halving_pool(self) -> Node {
        let end = self.net.pool(self.input, Pooling::Maximum, 3, 2, 0);
        self.and(end).joined()
    }

    fn joined(self) -> Node {
        self.branches[1..].iter().fold(self.branches[0], |all, &branch| self.net.join(all, branch))
    }
}

fn network() -> Network {
    let (mut builder, mut values) = Builder::new(INPUT);
    let net = &mut builder;
    let stem: [&[_]; 2] = [
        &[("1a_3x3", shrinking(32, 2)), ("2a_3x3", shrinking(32, 1)), ("2b_3x3", keeping(64, 3))],
        &[("3b_1x1", keeping(80, 1)), ("4a_3x3", shrinking(192, 1))],
    ];
    for layers in stem {
        for &(name, filter) in layers {
            values = layer(net, &format!("Conv2d_{name}"), values, filter);
        }
        values = net.pool(values, Pooling::Maximum, 3, 2, 0);
    }
    for (name, pooled) in [("5b", 32), ("5c", 64), ("5d", 64)] {
        values = Mixed::new(net, name, values)
            .branch("1x1", &[keeping(64, 1)])
            .branch("5x5", &[keeping(48, 1), keeping(64, 5)])
            .branch("3x3dbl", &[keeping(64, 1), keeping(96, 3), keeping(96, 3)])
            .with_pool(Pooling::Mean, pooled);
    }
    values = Mixed::new(net, "6a", values)
        .branch("3x3", &[shrinking(384, 2)])
        .branch("3x3dbl", &[keeping(64, 1), keeping(96, 3), shrinking(96, 2)])
        .with_halving_pool();
    for (name, inner) in [("6b", 128), ("6c", 160), ("6d", 160), ("6e", 192)] {
        let (narrow, wide, tall) = (keeping(inner, 1), across(inner, 7), down(inner, 7));
        values = Mixed::new(net, name, values)
            .branch("1x1", &[keeping(192, 1)])
            .branch("7x7", &[narrow, wide, down(192, 7)])
            .branch("7x7dbl", &[narrow, tall, wide, tall, across(192, 7)])
            .with_pool(Pooling::Mean, 192);
    }
    values = Mixed::new(net, "7a", values)
        .branch("3x3", &[keeping(192, 1), shrinking(320, 2)])
        .branch("7x7x3", &[keeping(192, 1), across(192, 7), down(192, 7), shrinking(192, 2)])
        .with_halving_pool();
    // The network that defined FID pools by maximum in its last block, unlike the published Inception v3.
    for (name, pooling) in [("7b", Pooling::Mean), ("7c", Pooling::Maximum)] {
        values = Mixed::new(net, name, values)
            .branch("1x1", &[keeping(320, 1)])
            .forked("3x3", &[keeping(384, 1)])
            .forked("3x3dbl", &[keeping(448, 1), keeping(384, 3)])
            .with_pool(pooling, 192);
    }
    let features = net.pool(values, Pooling::Mean, values.shape.height, 1, 0);
    builder.finish(features)
}
