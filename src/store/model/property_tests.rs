use super::{load, save};
use crate::base::Array;
use crate::base::testing::{Dice, for_all};
use crate::data::testing::{Folder, assert_refused};
use crate::device::{Activation, ImageShape, cpu};
use crate::flow::{Frame, Integrator, VelocityField};
use crate::nn::Architecture;
use serde_json::{Value, json};

pub const WORDS: [&str; 10] = ["[", "]", ",", "0,", "-", "e300", "null", "\"", "{", "}"];

fn any_field(dice: &mut Dice) -> VelocityField {
    let activation = dice.pick(&[Activation::Relu, Activation::Silu, Activation::Tanh]);
    let (dimension, widths) = (dice.within(1..4), dice.list(0..3, |dice| dice.within(1..4)));
    let architecture = match widths.is_empty() || !dice.one_in(4) {
        true => Architecture::Mlp { hidden: widths, activation },
        false => Architecture::Convolutional { image: ImageShape::new(1, dimension, 1), widths, activation },
    };
    let weights = dice.floats(architecture.velocity(dimension).unwrap().weight_count());
    let shape = [dice.within(2..5), dimension];
    let means = Array::new(shape, dice.floats(shape[0] * dimension));
    // serde_json reads back exactly only the decimals that are short.
    let mut positive = || dice.within(1..1000) as f32 / 64.0;
    let scales = Array::new(shape, means.values.iter().map(|_| positive()).collect());
    let frame = Frame {
        means,
        scales,
        pace: positive().into(),
        gain: positive().into(),
        clock: [positive(), -2.0],
        axes: dice.one_in(3).then(|| {
            Array::new(
                [dimension; 2],
                (0..dimension * dimension).map(|at| f32::from(at % (dimension + 1) == 0)).collect(),
            )
        }),
    };
    let distribution =
        json!({"kind": "diagonal", "mean": vec![0.5; dimension], "variances": vec![2.0; dimension]});
    let reference = json!({"time": dice.within(0..2), "distribution": distribution});
    VelocityField {
        architecture,
        weights,
        frame,
        integrator: dice.pick(&[Integrator::Euler, Integrator::Rk4]),
        steps: dice.within(1..4),
        reference: serde_json::from_value(dice.pick(&[Value::Null, reference])).unwrap(),
        columns: [Vec::new(), (0..dimension).map(|column| format!("x \"{column}\"")).collect()],
        horizon: dice.pick(&[1.0, 2.5]),
    }
}

/// A saved file with one value of its metadata rewritten.
pub fn with_entry(file: &[u8], name: &str, rewrite: impl FnOnce(&str) -> String) -> Vec<u8> {
    let (header, data) = file[8..].split_at(u64::from_le_bytes(*file.first_chunk().unwrap()) as usize);
    let mut header: Value = serde_json::from_slice(header).unwrap();
    let entry = &mut header["__metadata__"][name];
    *entry = rewrite(entry.as_str().unwrap()).into();
    let header = header.to_string();
    [&(header.len() as u64).to_le_bytes(), header.as_bytes(), data].concat()
}

#[test]
fn saved_fields_read_back() {
    let folder = Folder::new();
    let path = folder.join("field");
    for_all(50, |dice| {
        let field = any_field(dice);
        save(&path, &field).unwrap();
        let VelocityField { architecture, weights, frame, integrator, steps, reference, columns, horizon } =
            load(&path).unwrap();
        assert_eq!((architecture, weights, frame), (field.architecture, field.weights, field.frame));
        assert_eq!((columns, horizon), (field.columns, field.horizon));
        assert_eq!((integrator, steps, reference), (field.integrator, field.steps, field.reference));
    });
}

#[test]
fn any_file_gives_a_field_that_runs_or_a_refusal() {
    const ENTRIES: [&str; 8] =
        ["architecture", "architecture", "dimension", "steps", "pace", "gain", "clock", "reference"];
    let (folder, device) = (Folder::new(), cpu::open());
    let path = folder.join("field");
    for_all(100, |dice| {
        save(&path, &any_field(dice)).unwrap();
        let whole = std::fs::read(&path).unwrap();
        // Saving waits for the disk, so each file serves several times.
        for _ in 0..10 {
            let file = match dice.one_in(3) {
                true => dice.mutate(whole.clone(), &WORDS),
                false => with_entry(&whole, dice.pick(&ENTRIES), |text| dice.mutate_text(text, &WORDS)),
            };
            dice.write(&path, file);
            let Some(mut field) = dice.value_or_refusal(load(&path), "field") else { continue };
            let Frame { pace, scales, .. } = &field.frame;
            assert!(*pace > 0.0 && scales.values.iter().all(|scale| *scale > 0.0));
            assert!(field.steps <= 1 << 20);
            assert!(field.reference.as_ref().is_none_or(|known| (0.0..=1.0).contains(&known.time)));
            field.steps = 1;
            let point = Array::new([1, field.frame.dimension()], field.frame.means.row(0).to_vec());
            if let Err(error) = field.carry(&device, &point, 0.0, 1.0) {
                assert!(error.to_string().contains("overflowed"), "{error}");
            }
        }
    });
}

#[test]
fn settings_that_no_run_writes_are_refused() {
    let folder = Folder::new();
    let path = folder.join("field");
    let mut field = VelocityField {
        architecture: Architecture::Mlp { hidden: vec![1, 1], activation: Activation::Silu },
        weights: vec![0.5; 7],
        frame: Frame::identity(1),
        integrator: Integrator::Euler,
        steps: 1,
        reference: None,
        columns: Default::default(),
        horizon: 1.0,
    };
    save(&path, &field).unwrap();
    let whole = std::fs::read(&path).unwrap();
    let hidden = |widths: &[u64]| json!({"kind": "mlp", "activation": "silu", "hidden": widths});
    let late = json!({"time": 1e9, "distribution": {"kind": "uniform", "low": [0], "high": [1]}});
    for (name, value, phrase) in [
        ("steps", json!(0), "`steps`"),
        ("steps", json!(1u64 << 40), "`steps`"),
        ("pace", json!(0), "`pace`"),
        ("pace", json!(-1), "`pace`"),
        ("reference", late, "`reference`"),
        ("architecture", hidden(&[u64::MAX, 1]), "`architecture`"),
        ("architecture", hidden(&[1]), "no place for"),
    ] {
        std::fs::write(&path, with_entry(&whole, name, |_| value.to_string())).unwrap();
        assert_refused(load(&path), &[&folder.path("field"), phrase, "copy it again"]);
    }
    field.frame.scales.values[1] = 0.0;
    save(&path, &field).unwrap();
    assert_refused(load(&path), &["`frame.scales`"]);
}
