use super::record::{Proof, Record, Ruling};
use super::scores::{Panel, Scores};
use crate::device::random::Key;
use crate::game::{Distribution, Game};

/// Scores whose mean is `mean`, with a standard error of one against any others of these.
fn scores(panel: &Panel, seed: u64, mean: f64) -> Vec<Scores> {
    let count = panel.shares[0].len();
    let noise = (0..).flat_map(|block| Key::new(seed).normals(block)).take(count / 2);
    let mirrored = noise
        .flat_map(|value| [value, -value])
        .map(|value| mean + f64::from(value) * (count as f64 / 2.0).sqrt());
    vec![[mirrored.collect(), vec![0.0; count]]]
}

fn hear(means: &[f64], doubt: f64) -> Vec<Ruling> {
    let game = Game::new(Vec::new(), Vec::new(), Distribution::diagonal(vec![0.0], vec![1.0]).unwrap());
    let panel = Panel::of(&game, 1.0, Key::new(0)).unwrap();
    let (first, later) = (
        scores(&panel, 0, 0.0),
        Vec::from_iter((1..).zip(means).map(|(seed, &mean)| scores(&panel, seed, mean))),
    );
    let mut record = Record::new(vec![panel], first, Proof { gain: 3.0, doubt });
    later.into_iter().map(|scores| record.hear(scores)).collect()
}

/// For each mean in turn, whether it is kept and whether training stops.
fn rulings(means: &[f64]) -> Vec<(bool, bool)> {
    hear(means, 1.0).iter().map(|ruling| (ruling.keeps, ruling.stops)).collect()
}

#[test]
fn more_doubt_keeps_an_epoch_that_is_two_errors_below_the_best() {
    assert_eq!([1.0, 2.5].map(|doubt| hear(&[20.0, 18.0], doubt)[1].keeps), [false, true]);
}

#[test]
fn the_last_part_of_a_gain_counts_only_where_the_gain_is_certain() {
    let first_as_good = |means: &[f64]| hear(means, 1.0)[2].first_as_good;
    assert_eq!([first_as_good(&[2.0, 3.8, 4.0]), first_as_good(&[38.0, 39.8, 40.0])], [2, 3]);
}

#[test]
fn a_gain_within_chance_is_not_kept() {
    assert_eq!(rulings(&[2.5, 3.5]), [(false, false), (true, false)]);
}

#[test]
fn a_later_epoch_is_kept_unless_it_is_clearly_worse_and_three_worse_ones_stop() {
    let (kept, passed, stopped) = ((true, false), (false, false), (false, true));
    let means = [20.0, 19.5, 17.0, 17.0, 18.5, 17.0, 16.0, f64::NAN];
    assert_eq!(rulings(&means), [kept, kept, passed, passed, passed, passed, passed, stopped]);
}
