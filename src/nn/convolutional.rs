//! The paper's two networks on images (arXiv 2512.01172, appendix), at any widths and depth.
//!
//! Each has an encoding layer for each width, and decoding layers that retrace them. The paper's widths are
//! 64, 256, 512, 512, 1024 for the velocity field and 256, 512, 512, 1024, 1024 for the classifier.

use super::{Builder, Filter, Network, Node};
use crate::device::{Activation, ImageShape};

/// The layer that halves the image.
const HALVING: usize = 2;
/// An output starts small.
const OUTPUT_GAIN: f32 = 0.1;

fn encoding(layer: usize, channels: usize) -> Filter {
    Filter::square(channels, 3).strided(if layer == HALVING { 2 } else { 1 })
}

fn decoding(layer: usize, channels: usize) -> Filter {
    // The padding after makes room for the window on an image of odd size.
    if layer == HALVING {
        Filter::square(channels, 4).strided(2).padded(1, 2)
    } else {
        Filter::square(channels, 3)
    }
}

/// A stack of convolutions, each of which sees the time as one more channel.
pub fn velocity_field(image: ImageShape, widths: &[usize], activation: Activation) -> Network {
    let (mut net, row) = Builder::new(ImageShape::flat(image.len() + 1));
    let [mut values, time] = net.split(row, [image, ImageShape::flat(1)]);
    let with_time = |net: &mut Builder, values: Node| {
        let plane = net.upsample(time, [values.shape.height, values.shape.width]);
        net.join(values, plane)
    };
    let mut shapes = Vec::new();
    for (layer, &width) in widths.iter().enumerate() {
        shapes.push(values.shape);
        let input = with_time(&mut net, values);
        values = net.convolve(&format!("encode.{layer}"), input, encoding(layer, width).then(activation));
    }
    for (layer, shape) in shapes.into_iter().enumerate().rev() {
        let filter = decoding(layer, shape.channels);
        let filter = if layer == 0 { filter.with_gain(OUTPUT_GAIN) } else { filter.then(activation) };
        let input = with_time(&mut net, values);
        values = net.convolve_transposed(&format!("decode.{layer}"), input, filter, shape);
    }
    net.finish(values)
}

/// A U-Net with group norm and Swish, then two dense layers with `activation`, then one number.
pub fn classifier(image: ImageShape, widths: &[usize], activation: Activation) -> Network {
    let normalise = |net: &mut Builder, name: &str, values: Node, most_groups: usize| {
        // A narrow network takes fewer groups, since a group of one channel would lose that channel's mean.
        let channels = values.shape.channels;
        let groups =
            (1..=most_groups.min(channels / 4)).rev().find(|&groups| channels.is_multiple_of(groups));
        net.group_norm(&format!("{name}.norm"), values, groups.unwrap_or(1), 1e-5, Activation::Silu)
    };
    let (mut net, mut values) = Builder::new(image);
    let mut encoded = vec![values];
    for (layer, &width) in widths.iter().enumerate() {
        let name = format!("encode.{layer}");
        values = net.convolve(&name, values, encoding(layer, width));
        values = normalise(&mut net, &name, values, if layer == 0 { 4 } else { 32 });
        encoded.push(values);
    }
    for layer in (0..widths.len()).rev() {
        if layer <= HALVING && layer + 1 < widths.len() {
            values = net.join(values, encoded[layer + 1]);
        }
        let (name, shape) = (format!("decode.{layer}"), encoded[layer].shape);
        values = net.convolve_transposed(&name, values, decoding(layer, shape.channels), shape);
        if layer > 0 {
            values = normalise(&mut net, &name, values, 32);
        }
    }
    let hidden = Filter::square(image.len(), 1).then(activation);
    let head = [hidden, hidden, Filter::square(1, 1).with_gain(OUTPUT_GAIN)];
    for (layer, filter) in head.into_iter().enumerate() {
        values = net.convolve(&format!("head.{layer}"), values.flattened(), filter);
    }
    net.finish(values)
}
