use super::*;
use crate::base::testing::{allocations, assert_close, differences, on_threads, widen};
use crate::device::random::Key;
use crate::device::{Activation, Loss, cpu};

fn mlp(hidden: &[usize], activation: Activation) -> Architecture {
    Architecture::Mlp { hidden: hidden.to_vec(), activation }
}

/// The perceptron as plain loops in f64.
fn plain_forward(widths: &[usize], activation: Activation, mut weights: &[f64], input: &[f64]) -> Vec<f64> {
    let mut values = input.to_vec();
    for (layer, &outputs) in widths.iter().enumerate() {
        let (weight, bias) = weights.split_at(values.len() * outputs);
        let sum = |j: usize| {
            bias[j] + values.iter().enumerate().map(|(i, x)| x * weight[i * outputs + j]).sum::<f64>()
        };
        let activate = |z: f64| match activation {
            _ if layer + 1 == widths.len() => z,
            Activation::Identity => z,
            Activation::Relu => z.max(0.0),
            Activation::Silu => z / (1.0 + (-z).exp()),
            Activation::Tanh => z.tanh(),
        };
        values = (0..outputs).map(sum).map(activate).collect();
        weights = &bias[outputs..];
    }
    values
}

#[test]
fn both_gradients_match_finite_differences() {
    let (device, rows) = (cpu::open(), 259);
    for activation in [Activation::Relu, Activation::Silu, Activation::Tanh] {
        let model = mlp(&[8, 5], activation).velocity(2).unwrap();
        let weights = Key::new(1).normal_vector(model.weight_count());
        let (input, seed) = (Key::new(2).normal_vector(3 * rows), Key::new(3).normal_vector(2 * rows));
        let mut network = Evaluator::new(&device, model, 300, true).unwrap();
        let on_device = device.buffer_from(&weights).unwrap();
        device.upload(&input, network.input.span_mut());
        device.upload(&seed, network.output_gradient.span_mut());
        network.forward(on_device.span(), rows, true);
        network.backward(on_device.span(), rows, Wanted::Both);

        let outputs = |weights: &[f64], input: &[f64]| -> Vec<f64> {
            input.chunks(3).flat_map(|row| plain_forward(&[8, 5, 2], activation, weights, row)).collect()
        };
        let objective = |weights: &[f64], input: &[f64]| -> f64 {
            outputs(weights, input).iter().zip(&seed).map(|(a, &b)| a * f64::from(b)).sum()
        };
        let (weights, input) = (widen(&weights), widen(&input));
        let found = |span| device.to_vec(span).unwrap();
        assert_close(&found(network.output.part(0, 2 * rows)), &outputs(&weights, &input), 1e-5, "output");
        let by_weights = differences(&weights, 1e-7, |weights| objective(weights, &input));
        assert_close(&found(network.weight_gradient()), &by_weights, 1e-4, "weight gradient");
        let by_input = differences(&input, 1e-7, |input| objective(&weights, input));
        assert_close(&found(network.input_gradient.part(0, 3 * rows)), &by_input, 1e-4, "input gradient");
    }
}

/// The last perceptron goes layer by layer, and the others in the nearest cache.
#[test]
fn regression_in_one_pass_matches_its_three_steps() {
    let (device, rows, scale) = (cpu::open(), 259, 0.5);
    let cases: [(&[usize], _, _); 5] = [
        (&[8, 5], Activation::Silu, 2),
        (&[4, 8, 16], Activation::Relu, 2),
        (&[1, 13], Activation::Tanh, 5),
        (&[], Activation::Silu, 1),
        (&[40, 33], Activation::Silu, 3),
    ];
    for (hidden, activation, width) in cases {
        let model = mlp(hidden, activation).velocity(width).unwrap();
        let weights = device.buffer_from(&Key::new(1).normal_vector(model.weight_count())).unwrap();
        let targets = device.buffer_from(&Key::new(3).normal_vector(width * rows)).unwrap();
        let mut network = Evaluator::new(&device, model, 300, true).unwrap();
        device.upload(&Key::new(2).normal_vector((width + 1) * rows), network.input.span_mut());
        let mut losses = device.buffer_from(&[0.0; 2]).unwrap();

        network.regress(weights.span(), rows, targets.span(), scale, losses.part_mut(0, 1));
        let found = device.to_vec(network.weight_gradient()).unwrap();
        network.forward(weights.span(), rows, true);
        let (loss, outputs) =
            (Loss::Squared { targets: targets.span(), scale }, network.output.part(0, width * rows));
        device.loss(loss, outputs, network.output_gradient.span_mut(), losses.part_mut(1, 1));
        network.backward(weights.span(), rows, Wanted::Weights);
        let by_layers = widen(&device.to_vec(network.weight_gradient()).unwrap());
        assert_close(&found, &by_layers, 2e-6, &format!("the gradient with {hidden:?}"));
        let [fused, plain] = device.read(losses.span()).unwrap();
        assert!((fused / plain - 1.0).abs() < 1e-6, "{fused} is not {plain}");
    }
}

/// Trains on one batch of a smooth function. Returns the loss, the weights, and the allocations of the later updates.
fn fit(hidden: &[usize], updates: usize) -> (f64, Vec<f32>, usize) {
    let (device, rows) = (cpu::open(), 512);
    let training = Training { clip: Some(1.0), average: 0.9, ..Training::default() };
    let model = mlp(hidden, Activation::Silu).scalar(2).unwrap();
    let mut trainer = Trainer::new(&device, model, rows, training, Key::new(0)).unwrap();
    let input = Key::new(4).normal_vector(2 * rows);
    let targets: Vec<f32> = input.chunks(2).map(|x| x[0].sin() * x[1]).collect();
    let targets = device.buffer_from(&targets).unwrap();
    device.upload(&input, trainer.network.input.span_mut());
    let (mut before, mut loss) = (0, f64::NAN);
    for update in 0..updates {
        let rate = 0.02 * Schedule::Cosine.factor(update as f64 / updates as f64);
        trainer.train(rows, Loss::Squared { targets: targets.span(), scale: 1.0 / rows as f32 }, rate);
        loss = trainer.mean_loss().unwrap();
        trainer.end_epoch().unwrap();
        before = if update == 0 { allocations() } else { before };
    }
    let allocated = allocations() - before;
    (loss, device.to_vec(trainer.result()).unwrap(), allocated)
}

#[test]
fn training_fits_a_smooth_function_with_the_same_bits_on_any_threads() {
    let (one, two) = (on_threads(1, || fit(&[32, 32], 600)), on_threads(2, || fit(&[32, 32], 600)));
    assert!(one.0 < 1e-3, "the loss is {}", one.0);
    assert_eq!(one.1, two.1);
}

#[test]
fn the_training_loop_does_not_allocate() {
    for hidden in [&[4, 8, 16][..], &[64; 3], &[100, 50], &[512; 2]] {
        assert_eq!(on_threads(1, || fit(hidden, 4)).2, 0, "{hidden:?}");
    }
}

#[test]
fn adam_with_clipping_and_averaging_follows_its_recurrence() {
    let device = cpu::open();
    let training = Training { betas: [0.5, 0.9], clip: Some(0.3), average: 0.5, ..Training::default() };
    let model = mlp(&[], Activation::Identity).scalar(1).unwrap();
    let mut trainer = Trainer::new(&device, model, 1, training, Key::new(0)).unwrap();
    device.upload(&[2.0], trainer.network.input.span_mut());
    let target = device.buffer_from(&[1.0]).unwrap();
    let mut weights = widen(&device.to_vec(trainer.weights.span()).unwrap());
    let (mut average, mut first, mut second) = (weights.clone(), [0.0; 2], [0.0; 2]);
    for count in 1..=20 {
        trainer.train(1, Loss::Squared { targets: target.span(), scale: 1.0 }, 0.03);
        let error = 2.0 * (2.0 * weights[0] + weights[1] - 1.0);
        let shrink = (0.3 / (error.abs() * 5f64.sqrt())).min(1.0);
        for (index, gradient) in [2.0 * error * shrink, error * shrink].into_iter().enumerate() {
            first[index] = 0.5 * first[index] + 0.5 * gradient;
            second[index] = 0.9 * second[index] + 0.1 * gradient * gradient;
            let (mean, square) =
                (first[index] / (1.0 - 0.5f64.powi(count)), second[index] / (1.0 - 0.9f64.powi(count)));
            weights[index] -= 0.03 * mean / (square.sqrt() + 1e-8);
            average[index] += (10.0 / f64::from(9 + count)).max(0.5) * (weights[index] - average[index]);
        }
    }
    assert_close(&device.to_vec(trainer.weights.span()).unwrap(), &weights, 1e-4, "weights");
    assert_close(&device.to_vec(trainer.result()).unwrap(), &average, 1e-4, "average");
}

/// Least squares on inputs whose variances, along directions that are not the axes, differ ten thousandfold.
#[test]
fn soap_solves_a_badly_conditioned_problem_that_adam_does_not() {
    let (device, rows) = (cpu::open(), 256);
    let normals = Key::new(5).normal_vector(2 * rows);
    let input: Vec<f32> = normals.chunks(2).flat_map(|z| [z[0] + 0.01 * z[1], z[0] - 0.01 * z[1]]).collect();
    let targets: Vec<f32> = input.chunks(2).map(|x| 3.0 * x[0] - 2.0 * x[1] + 0.5).collect();
    let targets = device.buffer_from(&targets).unwrap();
    let fitted = |optimiser| {
        let (model, training) = (
            mlp(&[], Activation::Identity).scalar(2).unwrap(),
            Training { optimiser, ..Training::default() },
        );
        let mut trainer = Trainer::new(&device, model, rows, training, Key::new(0)).unwrap();
        device.upload(&input, trainer.network.input.span_mut());
        for update in 1..=400 {
            let rate = 0.1 * Schedule::Cosine.factor(f64::from(update) / 400.0);
            trainer.train(rows, Loss::Squared { targets: targets.span(), scale: 1.0 / rows as f32 }, rate);
            if update % 20 == 0 {
                trainer.end_epoch().unwrap();
            }
        }
        device.to_vec(trainer.result()).unwrap()
    };
    assert_close(&fitted(Optimiser::Soap), &[3.0, -2.0, 0.5], 1e-2, "the weights and the bias");
    assert!((fitted(Optimiser::Adam)[0] - 3.0).abs() > 1.0);
}
