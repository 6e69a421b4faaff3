//! The autoencoder's layers. The residual network is that of Rombach et al. (2022), under their layers' names.

use super::Design;
use crate::device::{Activation, ImageShape};
use crate::nn::{Builder, Filter, Model, Network, Node, Parameter};
use crate::vision::frozen::Frozen;

const EPSILON: f32 = 1e-6;
/// What is added to a residual stream, or put out, starts small.
const SMALL: f32 = 0.2;

impl Design {
    /// The operations to encode one image, and to decode one. Training on one takes three times their sum.
    pub fn flops(&self) -> [f64; 2] {
        self.halves().map(|network| network.flops())
    }

    /// The values that an `Autoencoder` allocates on the device.
    pub fn footprint(&self) -> f64 {
        self.halves().iter().map(Frozen::footprint).sum()
    }

    pub fn weight_count(&self) -> usize {
        self.parameters().iter().map(Parameter::len).sum()
    }

    pub(super) fn parameters(&self) -> Vec<Parameter> {
        self.halves().iter().flat_map(Network::parameters).collect()
    }

    /// From an image to its latent's moments, and from a latent to an image.
    pub(super) fn halves(&self) -> [Network; 2] {
        let (mut encoder, image) = Builder::new(self.image);
        let moments = encode(&mut encoder, self, image);
        let (mut decoder, latent) = Builder::new(self.latent());
        let decoded = decode(&mut decoder, self, latent);
        [encoder.finish(moments), decoder.finish(decoded)]
    }
}

/// The means, and then the log-variances, of an image's latent.
pub fn encode(net: &mut Builder, design: &Design, image: Node) -> Node {
    match design.blocks {
        0 => plain_encoder(net, design, image),
        _ => Residual { net, design }.encoder(image),
    }
}

pub fn decode(net: &mut Builder, design: &Design, latent: Node) -> Node {
    match design.blocks {
        0 => plain_decoder(net, design, latent),
        _ => Residual { net, design }.decoder(latent),
    }
}

fn activated(channels: usize, size: usize) -> Filter {
    Filter::square(channels, size).then(Activation::Silu)
}

fn plain_encoder(net: &mut Builder, design: &Design, image: Node) -> Node {
    let mut values = net.convolve("encoder.conv_in", image, activated(design.widths[0], 3));
    for (level, &width) in design.widths.iter().enumerate().skip(1) {
        values = net.convolve(&format!("encoder.down.{level}.halve"), values, activated(width, 4).strided(2));
        values = net.convolve(&format!("encoder.down.{level}.conv"), values, activated(width, 3));
    }
    net.convolve("encoder.conv_out", values, Filter::square(2 * design.latent_channels, 3))
}

fn plain_decoder(net: &mut Builder, design: &Design, latent: Node) -> Node {
    let widths = &design.widths;
    let mut values = net.convolve("decoder.conv_in", latent, activated(widths[widths.len() - 1], 3));
    for level in (1..widths.len()).rev() {
        values = net.convolve(&format!("decoder.up.{level}.conv"), values, activated(widths[level], 3));
        let doubled = ImageShape::new(2 * values.shape.height, 2 * values.shape.width, widths[level - 1]);
        let filter = activated(doubled.channels, 4).strided(2);
        values = net.convolve_transposed(&format!("decoder.up.{level}.double"), values, filter, doubled);
    }
    net.convolve("decoder.conv_out", values, Filter::square(design.image.channels, 3).with_gain(SMALL))
}

struct Residual<'a> {
    net: &'a mut Builder,
    design: &'a Design,
}

impl Residual<'_> {
    fn encoder(&mut self, image: Node) -> Node {
        let Design { widths, blocks, latent_channels, .. } = self.design;
        let mut values = self.net.convolve("encoder.conv_in", image, Filter::square(widths[0], 3));
        for (level, &width) in widths.iter().enumerate() {
            let name = format!("encoder.down.{level}");
            values = self.level(&name, values, level, *blocks);
            if level + 1 < widths.len() {
                let filter = Filter::square(width, 3).strided(2).padded(0, 1);
                values = self.net.convolve(&format!("{name}.downsample.conv"), values, filter);
            }
        }
        values = self.middle("encoder.mid", values);
        values = self.normalise("encoder.norm_out", values, Activation::Silu);
        values = self.net.convolve(
            "encoder.conv_out",
            values,
            Filter::square(2 * self.design.inner_channels(), 3),
        );
        self.beside_latent("quant_conv", values, 2 * latent_channels)
    }

    fn decoder(&mut self, latent: Node) -> Node {
        let Design { widths, blocks, image, .. } = self.design;
        let mut values = self.beside_latent("post_quant_conv", latent, self.design.inner_channels());
        values = self.net.convolve("decoder.conv_in", values, Filter::square(widths[widths.len() - 1], 3));
        values = self.middle("decoder.mid", values);
        for (level, &width) in widths.iter().enumerate().rev() {
            let name = format!("decoder.up.{level}");
            values = self.level(&name, values, level, blocks + 1);
            if level > 0 {
                values = self.net.upsample(values, [2, 2]);
                values =
                    self.net.convolve(&format!("{name}.upsample.conv"), values, Filter::square(width, 3));
            }
        }
        values = self.normalise("decoder.norm_out", values, Activation::Silu);
        self.net.convolve("decoder.conv_out", values, Filter::square(image.channels, 3).with_gain(SMALL))
    }

    fn beside_latent(&mut self, name: &str, values: Node, channels: usize) -> Node {
        match self.design.latent_convolutions {
            true => self.net.convolve(name, values, Filter::square(channels, 1)),
            false => values,
        }
    }

    fn level(&mut self, name: &str, mut values: Node, level: usize, blocks: usize) -> Node {
        for index in 0..blocks {
            values = self.block(&format!("{name}.block.{index}"), values, self.design.widths[level]);
            if self.design.attention_levels.contains(&level) {
                values = self.attention(&format!("{name}.attn.{index}"), values);
            }
        }
        values
    }

    fn middle(&mut self, name: &str, mut values: Node) -> Node {
        values = self.block(&format!("{name}.block_1"), values, values.shape.channels);
        if self.design.middle_attention {
            values = self.attention(&format!("{name}.attn_1"), values);
        }
        self.block(&format!("{name}.block_2"), values, values.shape.channels)
    }

    fn block(&mut self, name: &str, mut input: Node, width: usize) -> Node {
        let mut values = input;
        for (number, gain) in [(1, 1.0), (2, SMALL)] {
            values = self.normalise(&format!("{name}.norm{number}"), values, Activation::Silu);
            let filter = Filter::square(width, 3).with_gain(gain);
            values = self.net.convolve(&format!("{name}.conv{number}"), values, filter);
        }
        if input.shape.channels != width {
            input = self.net.convolve(&format!("{name}.nin_shortcut"), input, Filter::square(width, 1));
        }
        self.net.sum(input, values)
    }

    fn attention(&mut self, name: &str, input: Node) -> Node {
        let filter = Filter::square(input.shape.channels, 1);
        let normal = self.normalise(&format!("{name}.norm"), input, Activation::Identity);
        let [queries, keys, values] =
            ["q", "k", "v"].map(|part| self.net.convolve(&format!("{name}.{part}"), normal, filter));
        let attended = self.net.attend(queries, keys, values);
        let projected = self.net.convolve(&format!("{name}.proj_out"), attended, filter.with_gain(SMALL));
        self.net.sum(input, projected)
    }

    fn normalise(&mut self, name: &str, values: Node, then: Activation) -> Node {
        self.net.group_norm(name, values, self.design.groups, EPSILON, then)
    }
}
