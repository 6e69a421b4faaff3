use super::{MOST_RUNS, Sweep, grid, parse_seeds, split_values};
use crate::base::testing::{Dice, for_all};
use crate::data::testing::Folder;
use std::collections::HashMap;
use std::path::Path;

const WORDS: [&str; 14] = [",", "[", "]", "\\", "=", " ", "/", "..", "a", "A", "1", "_", "é", "~"];

#[test]
fn lists_of_values_read_back() {
    for_all(1000, |dice| {
        let (typed, values): (Vec<_>, Vec<_>) = std::iter::repeat_with(|| {
            let text = dice.text(4, &["a", "1", " ", ",", "é", "="]);
            let bracketed = format!("[{text},[{text}]]");
            dice.pick(&[(text.replace(',', "\\,"), text), (bracketed.clone(), bracketed)])
        })
        .take(3)
        .unzip();
        assert_eq!(split_values(&typed.join(",")), values);
    });
}

#[test]
fn any_lists_give_each_combination_a_folder_of_its_own_or_a_refusal() {
    for_all(1000, |dice| {
        let axes = dice.list(0..3, |dice| {
            (
                dice.pick(&["a", "b", "A"]).to_string(),
                dice.text(8, &WORDS) + "x".repeat(dice.pick(&[1, 130])).as_str(),
            )
        });
        dice.note(format!("{axes:?}"));
        let outcome = grid(Path::new("s"), &axes, &Vec::new(), &[0, u64::MAX]);
        let mut owners = HashMap::new();
        for point in dice.value_or_refusal(outcome, "--vary").into_iter().flatten() {
            assert!(
                point.folder.len() < 256 && !point.folder.contains('/') && point.folder.contains("seed=")
            );
            let owner = (point.varied, point.seed);
            assert_eq!(*owners.entry(point.folder.to_lowercase()).or_insert(owner.clone()), owner);
        }
    });
}

fn any_seeds(dice: &mut Dice) -> (String, Vec<u64>) {
    let items = dice.list(1..5, |dice| {
        let (first, count) = (dice.bits() >> dice.within(1..64), dice.within(1..4) as u64);
        dice.pick(&[
            (first.to_string(), first..first + 1),
            (format!("{first}..{}", first + count), first..first + count),
        ])
    });
    let (typed, ranges): (Vec<_>, Vec<_>) = items.into_iter().unzip();
    (typed.join(dice.pick(&[",", ", "])), ranges.into_iter().flatten().collect())
}

#[test]
fn seeds_read_back_and_any_list_gives_a_bounded_number() {
    for_all(1000, |dice| {
        let (typed, seeds) = any_seeds(dice);
        assert_eq!(parse_seeds(&typed), Some(seeds));
        let list = dice.mutate_text(&typed, &[",", "..", "-", " ", "9", ",0..99999"]);
        if let Some(seeds) = parse_seeds(&list) {
            assert!((list.split(',').count()..=MOST_RUNS + 1).contains(&seeds.len()));
        }
    });
}

#[test]
fn no_range_of_seeds_is_empty_and_all_together_are_bounded() {
    assert_eq!(parse_seeds("5..2,7"), None);
    assert_eq!(parse_seeds(&["0..99999"; 50].join(",")).unwrap().len(), MOST_RUNS + 1);
}

#[test]
fn any_list_of_runs_reads_or_is_refused() {
    let folder = Folder::new();
    let mut sweep = Sweep::read_or_new(&folder.join("")).unwrap();
    sweep.include(grid(Path::new("s"), &vec![("a".into(), "1,é".into())], &Vec::new(), &[3]).unwrap());
    let whole = serde_json::to_vec(&sweep).unwrap();
    for_all(300, |dice| {
        let bytes = dice.mutate(whole.clone(), &["[", "]", "{", "\"", "null", ","]);
        dice.write(folder.join("sweep.json"), bytes);
        dice.value_or_refusal(Sweep::read(&folder.join("")), "sweep.json");
    });
}
