use super::{load, save};
use crate::base::Array;
use crate::base::square::Pattern;
use crate::base::testing::{Dice, for_all};
use crate::data::testing::Folder;
use crate::device::random::Key;
use crate::device::{Activation, cpu};
use crate::feedback::{Crowd, Feedback, Timeline};
use crate::formula::{Average, Expression, Source, Unary};
use crate::game::{Domain, Habitat, Limit, Motion, Statement};
use crate::nn::Architecture;
use crate::store::model::property_tests::{WORDS, with_entry};

/// dX = (sin x + u + another population's mean control) dt + ½ dW, at the effort Σ exp(u) + |u|².
fn any_policy(dice: &mut Dice) -> Feedback {
    let dimension = dice.within(1..4);
    let mut expression = Expression::new(dimension, dimension);
    let bounds = vec![[Some(-1.0), Some(2.0)]; dimension];
    let domain = dice.pick(&[Domain::Space, Domain::Walls(bounds.clone()), Domain::Torus(bounds)]);
    let habitat = Habitat { name: "other".into(), dimension: 9, controls: 2, domain: Domain::Space };
    let item = expression.layout.input(&mut expression.graph, Some(0), 10);
    let mean = expression.average(Average { depth: 0, item, whose: Some(0) });
    let graph = &mut expression.graph;
    let row = graph.inputs(Source::X, 2 * dimension);
    let (mut drift, mut effort) = (Vec::new(), graph.dot(&row[dimension..], &row[dimension..]));
    for (&x, &u) in row.iter().zip(&row[dimension..]) {
        let (wave, growth) = (graph.unary(Unary::Sin, x), graph.unary(Unary::Exp, u));
        drift.push(graph.sum(&[wave, u, mean]));
        effort = graph.add(effort, growth);
    }
    let noise = vec![graph.constant(0.5); dimension];
    let limit = dice.pick(&[Limit::None, Limit::Length(2.0), Limit::Bounds(vec![[-1.0, 0.5]; dimension])]);
    let statement = Statement {
        expression,
        drift,
        noise,
        effort,
        limit,
        horizon: dice.pick(&[1.0, 2.5]),
        discount: 0.25,
        domain: domain.clone(),
        others: vec![habitat.clone()],
        is_social: false,
        has_sharp_densities: dice.pick(&[false, true]),
    };
    let architecture =
        Architecture::Mlp { hidden: dice.list(0..3, |dice| dice.within(1..4)), activation: Activation::Silu };
    let pattern = [Pattern::Full, Pattern::Diagonal][dice.within(0..2)];
    let mut small = |count| Vec::from_iter((0..count).map(|_| dice.within(1..100) as f32 / 128.0));
    let mut timeline = Timeline::idle(&[0.0, 0.5, 0.75, 1.0], dimension, pattern);
    timeline.pieces.iter_mut().for_each(|piece| piece.slopes = small(piece.slopes.len()));
    Feedback {
        motion: Motion::new(statement, Vec::new()).unwrap().into(),
        weights: small(architecture.costate(dimension, domain.circles().count()).unwrap().weight_count()),
        gains: small(dimension),
        others: vec![
            Crowd { habitat, times: timeline.times.clone(), rows: Array::new([4, 2, 11], small(88)) }.into(),
        ],
        timeline,
        architecture,
        population: None,
        steps: None,
        columns: Vec::new(),
    }
}

fn ends(policy: &Feedback) -> crate::base::Result<Vec<f32>> {
    let dimension = policy.motion.dimension();
    let start = Array::new([1, dimension], vec![0.3; dimension]);
    policy.carry(&cpu::open(), &start, [0.0, 1.0], Key::new(1)).map(|ends| ends.values)
}

#[test]
fn a_saved_policy_moves_players_as_before() {
    let folder = Folder::new();
    let path = folder.join("policy");
    for_all(20, |dice| {
        let policy = any_policy(dice);
        save(&path, &policy).unwrap();
        let (found, wanted) = (ends(&load(&path).unwrap()).unwrap(), ends(&policy).unwrap());
        assert!(found.iter().zip(&wanted).all(|(a, b)| (a - b).abs() < 1e-3), "{found:?}, {wanted:?}");
    });
}

#[test]
fn any_file_gives_a_policy_that_runs_or_a_refusal() {
    const ENTRIES: [&str; 12] = [
        "architecture",
        "dimension",
        "controls",
        "horizon",
        "discount",
        "control_limit",
        "domain",
        "populations",
        "times",
        "formulas",
        "formulas",
        "formulas",
    ];
    let folder = Folder::new();
    let path = folder.join("policy");
    for_all(60, |dice| {
        save(&path, &any_policy(dice)).unwrap();
        let whole = std::fs::read(&path).unwrap();
        for _ in 0..20 {
            let file = match dice.one_in(4) {
                true => dice.mutate(whole.clone(), &WORDS),
                false => with_entry(&whole, dice.pick(&ENTRIES), |text| dice.mutate_text(text, &WORDS)),
            };
            dice.write(&path, file);
            let Some(policy) = dice.value_or_refusal(load(&path), "policy") else { continue };
            assert!(ends(&policy).unwrap_or_default().iter().all(|end| end.is_finite()));
        }
    });
}
