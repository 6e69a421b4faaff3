use super::tree::{Costs, Tree};
use super::{Kernel, Lift};
use crate::base::testing::assert_close;
use crate::device::random::Key;
use crate::device::{Device, cpu, cuda};
use crate::formula::{Binary, Graph, Pairing, Source, Tape};

/// 1 / (s + r) of the squared distance r, where s is a shared input. As a slope it multiplies x − y.
fn kernel(dimension: usize) -> Kernel {
    let mut graph = Graph::default();
    let (squared, softening) = (graph.input(Source::X, 0), graph.input(Source::Shared, 0));
    let (sum, one) = (graph.binary(Binary::Add, squared, softening), graph.constant(1.0));
    let value = graph.binary(Binary::Divide, one, sum);
    Kernel {
        pairing: Pairing::Distance,
        features: dimension,
        tape: Tape::new(&graph, &[value, value]),
        lifts: [Lift::none(dimension), Lift::none(dimension)],
        is_relative: false,
    }
}

fn by_tree(
    device: &Device,
    dimension: usize,
    [points, population]: [&[f32]; 2],
    budget: f64,
) -> Option<Vec<f32>> {
    let kernel = kernel(dimension);
    let tree = Tree::new(device, &kernel, Costs::of(device, &kernel).unwrap(), 1e-4).unwrap();
    tree.means(Some(points), population, &[0.1], budget).unwrap()
}

#[test]
fn both_devices_agree_with_a_plain_loop() {
    for dimension in [1, 2] {
        let [points, population] =
            [(1, 600), (2, 900)].map(|(seed, rows)| Key::new(seed).normal_vector(rows * dimension));
        let mut truth = vec![0.0; 600 * (dimension + 1)];
        for (x, sums) in points.chunks(dimension).zip(truth.chunks_mut(dimension + 1)) {
            for y in population.chunks(dimension) {
                let gaps = Vec::from_iter(x.iter().zip(y).map(|(x, y)| f64::from(x - y)));
                let value = 1.0 / (0.1 + gaps.iter().map(|gap| gap * gap).sum::<f64>()) / 900.0;
                sums.iter_mut()
                    .zip(gaps.iter().chain(&[1.0]))
                    .for_each(|(sum, factor)| *sum += factor * value);
            }
        }
        for device in [cpu::open(), cuda::tests::open()] {
            let found = by_tree(&device, dimension, [&points, &population], 1e9).unwrap();
            assert_close(&found, &truth, 3e-4, &format!("{} in {dimension} dimensions", device.name()));
        }
    }
}

#[test]
fn it_steps_aside_past_its_budget_and_for_a_point_that_is_not_finite() {
    let mut points = Key::new(1).normal_vector(4000);
    assert!(by_tree(&cpu::open(), 2, [&points; 2], 1e9).is_some());
    assert!(by_tree(&cpu::open(), 2, [&points; 2], 1e4).is_none());
    points[7] = f32::NAN;
    assert!(by_tree(&cpu::open(), 2, [&points; 2], 1e9).is_none());
}
