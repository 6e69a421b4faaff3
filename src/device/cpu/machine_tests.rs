//! The machine code against the interpreter, on random formulas.

use super::listing::{Mode, Work};
use super::machine::Machine;
use super::native::{Vectors, present};
use super::parts::PARTS;
use super::rows::{LANES, Rows, from_columns};
use crate::base::testing::{Dice, for_all};
use crate::device::Write;
use crate::formula::{Binary, Graph, Id, Source, Summand, Tape, Unary};
use std::sync::atomic::{AtomicUsize, Ordering};

const INPUTS: usize = 5;
const EDGES: [f32; 17] = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    0.5,
    1.5,
    88.5,
    -125.5,
    -125.4,
    127.9,
    128.0,
    -1e-40,
    3e38,
    7e6,
    f32::INFINITY,
    f32::NEG_INFINITY,
    f32::NAN,
];

/// Each node takes any earlier ones, so a long formula holds more values than there are registers.
fn formula(dice: &mut Dice) -> Tape {
    let mut graph = Graph::default();
    let mut nodes: Vec<Id> =
        [Source::X, Source::Y, Source::Shared].map(|source| graph.inputs(source, INPUTS)).concat();
    nodes.extend([0.0, 1.0, -2.5, 1e-3].map(|constant| graph.constant(constant)));
    // With arithmetic alone, few values become NaN, which would hide a wrong register.
    let (is_arithmetic, length) = (dice.one_in(3), dice.pick(&[2, 10, 40, 400]));
    for _ in 0..length {
        let [a, b, c] = [(); 3].map(|()| dice.pick(&nodes));
        nodes.push(match dice.within(0..if is_arithmetic { 3 } else { 7 }) {
            0 => graph.binary(dice.pick(&[Binary::Add, Binary::Subtract, Binary::Multiply]), a, b),
            1 | 2 => {
                let product = graph.multiply(a, b);
                let (first, second) = if dice.one_in(2) { (product, c) } else { (c, product) };
                let sum = graph.binary(dice.pick(&[Binary::Add, Binary::Subtract]), first, second);
                graph.unary(dice.pick(&[Unary::Tanh, Unary::Sin, Unary::Negate]), sum)
            }
            3 => graph.binary(dice.pick(Binary::ALL), a, b),
            4 => {
                let condition = graph.binary(dice.pick(&[Binary::Less, Binary::Equal, Binary::Min]), a, b);
                graph.select(condition, b, c)
            }
            _ => graph.unary(dice.pick(Unary::ALL), a),
        });
    }
    Tape::new(&graph, &dice.list(1..length + 2, |dice| dice.pick(&nodes)))
}

/// Values of known sign let the code generator leave clamps out. Large factors make the clamps that stay matter.
fn formula_with_clamps(dice: &mut Dice) -> Tape {
    let mut graph = Graph::default();
    let inputs = [Source::X, Source::Y].map(|source| graph.inputs(source, INPUTS)).concat();
    let mut nodes = dice.list(2..6, |dice| {
        graph.unary(dice.pick(&[Unary::Square, Unary::Abs, Unary::Sqrt, Unary::Negate]), dice.pick(&inputs))
    });
    nodes.extend([-40.0, -1.0, 40.0].map(|constant| graph.constant(constant)));
    let mut outputs = Vec::new();
    for _ in 0..12 {
        let operations = [Binary::Add, Binary::Subtract, Binary::Multiply, Binary::Min, Binary::Max];
        let node = graph.binary(dice.pick(&operations), dice.pick(&nodes), dice.pick(&nodes));
        nodes.push(node);
        outputs.push(graph.unary(dice.pick(&[Unary::Exp, Unary::Exp2, Unary::Softplus, Unary::Tanh]), node));
    }
    Tape::new(&graph, &outputs)
}

fn values(dice: &mut Dice, count: usize) -> Vec<f32> {
    let rarity = dice.pick(&[2, 20, 100_000]);
    let draw =
        || if dice.one_in(rarity) { dice.pick(&EDGES) } else { dice.within(0..8001) as f32 / 1000.0 - 4.0 };
    std::iter::repeat_with(draw).take(count).collect()
}

/// The outputs of the lanes that matter, and then the mirror. All NaN count as the same.
fn bits(machine: &Machine, lanes: usize, [columns, others, shared]: [&[f32]; 3]) -> Vec<u32> {
    let (listing, others) = (&machine.listing, Rows { values: others, width: INPUTS });
    let mut outputs = vec![[0.25; LANES]; listing.outputs];
    let mut mirror = vec![[-0.5; PARTS]; others.count() * listing.outputs];
    let work =
        Work { columns: columns.as_chunks().0, lanes, others, outputs: &mut outputs, mirror: &mut mirror };
    machine.start(shared, |running| running.run(work));
    let all = outputs.iter().flat_map(|output| &output[..lanes]).chain(mirror.as_flattened());
    all.map(|value| if value.is_nan() { u32::MAX } else { value.to_bits() }).collect()
}

#[test]
#[cfg_attr(not(target_arch = "x86_64"), ignore = "machine code is made only for x86-64")]
fn property_tests_machine_code_has_the_bits_of_the_interpreter() {
    assert!(present().contains(&Vectors::Avx2), "this test needs a processor with AVX2 and FMA");
    for_all(800, |dice| {
        let tape = if dice.one_in(4) { formula_with_clamps(dice) } else { formula(dice) };
        let mode = dice.pick(&[Mode::Points, Mode::Pairs, Mode::MirroredPairs]);
        let lanes = if mode == Mode::MirroredPairs { LANES } else { dice.within(1..LANES + 1) };
        let sizes = [2 * INPUTS * LANES, dice.within(1..11) * INPUTS, INPUTS];
        let inputs = sizes.map(|count| values(dice, count));
        let inputs = inputs.each_ref().map(Vec::as_slice);
        let truth = bits(&Machine::with_vectors(&tape, mode, None), lanes, inputs);
        for &vectors in present() {
            let machine = Machine::with_vectors(&tape, mode, Some(vectors));
            assert!(machine.function().is_some());
            assert!(bits(&machine, lanes, inputs) == truth, "{vectors:?} in {mode:?} differs on {tape:?}");
        }
    });
}

#[test]
fn property_tests_rows_become_columns_and_rows_again() {
    for_all(300, |dice| {
        let (width, count) = (dice.pick(&[1, 2, 3, 4, 5, 8, 9, 31]), dice.within(1..LANES + 1));
        let gaps = dice.pick(&[3, 12, 1000]);
        let wanted = Vec::from_iter((0..width).filter(|_| !dice.one_in(gaps)));
        let values = Vec::from_iter((0..count * width).map(|index| index as f32));
        let mut columns = vec![[f32::NAN; LANES]; wanted.len()];
        Rows { values: &values, width }.to_columns(&wanted, &mut columns);
        for (column, index) in columns.iter().zip(&wanted) {
            assert_eq!(*column, std::array::from_fn(|lane| (lane.min(count - 1) * width + index) as f32));
        }
        for (write, old) in [(Write::Replace, 0.0), (Write::Add, 0.5)] {
            let mut rows = vec![0.5; values.len()];
            from_columns(&columns, &wanted, write, width, &mut rows);
            let truth = (0..)
                .zip(&values)
                .map(|(at, value)| if wanted.contains(&(at % width)) { old + value } else { old });
            assert_eq!(rows, Vec::from_iter(truth));
        }
    });
}

#[test]
fn property_tests_a_summand_has_the_values_of_its_terms() {
    let compared = AtomicUsize::new(0);
    for_all(600, |dice| {
        let (terms, inputs) = (
            formula(dice),
            [(); 3].map(|()| [(); INPUTS].map(|()| dice.within(0..8001) as f64 / 997.0 - 4.0)),
        );
        let at = |tape: &Tape, factor: f64| {
            let [x, y, shared] = inputs.map(|row| row.map(|value| factor * value));
            tape.evaluate(&x, &y, &shared)
        };
        let Summand { tape, factors } = Summand::of(&terms);
        let found = at(&tape, 1.0).into_iter().zip(factors).map(|(core, factor)| core * factor);
        for ((found, truth), nearby) in found.zip(at(&terms, 1.0)).zip(at(&terms, 1.0 + 1e-12)) {
            // Where a formula magnifies rounding, any value is as good.
            if (nearby - truth).abs() < 1e-8 * truth.abs() && nearby != truth {
                assert!((found - truth).abs() <= 1e-6 * truth.abs(), "{found} is not {truth} in {terms:?}");
                compared.fetch_add(1, Ordering::Relaxed);
            }
        }
    });
    assert!(compared.into_inner() > 1000);
}
