use super::probe::{LENGTHS, Probe, ROUNDING, Sample};
use crate::base::Result;
use crate::device::{Activation, AdamState, AdamUpdate, Loss};

cases!(activate, activate_backward, squared_loss, logistic_loss, dual_loss, adam);

const BATCHES: [(usize, usize); 5] = [(1, 1), (2501, 1), (33, 7), (3, 300), (301, 65)];
const HALVES: [usize; 4] = [1, 19, 257, 2600];

fn value_and_slope(activation: Activation, z: f64) -> (f64, f64) {
    match activation {
        Activation::Identity => (z, 1.0),
        Activation::Relu => (z.max(0.0), f64::from(z > 0.0)),
        Activation::Silu => {
            let decay = (-z).exp();
            (z / (1.0 + decay), (1.0 + decay + z * decay) / (1.0 + decay).powi(2))
        }
        Activation::Tanh => (z.tanh(), z.cosh().powi(-2)),
    }
}

fn activate(probe: &Probe) -> Result<()> {
    for activation in [Activation::Identity, Activation::Relu, Activation::Silu, Activation::Tanh] {
        for (index, (rows, width)) in BATCHES.into_iter().enumerate() {
            let (has_bias, has_slopes, len) = (index != 2, index != 3, rows * width);
            // Some values are exactly zero, and in one batch many overflow an exponential.
            let scale = if index == 1 { 60.0 } else { 2.0 };
            let mut values = probe.shaped(len, |i, draw| if i % 11 == 10 { 0.0 } else { scale * draw })?;
            let (bias, mut slopes) = (probe.normal(width)?, probe.blank(len)?);
            let (given, wanted) = (has_bias.then(|| bias.span()), has_slopes.then(|| slopes.span_mut()));
            probe.device.activate(activation, width, given, values.span_mut(), wanted);
            let truth = |i: usize| {
                value_and_slope(activation, values[i] + if has_bias { bias[i % width] } else { 0.0 })
            };
            let what = format!("{activation:?} on {rows} rows of {width}");
            probe.expect(&values, 4.0 * ROUNDING, &what, (0..len).map(|i| truth(i).0))?;
            let true_slopes = (0..len).map(|i| if has_slopes { truth(i).1 } else { f64::NAN });
            probe.expect(&slopes, 20.0 * ROUNDING, &format!("slopes of {what}"), true_slopes)?;
        }
        let mut lost = probe.blank(3)?;
        probe.device.activate(activation, 3, None, lost.span_mut(), None);
        probe.expect(&lost, 0.0, &format!("{activation:?} of NaN"), [f64::NAN; 3])?;
    }
    Ok(())
}

fn activate_backward(probe: &Probe) -> Result<()> {
    for (rows, width) in BATCHES {
        for (has_slopes, has_bias) in [(true, true), (true, false), (false, true), (false, false)] {
            let (mut gradient, slopes) =
                (probe.shaped(rows * width, |_, z| z + 1.0)?, probe.shaped(rows * width, |_, z| z + 1.0)?);
            let mut sums = probe.normal(width)?;
            let (given, wanted) = (has_slopes.then(|| slopes.span()), has_bias.then(|| sums.span_mut()));
            probe.device.activate_backward(width, given, gradient.span_mut(), wanted);
            let truth = |i: usize| gradient[i] * if has_slopes { slopes[i] } else { 1.0 };
            let added =
                |column| (0..rows).filter(|_| has_bias).map(|row| truth(row * width + column)).sum::<f64>();
            let what = format!("{rows} rows of {width}, slopes: {has_slopes}, bias: {has_bias}");
            probe.expect(&gradient, ROUNDING, &what, (0..gradient.len()).map(truth))?;
            let true_sums = (0..width).map(|column| sums[column] + added(column));
            probe.expect(&sums, 10.0 * ROUNDING, &format!("sums of {what}"), true_sums)?;
        }
    }
    Ok(())
}

fn check_loss(probe: &Probe, loss: Loss, outputs: &Sample, value: f64, slopes: Vec<f64>) -> Result<()> {
    let (mut gradient, mut total) = (probe.blank(outputs.len())?, probe.exactly([8.0])?);
    probe.device.loss(loss, outputs.span(), gradient.span_mut(), total.span_mut());
    probe.expect(&gradient, ROUNDING, &format!("gradient of {} outputs", outputs.len()), slopes)?;
    probe.expect(&total, ROUNDING, &format!("loss of {} outputs", outputs.len()), [8.0 + value])
}

fn squared_loss(probe: &Probe) -> Result<()> {
    for len in LENGTHS {
        let (outputs, targets) = (probe.normal(len)?, probe.normal(len)?);
        let errors = (0..len).map(|i| outputs[i] - targets[i]);
        let (value, slopes) =
            (errors.clone().map(|e| 0.375 * e * e).sum(), errors.map(|e| 0.75 * e).collect());
        check_loss(probe, Loss::Squared { targets: targets.span(), scale: 0.375 }, &outputs, value, slopes)?;
    }
    Ok(())
}

fn logistic_loss(probe: &Probe) -> Result<()> {
    for half in HALVES {
        let logits =
            probe.shaped(2 * half, |i, draw| if i % 17 == 16 { 100.0f32.copysign(draw) } else { draw })?;
        let label = |i: usize| f64::from(i < half);
        let count = logits.len() as f64;
        let value =
            (0..2 * half).map(|i| logits[i].exp().ln_1p() - label(i) * logits[i]).sum::<f64>() / count;
        let slopes = (0..2 * half).map(|i| (1.0 / (1.0 + (-logits[i]).exp()) - label(i)) / count).collect();
        check_loss(probe, Loss::Logistic, &logits, value, slopes)?;
    }
    Ok(())
}

fn dual_loss(probe: &Probe) -> Result<()> {
    for half in HALVES {
        // In f32, the first weight overflows a plain exponential and the last rounds it to one.
        for weight in [1.0 / 64.0, 1.0, 1e6] {
            let outputs = probe.normal(2 * half)?;
            let tilts: Vec<f64> = outputs[half..].iter().map(|output| (output / weight).exp()).collect();
            let (total, count) = (tilts.iter().sum::<f64>(), half as f64);
            let value = weight * (total / count).ln() - outputs[..half].iter().sum::<f64>() / count;
            let slopes = std::iter::repeat_n(-1.0 / count, half).chain(tilts.iter().map(|tilt| tilt / total));
            check_loss(probe, Loss::Dual { weight: weight as f32 }, &outputs, value, slopes.collect())?;
        }
    }
    Ok(())
}

fn adam(probe: &Probe) -> Result<()> {
    for len in LENGTHS {
        // The gradient's length is given as 4.
        for (limit, shrink, averages) in [(None, 1.0, false), (Some(1.0), 0.25, true), (Some(9.0), 1.0, true)]
        {
            let (gradient, square) = (probe.normal(len)?, probe.exactly([16.0])?);
            let (mut weights, mut first, mut average) =
                (probe.normal(len)?, probe.normal(len)?, probe.normal(len)?);
            let mut second = probe.shaped(len, |_, draw| draw * draw)?;
            let clip = limit.map(|limit| (limit, square.span()));
            let update =
                AdamUpdate { rate: 0.5, betas: [0.75, 0.875], epsilon: 0.0625, clip, averaging: 0.125 };
            let state = AdamState {
                weights: weights.span_mut(),
                first_moments: first.span_mut(),
                second_moments: second.span_mut(),
                average: averages.then(|| average.span_mut()),
            };
            probe.device.adam(update, gradient.span(), state);
            let m = |i: usize| 0.75 * first[i] + 0.25 * shrink * gradient[i];
            let v = |i: usize| 0.875 * second[i] + 0.125 * (shrink * gradient[i]).powi(2);
            let moved = |i: usize| weights[i] - 0.5 * m(i) / (v(i).sqrt() + 0.0625);
            let mean = |i: usize| average[i] + if averages { 0.125 * (moved(i) - average[i]) } else { 0.0 };
            let what = |array: &str| format!("{len} {array}, clipped to {limit:?}");
            probe.expect(&first, 5.0 * ROUNDING, &what("first moments"), (0..len).map(m))?;
            probe.expect(&second, 5.0 * ROUNDING, &what("second moments"), (0..len).map(v))?;
            probe.expect(&weights, 5.0 * ROUNDING, &what("weights"), (0..len).map(moved))?;
            probe.expect(&average, 5.0 * ROUNDING, &what("averages"), (0..len).map(mean))?;
        }
    }
    Ok(())
}
