//! One check of each device operation against plain loops in f64, at awkward sizes.
//!
//! The same cases serve the tests of every back end and `mfgflow doctor`. To add one, write a function
//! of a [`Probe`] and name it in its file's `CASES`; a new file is named in [`cases`].

/// Lists functions as cases of the same names.
macro_rules! cases {
    ($($check:ident),* $(,)?) => {
        pub const CASES: &[super::Case] = &[$(super::Case { name: stringify!($check), check: $check }),*];
    };
}

mod algebra;
mod formula;
mod image;
mod memory;
mod pairs;
mod path;
mod probe;
mod random;
mod speed;
mod trainer;

pub use speed::{AUTOENCODER, CLASSIFIER, PRODUCT, TRIALS, Trial};

use super::Backend;
use crate::base::Result;
use probe::Probe;

pub struct Case {
    pub name: &'static str,
    check: fn(&Probe) -> Result<()>,
}

pub fn cases() -> impl Iterator<Item = &'static Case> {
    [
        memory::CASES,
        random::CASES,
        algebra::CASES,
        path::CASES,
        trainer::CASES,
        image::CASES,
        formula::CASES,
        pairs::CASES,
    ]
    .into_iter()
    .flatten()
}

impl Case {
    /// Returns the largest error as a share of its tolerance. `network_epsilon` is the relative rounding
    /// of the factors in networks' matrix products.
    pub fn run(&self, device: &dyn Backend, network_epsilon: f64) -> Result<f64> {
        let probe = Probe::new(device, self.name, network_epsilon);
        (self.check)(&probe)?;
        Ok(probe.worst())
    }
}

/// Runs the cases whose names contain `part`.
#[cfg(test)]
pub fn assert_all(device: &dyn Backend, network_epsilon: f64, part: &str) {
    let chosen: Vec<_> = cases().filter(|case| case.name.contains(part)).collect();
    let failure = |case: &&Case| Some(format!("{}: {}", case.name, case.run(device, network_epsilon).err()?));
    let failures: Vec<String> = chosen.iter().filter_map(failure).collect();
    assert!(!chosen.is_empty() && failures.is_empty(), "on {}:\n{}", device.name(), failures.join("\n"));
}

#[cfg(test)]
#[test]
fn every_operation_of_the_cpu_meets_its_reference() {
    assert_all(&*super::cpu::open(), f32::EPSILON.into(), "");
}
