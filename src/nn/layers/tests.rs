use crate::base::testing::{allocations, assert_close, on_threads, widen};
use crate::data::testing::{Folder, assert_refused};
use crate::device::random::Key;
use crate::device::{Activation, Device, ImageShape, Loss, Span, cpu, cuda};
use crate::nn::{Architecture, Builder, Evaluator, Filter, Model, Node, Trainer, Training, Wanted};
use std::sync::Arc;

fn convolutional([height, width, channels]: [usize; 3], widths: &[usize]) -> Architecture {
    let image = ImageShape::new(height, width, channels);
    Architecture::Convolutional { image, widths: widths.to_vec(), activation: Activation::Relu }
}

fn network(
    [height, width, channels]: [usize; 3],
    describe: fn(&mut Builder, Node) -> Node,
) -> Arc<dyn Model> {
    let (mut net, input) = Builder::new(ImageShape::new(height, width, channels));
    let output = describe(&mut net, input);
    Arc::new(net.finish(output))
}

/// The twins of the cases in tests/pytorch/layers.py.
fn cases() -> Vec<(&'static str, Arc<dyn Model>)> {
    let oblong = |net: &mut Builder, x| {
        let across = net.convolve("", x, Filter::new(7, [1, 7]));
        net.convolve("", across, Filter::new(24, [5, 1]))
    };
    let transposed = |net: &mut Builder, x: Node| {
        net.convolve_transposed("", x, Filter::square(6, 3).then(Activation::Silu), x.shape)
    };
    let doubling = |net: &mut Builder, x| {
        net.convolve_transposed("", x, Filter::square(18, 4).strided(2), ImageShape::new(6, 8, 18))
    };
    let norm = |net: &mut Builder, x| {
        let values = net.convolve("", x, Filter::square(12, 3));
        net.group_norm("", values, 4, 1e-5, Activation::Silu)
    };
    let upsample = |net: &mut Builder, x| {
        let larger = net.upsample(x, [2, 3]);
        net.convolve("", larger, Filter::square(5, 3))
    };
    let attention = |net: &mut Builder, x| {
        let [queries, keys, values] = [(); 3].map(|()| net.convolve("", x, Filter::square(5, 1)));
        let attended = net.attend(queries, keys, values);
        net.sum(x, attended)
    };
    let draw = |net: &mut Builder, x| {
        let (moments, noise) = (net.channels(x, 0, 4), net.channels(x, 4, 2));
        let [draws, divergences] = net.draw(moments, noise);
        let both = net.join(draws, divergences);
        net.convolve("", both, Filter::square(4, 1))
    };
    vec![
        (
            "plain",
            network([5, 4, 3], |net, x| net.convolve("", x, Filter::square(17, 3).then(Activation::Relu))),
        ),
        ("strided", network([7, 6, 8], |net, x| net.convolve("", x, Filter::square(5, 3).strided(2)))),
        ("oblong", network([4, 9, 2], oblong)),
        ("wide", network([2, 2, 530], |net, x| net.convolve("", x, Filter::new(295, [1, 3])))),
        ("many", network([4, 4, 2], |net, x| net.convolve("", x, Filter::square(3, 3)))),
        ("transposed", network([3, 4, 9], transposed)),
        ("doubling", network([3, 4, 7], doubling)),
        ("norm", network([9, 7, 3], norm)),
        ("upsample", network([3, 2, 5], upsample)),
        ("attention", network([3, 4, 5], attention)),
        ("draw", network([3, 2, 6], draw)),
        ("velocity", convolutional([6, 6, 3], &[4, 6, 8, 7, 16]).velocity(108).unwrap()),
        ("odd_velocity", convolutional([5, 5, 3], &[4, 6, 8, 7, 16]).velocity(75).unwrap()),
        ("classifier", convolutional([4, 4, 3], &[32, 16, 24, 8, 256]).scalar(48).unwrap()),
    ]
}

fn compare(device: &Device, name: &str, model: Arc<dyn Model>, folder: &Folder) {
    let truth = |part: &str| folder.tensor("layers.safetensors", &format!("{name}.{part}")).values;
    assert_eq!([model.flops() as f32], *truth("flops"), "{name}: flops");
    let (rows, weights) =
        (truth("input").len() / model.inputs(), device.buffer_from(&truth("weights")).unwrap());
    let mut network = Evaluator::new(device, model, rows, true).unwrap();
    let check = |span: Span, part: &str| {
        let what = format!("{name}.{part} on {}", device.name());
        assert_close(&device.to_vec(span).unwrap(), &widen(&truth(part)), 2e-5, &what);
    };
    device.upload(&truth("input"), network.input.span_mut());
    device.upload(&truth("seed"), network.output_gradient.span_mut());
    for for_backward in [false, true] {
        network.forward(weights.span(), rows, for_backward);
        check(network.output.span(), "output");
    }
    for wanted in [Wanted::Weights, Wanted::Input, Wanted::Both] {
        network.backward(weights.span(), rows, wanted);
        if wanted != Wanted::Input {
            check(network.weight_gradient(), "by_weights");
        }
        if wanted != Wanted::Weights {
            check(network.input_gradient.span(), "by_input");
        }
    }
}

#[test]
fn outputs_gradients_and_flops_match_pytorch() {
    let folder = Folder::new().python(include_str!("../../../tests/pytorch/layers.py"));
    for device in [cpu::open(), cuda::tests::open()] {
        for (name, model) in cases() {
            compare(&device, name, model, &folder);
        }
    }
}

/// Returns the losses of the updates, the weights, and the allocations after the first update.
fn train(model: Arc<dyn Model>, rows: usize, updates: usize, rate: f64) -> (Vec<f64>, Vec<f32>, usize) {
    let device = cpu::open();
    let (inputs, outputs) = (rows * model.inputs(), rows * model.outputs());
    let mut trainer = Trainer::new(&device, model, rows, Training::default(), Key::new(0)).unwrap();
    device.upload(&Key::new(1).normal_vector(inputs), trainer.network.input.span_mut());
    let targets = device.buffer_from(&Key::new(2).normal_vector(outputs)).unwrap();
    let (mut losses, mut before) = (Vec::with_capacity(updates), 0);
    for update in 0..updates {
        trainer.train(rows, Loss::Squared { targets: targets.span(), scale: 1.0 / outputs as f32 }, rate);
        losses.push(trainer.mean_loss().unwrap());
        trainer.end_epoch().unwrap();
        before = if update == 0 { allocations() } else { before };
    }
    let allocated = allocations() - before;
    (losses, device.to_vec(trainer.result()).unwrap(), allocated)
}

#[test]
fn the_papers_networks_have_its_sizes_and_train() {
    let velocity = convolutional([8, 8, 12], &[64, 256, 512, 512, 1024]).velocity(768).unwrap();
    let classifier = convolutional([8, 8, 12], &[256, 512, 512, 1024, 1024]).scalar(768).unwrap();
    for (model, millions) in [(velocity, "17.8"), (classifier, "43.9")] {
        assert_eq!(format!("{:.1}", model.weight_count() as f64 / 1e6), millions);
        let (losses, ..) = train(model, 4, 2, 1e-6);
        assert!(losses[1] < losses[0], "{losses:?}");
    }
}

#[test]
fn training_gives_the_same_bits_on_any_threads_and_does_not_allocate() {
    let architecture = convolutional([5, 5, 2], &[8, 8, 16, 16]);
    for model in [architecture.velocity(50).unwrap(), architecture.scalar(50).unwrap()] {
        let [one, three] = [1, 3].map(|threads| on_threads(threads, || train(model.clone(), 100, 3, 1e-3)));
        assert_eq!((one.1, one.2), (three.1, 0));
    }
}

#[test]
fn sizes_that_do_not_fit_are_refused() {
    assert_refused(convolutional([8, 8, 12], &[8]).velocity(700), &["8 × 8 × 12", "768", "700"]);
    assert_refused(convolutional([8, 8, 12], &[8]).scalar(769), &["768", "769"]);
    assert_refused(convolutional([8, 8, 12], &[8, 0]).scalar(768), &["widths [8, 0]"]);
    assert_refused(convolutional([8, 8, 12], &[]).velocity(768), &["widths []"]);
    assert_refused(convolutional([usize::MAX, 8, 0], &[8]).velocity(0), &["each side"]);
}
