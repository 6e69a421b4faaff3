use super::{from_json, parse, to_json};
use crate::base::testing::{Dice, for_all};
use rhai::Dynamic;
use serde_json::{Value as Json, json};

const WORDS: [&str; 19] = [
    "[", "]", ",", " ", "\"", "\\", "{}", "{},", "null", "true", "-", ".", "e", "1", "nan", "inf", "1e999",
    "é", "a",
];

/// A value of one of four kinds, inside `depth` arrays.
fn any_value(dice: &mut Dice, kind: usize, depth: usize) -> Json {
    match (depth, kind) {
        (1.., _) => dice.list(1..4, |dice| any_value(dice, kind, depth - 1)).into(),
        (_, 0) => dice.one_in(2).into(),
        (_, 1) => (dice.bits() as i64 >> dice.within(0..64)).into(),
        (_, 2) => ((dice.within(0..20_000) as f64 - 1e4) / dice.pick(&[1.0, 1e3, 1e9])).into(),
        _ => dice.text(4, &WORDS).into(),
    }
}

#[test]
fn typed_values_read_back() {
    for_all(3000, |dice| {
        let (kind, depth) = (dice.within(0..4), dice.within(0..3));
        let (value, default) = (any_value(dice, kind, depth), any_value(dice, kind, depth));
        let text = match &value {
            Json::String(text) => text.clone(),
            Json::Array(items) if depth == 1 && dice.one_in(2) => {
                Vec::from_iter(items.iter().map(Json::to_string)).join(dice.pick(&[",", " , "]))
            }
            _ if dice.one_in(2) => format!(" {value:#} "),
            _ => value.to_string(),
        };
        dice.note(&text);
        assert_eq!(parse(&text, &default), Some(value));
    });
}

fn arrives(recorded: &Json, given: &Dynamic) -> bool {
    match (recorded, given.as_array_ref()) {
        (Json::Array(items), Ok(others)) => {
            items.len() == others.len() && items.iter().zip(others.iter()).all(|(a, b)| arrives(a, b))
        }
        (Json::Number(number), _) if number.is_i64() => number.as_i64() == given.as_int().ok(),
        (Json::Number(number), _) => number.as_f64() == given.as_float().ok(),
        _ => to_json(given).as_ref() == Ok(recorded),
    }
}

#[test]
fn any_text_is_refused_or_reaches_the_script_as_it_is_recorded() {
    for_all(5000, |dice| {
        let (kind, depth) = (dice.within(0..4), dice.within(0..3));
        let typed = any_value(dice, kind, depth);
        let text = dice.mutate_text(&typed.to_string(), &WORDS);
        let default = dice.pick(&[Json::Null, json!([]), typed.clone(), typed]);
        if let Some(value) = parse(&text, &default) {
            assert!(default.is_null() || std::mem::discriminant(&value) == std::mem::discriminant(&default));
            assert!(arrives(&value, &from_json(&value)), "{value}");
        }
    });
}

#[test]
fn long_integers_blank_lists_and_maps() {
    assert_eq!(parse("9007199254740993", &json!(1)), Some(json!(9_007_199_254_740_993i64)));
    assert_eq!(parse("1e3", &json!(1)), Some(json!(1000)));
    assert_eq!(parse("[ ]", &Json::Null), Some(json!([])));
    assert_eq!(parse("[1, 2, ]", &json!([])), Some(json!([1, 2])));
    assert_eq!(parse("[[1], {\"a\": 2}]", &json!([[1]])), None);
}
