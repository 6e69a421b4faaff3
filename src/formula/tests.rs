use super::*;
use crate::base::testing::{differences, widen};
use crate::device::random::{Key, below};

#[test]
fn fast_functions_are_within_a_few_units_in_the_last_place() {
    type Case = (&'static str, fn(f32) -> f32, fn(f64) -> f64, f64);
    let cases: [Case; 17] = [
        ("exp", fast::exp, f64::exp, 1e-37),
        ("ln", fast::ln, f64::ln, 0.0),
        ("sin", fast::sin, f64::sin, 1e-9),
        ("cos", fast::cos, f64::cos, 1e-9),
        ("tanh", fast::tanh, f64::tanh, 0.0),
        ("twice cosh", |x| 2.0 * fast::cosh(x), |x| 2.0 * x.cosh(), 0.0),
        ("expm1", fast::expm1, f64::exp_m1, 0.0),
        ("log1p", fast::log1p, f64::ln_1p, 0.0),
        ("log_cosh", fast::log_cosh, |x| Unary::LogCosh.exact(x), 1e-37),
        ("asin", fast::asin, f64::asin, 0.0),
        ("acos", fast::acos, f64::acos, 0.0),
        ("atan", |x| fast::atan2(x, 1.0), f64::atan, 0.0),
        ("erf", fast::erf, libm::erf, 0.0),
        ("remainder", |x| fast::remainder(x, -0.375), |x| x % -0.375, 0.0),
        ("sigmoid_slope", fast::sigmoid_slope, |x| Unary::SigmoidSlope.exact(x), 1e-37),
        ("sigmoid", fast::sigmoid, |x| Unary::Sigmoid.exact(x), 1e-37),
        ("softplus", fast::softplus, |x| Unary::Softplus.exact(x), 1e-37),
    ];
    for (name, fast, exact, floor) in cases {
        for scale in [1e-20, 1e-3, 0.3, 1.0, 20.0, 1e4] {
            for x in Key::new(0).normal_vector(4000).into_iter().map(|x| x * scale) {
                let (found, truth) = (f64::from(fast(x)), exact(f64::from(x)));
                let agree = (found - truth).abs() <= 5e-7 * truth.abs() + floor;
                let overflows = truth > 2e38 && found > 2e38;
                assert!(
                    agree || overflows || (truth.is_nan() && found.is_nan()),
                    "{name}({x}) is {found}, not {truth}"
                );
            }
        }
        assert!(fast(f32::NAN).is_nan(), "{name} hides NaN");
    }
    assert_eq!([fast::exp(f32::NEG_INFINITY), fast::exp(0.0), fast::ln(1.0)], [0.0, 1.0, 0.0]);
    assert_eq!([fast::ln(0.0), fast::ln(f32::INFINITY)], [f32::NEG_INFINITY, f32::INFINITY]);
    assert_eq!([fast::pow(0.0, 1.5), fast::pow(0.0, 0.0)], [0.0, 1.0]);
}

type Plain = std::rc::Rc<dyn Fn(&[f64]) -> f64>;

/// A random formula of three inputs, both as a graph and as plain closures that nothing simplifies.
fn random_formula(graph: &mut Graph, key: Key) -> (Id, Plain) {
    let input = |index: usize| -> Plain { std::rc::Rc::new(move |x| x[index]) };
    let mut pool: Vec<(Id, Plain)> =
        (0..3).map(|index| (graph.input(Source::X, index), input(index))).collect();
    pool.extend(
        [2.0, -0.5, 1.0]
            .map(|value| (graph.constant(value), std::rc::Rc::new(move |_: &[f64]| value) as Plain)),
    );
    for block in 0..14 {
        let words = key.words(block);
        let recent = |word| pool[pool.len() - 1 - below(word, pool.len().min(8))].clone();
        let ((a, f), (b, g), (c, h)) = (recent(words[0]), recent(words[1]), recent(words[2]));
        // Arguments are bent into each function's domain.
        let (square, one) = (graph.unary(Unary::Square, a), graph.constant(1.0));
        let positive = graph.add(square, one);
        let bounded = graph.unary(Unary::Tanh, b);
        use {Binary::*, Unary::*};
        let unary = [Negate, Square, Sin, Cos, Tanh, Sigmoid, Softplus, Abs];
        let binary = [Add, Subtract, Multiply, Min, Max];
        let made: (Id, Plain) = match below(words[3], 20) {
            choice @ 0..8 => {
                (graph.unary(unary[choice], a), std::rc::Rc::new(move |x| unary[choice].exact(f(x))))
            }
            choice @ 8..13 => {
                let operation = binary[choice - 8];
                (graph.binary(operation, a, b), std::rc::Rc::new(move |x| operation.exact(f(x), g(x))))
            }
            13 => (graph.unary(Sqrt, positive), std::rc::Rc::new(move |x| f(x).hypot(1.0))),
            14 => (graph.unary(Ln, positive), std::rc::Rc::new(move |x| f(x).powi(2).ln_1p())),
            15 => (graph.unary(Exp, bounded), std::rc::Rc::new(move |x| g(x).tanh().exp())),
            16 => (graph.divide(b, positive), std::rc::Rc::new(move |x| g(x) / (f(x).powi(2) + 1.0))),
            17 => (
                graph.binary(Power, positive, bounded),
                std::rc::Rc::new(move |x| (f(x).powi(2) + 1.0).powf(g(x).tanh())),
            ),
            18 => {
                let power = graph.constant(-3.0);
                (
                    graph.binary(Power, positive, power),
                    std::rc::Rc::new(move |x| (f(x).powi(2) + 1.0).powi(-3)),
                )
            }
            _ => {
                let threshold = graph.constant(0.123);
                let condition = graph.binary(Less, c, threshold);
                (
                    graph.select(condition, a, b),
                    std::rc::Rc::new(move |x| if h(x) < 0.123 { f(x) } else { g(x) }),
                )
            }
        };
        pool.push(made);
    }
    let (ids, plains): (Vec<Id>, Vec<Plain>) = pool.into_iter().skip(10).unzip();
    (graph.sum(&ids), std::rc::Rc::new(move |x| plains.iter().map(|plain| plain(x)).sum()))
}

#[test]
fn derivatives_of_random_formulas_match_finite_differences() {
    for seed in 0..500 {
        let mut graph = Graph::default();
        let (root, plain) = random_formula(&mut graph, Key::new(seed));
        let (one, x) = (graph.constant(1.0), graph.inputs(Source::X, 3));
        let gradient = graph.gradient(&[(one, root)], &x);
        let point = widen(&Key::new(seed).at(1).normal_vector(3));
        let found = Tape::new(&graph, &[vec![root], gradient].concat()).evaluate(&point, &[], &[]);
        let truth = [vec![plain(&point)], differences(&point, 1e-6, |x| plain(x))].concat();
        for (found, expected) in found.iter().zip(&truth) {
            let scale = 1.0 + expected.abs() + truth[0].abs();
            assert!((found - expected).abs() < 1e-6 * scale, "seed {seed}: {found}, not {expected}");
        }
    }
}

#[test]
fn a_branch_not_taken_does_not_spoil_the_gradient() {
    let mut graph = Graph::default();
    let (x, zero, one) = (graph.input(Source::X, 0), graph.constant(0.0), graph.constant(1.0));
    let (positive, logarithm) = (graph.binary(Binary::Less, zero, x), graph.unary(Unary::Ln, x));
    let entropy = graph.multiply(x, logarithm);
    let cost = graph.select(positive, entropy, x);
    let gradient = graph.gradient(&[(one, cost)], &[x]);
    let tape = Tape::new(&graph, &gradient);
    assert_eq!([-2.0, 0.0, 1.0].map(|x| tape.evaluate(&[x], &[], &[])[0]), [1.0; 3]);
}

#[test]
fn rewriting_keeps_the_values_and_gradients_of_random_formulas_of_exponentials() {
    use {Binary::*, Unary::*};
    let mut compared = 0;
    for seed in 0..4000 {
        let mut graph = Graph::default();
        let (one, x) = (graph.constant(1.0), graph.inputs(Source::X, 2));
        let mut pool =
            vec![one, graph.constant(2.5), x[0], x[1], graph.unary(Exp, x[0]), graph.unary(Exp, x[1])];
        for block in 0..7 {
            let words = Key::new(seed).words(block);
            let (a, b) = (pool[pool.len() - 1 - below(words[0], 2)], pool[below(words[1], pool.len())]);
            let (a, b) = if words[2] < u32::MAX / 2 { (a, b) } else { (b, a) };
            let unary = [Exp, Ln, Ln, Sqrt, Square, Sigmoid, Softplus, Tanh, Cosh, Sinh, Expm1, Log1p, Abs];
            let binary = [Add, Add, Add, Subtract, Subtract, Multiply, Multiply, Divide, Divide, Power, Max];
            pool.push(match below(words[3], unary.len() + 2 * binary.len()).checked_sub(unary.len()) {
                Some(choice) => graph.binary(binary[choice / 2], a, b),
                None => graph.unary(unary[below(words[2].rotate_left(8), unary.len())], a),
            });
        }
        let written = pool[pool.len() - 1];
        let point = widen(&Key::new(seed).at(1).normal_vector(2));
        // Plain f64 is the truth only while nothing in the formula is extreme.
        let parts = Tape::new(&graph, &pool).evaluate(&point, &[], &[]);
        if !parts.iter().all(|part| (1e-4..1e4).contains(&part.abs())) {
            continue;
        }
        let [truth, found] = [written, digits::keep_digits(&mut graph, &[written], None)[0]].map(|root| {
            let outputs = [vec![root], graph.gradient(&[(one, root)], &x)].concat();
            Tape::new(&graph, &outputs).evaluate(&point, &[], &[])
        });
        for (found, truth) in found.iter().zip(&truth).filter(|(_, truth)| truth.is_finite()) {
            assert!((found - truth).abs() < 1e-7 * (1.0 + truth.abs()), "seed {seed}: {found}, not {truth}");
        }
        compared += 1;
    }
    assert!(compared > 1000, "only {compared} formulas were compared");
}

#[test]
fn a_log_sum_exp_of_huge_terms_has_their_shares_as_its_gradient() {
    let mut graph = Graph::default();
    let (one, x) = (graph.constant(1.0), graph.inputs(Source::X, 3));
    let sum = graph.log_sum_exp(&x);
    let outputs = [vec![sum], graph.gradient(&[(one, sum)], &x)].concat();
    for level in [-5000.0, 5000.0] {
        let found = Tape::new(&graph, &outputs).evaluate(&[level, level, f64::NEG_INFINITY], &[], &[]);
        assert_eq!(found, [level + std::f64::consts::LN_2, 0.5, 0.5, 0.0]);
    }
}
