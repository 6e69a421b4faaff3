use super::probe::{Probe, ROUNDING};
use crate::base::Result;
use crate::device::{Activation, Block, ConvolutionLayer, GroupNorm, ImageShape, Pooling, Stack, Window};

cases!(
    convolutions,
    convolution_layers,
    norm_layers,
    pool,
    upsample,
    add_block,
    group_norm,
    softmax,
    draw_latents
);

/// Numbers of images, and windows: pointwise, padded on one side, oblong, larger than the image, and with
/// the channels for Winograd's method.
fn windows() -> [(usize, Window); 12] {
    [
        (3, [4, 5, 7], [4, 5, 9], [1, 1], 1, [0, 0]),
        (2, [5, 4, 3], [5, 4, 17], [3, 3], 1, [1, 1]),
        (5, [6, 8, 2], [3, 4, 8], [3, 3], 2, [0, 0]),
        (2, [7, 6, 16], [4, 3, 5], [4, 4], 2, [1, 1]),
        (1, [3, 2, 4], [3, 2, 1], [1, 7], 1, [0, 3]),
        (2, [1, 2, 295], [1, 1, 200], [1, 2], 1, [0, 0]),
        (4, [8, 8, 16], [8, 8, 8], [3, 3], 1, [1, 1]),
        (3, [1, 3, 9], [1, 3, 1], [3, 3], 1, [1, 1]),
        (9, [17, 17, 1], [17, 17, 2], [3, 1], 1, [1, 0]),
        (3, [4, 4, 33], [4, 4, 70], [3, 3], 1, [1, 1]),
        (1, [7, 8, 49], [7, 6, 32], [3, 3], 1, [1, 0]),
        (67, [3, 4, 32], [4, 3, 32], [3, 3], 1, [2, 0]),
    ]
    .map(|(images, input, output, size, stride, padding)| {
        let [input, output] =
            [input, output].map(|[height, width, channels]| ImageShape { height, width, channels });
        (images, Window { input, output, size, stride, padding })
    })
}

/// Each tap of an output's pixel that lands in the input, with the input's pixel. Pixels count through the batch.
fn taps(window: Window, pixel: usize) -> impl Iterator<Item = (usize, usize)> {
    let Window { input, output, size, stride, padding } = window;
    (0..window.taps()).filter_map(move |tap| {
        let y = (pixel / output.width % output.height * stride + tap / size[1]).checked_sub(padding[0])?;
        let x = (pixel % output.width * stride + tap % size[1]).checked_sub(padding[1])?;
        let source = pixel / output.pixels() * input.pixels() + y * input.width + x;
        (y < input.height && x < input.width).then_some((tap, source))
    })
}

fn convolutions(probe: &Probe) -> Result<()> {
    for (images, window) in windows() {
        let lengths = [images * window.input.len(), window.weight_count(), images * window.output.len()];
        let arrays = || Ok([probe.normal(lengths[0])?, probe.normal(lengths[1])?, probe.normal(lengths[2])?]);
        let ([input, weights, output], mut sums) = (arrays()?, arrays()?);
        probe.device.convolve_transposed(window, images, output.span(), weights.span(), sums[0].span_mut());
        probe.device.convolution_gradient(window, images, input.span(), output.span(), sums[1].span_mut());
        probe.device.convolve(window, images, input.span(), weights.span(), sums[2].span_mut());

        // The three operations are the three derivatives of Σ input · weight · output.
        let mut truths = sums.each_ref().map(|sum| sum.to_vec());
        let (inputs, outputs) = (window.input.channels, window.output.channels);
        for o in 0..output.len() {
            for (tap, source) in taps(window, o / outputs) {
                for channel in 0..inputs {
                    let (i, w) =
                        (source * inputs + channel, (tap * inputs + channel) * outputs + o % outputs);
                    truths[0][i] += weights[w] * output[o];
                    truths[1][w] += input[i] * output[o];
                    truths[2][o] += input[i] * weights[w];
                }
            }
        }
        let tolerance = 10.0 * ROUNDING + 2.0 * probe.network_epsilon;
        for ((sum, truth), what) in sums.iter().zip(truths).zip(["transpose", "gradient", "convolution"]) {
            probe.expect(sum, tolerance, &format!("{what} of {window:?}"), truth)?;
        }
    }
    Ok(())
}

/// SiLU and its slope.
fn silu(z: f64) -> [f64; 2] {
    let gate = 1.0 / (1.0 + (-z).exp());
    [z * gate, gate + z * gate * (1.0 - gate)]
}

/// Against the device's own plain convolution, which `convolutions` vouches for.
fn convolution_layers(probe: &Probe) -> Result<()> {
    for ((images, window), transposed) in windows().into_iter().flat_map(|each| [(each, false), (each, true)])
    {
        let [source, result] =
            if transposed { [window.output, window.input] } else { [window.input, window.output] };
        let (from, bias) = (probe.normal(images * source.len())?, probe.normal(result.channels)?);
        let scale = ((window.taps() * source.channels) as f32).sqrt();
        let (weights, len) =
            (probe.shaped(window.weight_count(), |_, draw| draw / scale)?, images * result.len());
        let (mut sums, mut to, mut slopes) =
            (probe.exactly(vec![0.0; len])?, probe.blank(len)?, probe.blank(len)?);
        let (weights, activation) = (weights.span(), Activation::Silu);
        match transposed {
            true => probe.device.convolve_transposed(window, images, from.span(), weights, sums.span_mut()),
            false => probe.device.convolve(window, images, from.span(), weights, sums.span_mut()),
        }
        let layer = ConvolutionLayer { window, transposed, images, weights, bias: bias.span(), activation };
        probe.device.convolution_layer(layer, from.span(), to.span_mut(), Some(slopes.span_mut()));
        let (what, sums) = (format!("a layer of {window:?}"), probe.read(&sums, "sums")?);
        for (part, found) in [to, slopes].iter().enumerate() {
            let truth = (0..len).map(|i| silu(sums[i] + bias[i % result.channels])[part]);
            probe.expect(found, 10.0 * ROUNDING, &what, truth)?;
        }
    }
    Ok(())
}

/// Against the device's own plain normalisation, which `group_norm` vouches for.
fn norm_layers(probe: &Probe) -> Result<()> {
    for (slices, rows, width, groups) in [(3, 49, 12, 4), (1, 150, 40, 2)] {
        let (shape, device, activation) = (Stack { slices, rows, width }, probe.device, Activation::Silu);
        let (input, weights, len) = (probe.normal(shape.len())?, probe.normal(2 * width)?, shape.len());
        let norm = GroupNorm { shape, groups, epsilon: 0.125, weights: weights.span(), input: input.span() };
        let (mut plain, mut fused, mut notes) = (probe.blank(len)?, probe.blank(len)?, probe.blank(len)?);
        let mut statistics = probe.blank(2 * slices * groups)?;
        device.group_norm(norm, plain.span_mut(), statistics.span_mut());
        device.norm_layer(norm, activation, fused.span_mut(), statistics.span_mut(), Some(notes.span_mut()));
        let (what, plain) = (format!("a layer of {shape:?}"), probe.read(&plain, "the plain output")?);
        probe.expect(&fused, 4.0 * ROUNDING, &what, plain.iter().map(|&z| silu(z)[0]))?;

        let mut gradient = probe.normal(len)?;
        let before = probe.exactly((0..len).map(|i| (gradient[i] * silu(plain[i])[1]) as f32))?;
        let arrays = || Ok([probe.exactly(vec![1.0; len])?, probe.blank(2 * slices * width)?]);
        let ([mut by_input, mut by_weights], [mut into, mut sums]) = (arrays()?, arrays()?);
        device.group_norm_backward(
            norm,
            statistics.span(),
            before.span(),
            by_input.span_mut(),
            by_weights.span_mut(),
        );
        let notes = [statistics.span(), notes.span()];
        device.norm_layer_backward(
            norm,
            activation,
            notes,
            gradient.span_mut(),
            into.span_mut(),
            sums.span_mut(),
        );
        probe.expect(&into, 4.0 * ROUNDING, &what, probe.read(&by_input, "the plain gradient")?)?;
        probe.expect(&sums, 4.0 * ROUNDING, &what, probe.read(&by_weights, "the plain sums")?)?;
    }
    Ok(())
}

fn pool(probe: &Probe) -> Result<()> {
    for (images, window) in windows() {
        let channels = window.input.channels;
        let window = Window { output: window.output.with_channels(channels), ..window };
        let input =
            probe.shaped(images * window.input.len(), |i, draw| if i == 5 { f32::NAN } else { draw })?;
        for pooling in [Pooling::Mean, Pooling::Maximum] {
            let mut output = probe.blank(images * window.output.len())?;
            probe.device.pool(pooling, window, images, input.span(), output.span_mut());
            let truth = (0..output.len()).map(|o| {
                let values =
                    || taps(window, o / channels).map(|(_, source)| input[source * channels + o % channels]);
                let mean = values().sum::<f64>() / values().count() as f64;
                if pooling == Pooling::Mean || mean.is_nan() {
                    mean
                } else {
                    values().fold(f64::MIN, f64::max)
                }
            });
            probe.expect(&output, ROUNDING, &format!("{pooling:?} of {window:?}"), truth)?;
        }
    }
    Ok(())
}

fn upsample(probe: &Probe) -> Result<()> {
    for (shape, [down, across]) in [(ImageShape::flat(1), [7, 5]), (ImageShape::new(19, 9, 33), [2, 3])] {
        let (input, mut output) =
            (probe.normal(3 * shape.len())?, probe.blank(3 * shape.len() * down * across)?);
        let source = |o: usize| {
            let (pixel, line) = (o / shape.channels, across * shape.width);
            (pixel / line / down * shape.width + pixel % line / across) * shape.channels + o % shape.channels
        };
        probe.device.upsample(shape, [down, across], input.span(), output.span_mut());
        let copies = (0..output.len()).map(|o| input[source(o)]);
        probe.expect(&output, 0.0, &format!("copies of {shape}"), copies)?;

        let (gradient, mut sums) = (probe.normal(output.len())?, probe.normal(input.len())?);
        probe.device.upsample_backward(shape, [down, across], gradient.span(), sums.span_mut());
        let mut truth = sums.to_vec();
        gradient.iter().enumerate().for_each(|(o, value)| truth[source(o)] += value);
        probe.expect(&sums, 4.0 * ROUNDING, &format!("sums for {shape}"), truth)?;
    }
    Ok(())
}

fn add_block(probe: &Probe) -> Result<()> {
    for (rows, width, from_stride, to_stride) in [(1, 1, 1, 1), (301, 1, 4, 1), (9, 70, 70, 73)] {
        let (from, mut to) = (probe.normal(rows * from_stride)?, probe.normal(rows * to_stride)?);
        probe.device.add_block(Block { rows, width, from_stride, to_stride }, from.span(), to.span_mut());
        let added =
            |row: usize, column: usize| if column < width { from[row * from_stride + column] } else { 0.0 };
        let truth = (0..to.len()).map(|i| to[i] + added(i / to_stride, i % to_stride));
        probe.expect(&to, ROUNDING, &format!("{rows} rows of {width}"), truth)?;
    }
    Ok(())
}

fn group_norm(probe: &Probe) -> Result<()> {
    for (slices, rows, width, groups) in [(1, 1, 2, 1), (3, 49, 12, 4), (2, 300, 3, 3), (2, 5, 290, 2)] {
        let (shape, members) = (Stack { slices, rows, width }, width / groups);
        let (input, weights) = (probe.shaped(shape.len(), |_, draw| 3.0 + draw)?, probe.normal(2 * width)?);
        let (gradient, mut into) = (probe.normal(shape.len())?, probe.normal(shape.len())?);
        let (mut output, mut statistics) = (probe.blank(shape.len())?, probe.blank(2 * slices * groups)?);
        let mut by_weights = probe.blank(2 * slices * width)?;
        let norm = GroupNorm { shape, groups, epsilon: 0.125, weights: weights.span(), input: input.span() };
        probe.device.group_norm(norm, output.span_mut(), statistics.span_mut());
        let (found, by_output) = (statistics.span(), gradient.span());
        probe.device.group_norm_backward(norm, found, by_output, into.span_mut(), by_weights.span_mut());

        let (mut outputs, mut by_input) = (input.to_vec(), into.to_vec());
        let (mut moments, mut sums) = (Vec::new(), vec![0.0; by_weights.len()]);
        for (image, group) in (0..slices * groups).map(|index| (index / groups, index % groups)) {
            let places = (0..rows * members)
                .map(|k| (image * rows + k / members) * width + group * members + k % members);
            let average =
                |of: &dyn Fn(usize) -> f64| places.clone().map(of).sum::<f64>() / (rows * members) as f64;
            let mean = average(&|i| input[i]);
            let inverse = (average(&|i| (input[i] - mean).powi(2)) + 0.125).powf(-0.5);
            let (normal, scaled) =
                (|i: usize| (input[i] - mean) * inverse, |i: usize| gradient[i] * weights[i % width]);
            let (constant, along) = (average(&scaled), average(&|i| scaled(i) * normal(i)));
            moments.extend([mean, inverse]);
            for i in places.clone() {
                outputs[i] = normal(i) * weights[i % width] + weights[width + i % width];
                by_input[i] += inverse * (scaled(i) - constant - normal(i) * along);
                sums[2 * image * width + i % width] += gradient[i] * normal(i);
                sums[(2 * image + 1) * width + i % width] += gradient[i];
            }
        }
        let what = |array: &str| format!("{array} of {shape:?}");
        probe.expect(&statistics, 4.0 * ROUNDING, &what("statistics"), moments)?;
        probe.expect(&output, 4.0 * ROUNDING, &what("output"), outputs)?;
        probe.expect(&into, 4.0 * ROUNDING, &what("gradient"), by_input)?;
        probe.expect(&by_weights, 4.0 * ROUNDING, &what("weights' gradient"), sums)?;
    }
    Ok(())
}

fn softmax(probe: &Probe) -> Result<()> {
    for (rows, width) in [(2, 1), (7, 49), (3, 700)] {
        // In f32, a plain exponential of these would overflow.
        let input = probe.shaped(rows * width, |_, draw| 200.0 + draw)?;
        let (gradient, mut into) =
            (probe.normal(input.len())?, probe.shaped(input.len(), |_, draw| 0.01 * draw)?);
        let mut output = probe.blank(input.len())?;
        probe.device.softmax(width, input.span(), output.span_mut());
        probe.device.softmax_backward(width, output.span(), gradient.span(), into.span_mut());
        let row = |i: usize| i / width * width..(i / width + 1) * width;
        let totals: Vec<f64> =
            input.chunks(width).map(|row| row.iter().map(|value| value.exp()).sum()).collect();
        let shares: Vec<f64> = (0..input.len()).map(|i| input[i].exp() / totals[i / width]).collect();
        let slope =
            |i: usize| row(i).map(|j| gradient[j] * shares[j] * (f64::from(i == j) - shares[i])).sum::<f64>();
        let what = format!("{rows} rows of {width}");
        probe.expect(&output, ROUNDING, &what, shares.iter().copied())?;
        let sums = (0..input.len()).map(|i| into[i] + slope(i));
        probe.expect(&into, 4.0 * ROUNDING, &format!("gradient of {what}"), sums)?;
    }
    Ok(())
}

fn draw_latents(probe: &Probe) -> Result<()> {
    // The offsets take log-variances past each end of their range.
    for (rows, width, offset) in [(1, 1, 0.0), (101, 3, 0.0), (5, 12, -30.0), (5, 12, 20.0)] {
        let is_mean = |i: usize| i % (2 * width) < width;
        let moments =
            probe.shaped(2 * rows * width, |i, draw| if is_mean(i) { draw } else { offset + draw })?;
        let (noise, gradient) = (probe.normal(rows * width)?, probe.normal(moments.len())?);
        let (mut output, mut into) = (probe.blank(moments.len())?, probe.normal(moments.len())?);
        let device = probe.device;
        device.draw_latents(width, moments.span(), noise.span(), output.span_mut());
        device.draw_latents_backward(width, moments.span(), noise.span(), gradient.span(), into.span_mut());
        let (mut outputs, mut slopes) = (moments.to_vec(), into.to_vec());
        for (first, noise) in (0..moments.len()).filter(|&i| is_mean(i)).zip(noise.iter()) {
            let (second, mean) = (first + width, moments[first]);
            let clamped = moments[second].clamp(-30.0, 20.0);
            let (shift, variance) = ((clamped / 2.0).exp() * noise, clamped.exp());
            (outputs[first], outputs[second]) =
                (mean + shift, (mean * mean + variance - 1.0 - clamped) / 2.0);
            slopes[first] += gradient[first] + gradient[second] * mean;
            if clamped == moments[second] {
                slopes[second] += (gradient[first] * shift + gradient[second] * (variance - 1.0)) / 2.0;
            }
        }
        let what = format!("{rows} rows of {width} with log-variances near {offset}");
        probe.expect(&output, ROUNDING, &what, outputs)?;
        probe.expect(&into, ROUNDING, &format!("gradient of {what}"), slopes)?;
    }
    Ok(())
}
