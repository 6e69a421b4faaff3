//! The rule by which epochs are kept, and training is stopped. Each comparison is in standard errors of a difference on
//! the same points.

use super::scores::{Panel, Scores};
use crate::base::{Result, failed};
use crate::device::{Archive, Persist};

/// Training stops once it has been one more standard error below the best than `doubt` allows, for some epochs in a row: at
/// least these, and half as many as led to the best, since a network also wavers by itself.
const PATIENCE: usize = 3;
/// Where luck explains less than this share of a gain, an earlier epoch would only be chosen by the panel's noise.
const LEAST_LUCK: f64 = 0.02;

/// What an epoch must show to be kept.
#[derive(Clone, Copy)]
pub struct Proof {
    /// It beats the start by this much.
    pub gain: f64,
    /// It is no more than this below the best, which owes some of its lead to luck.
    pub doubt: f64,
}

/// Of one or several folds.
pub struct Record {
    pub panels: Vec<Panel>,
    first: Vec<Scores>,
    best: Vec<Scores>,
    proof: Proof,
    /// The panels' distinct points, as a share of the set's. The set's own luck is that much smaller than theirs.
    witnessed: f64,
    /// The gain of each epoch heard, the best of them, and how many in a row have been worse.
    gains: Vec<f64>,
    best_epoch: usize,
    strikes: usize,
}

pub struct Ruling {
    /// The dual value, less that of the start.
    pub gain: f64,
    /// The first epoch that gained as much but for luck, or this one.
    pub first_as_good: usize,
    pub keeps: bool,
    pub stops: bool,
}

impl Record {
    pub fn new(panels: Vec<Panel>, first: Vec<Scores>, proof: Proof) -> Self {
        Self {
            panels,
            best: first.clone(),
            first,
            proof,
            witnessed: 1.0,
            gains: Vec::new(),
            best_epoch: 0,
            strikes: 0,
        }
    }

    pub fn for_a_set_of(self, points: usize) -> Self {
        let witnesses = self.panels.iter().map(|panel| panel.shares[0].len().min(panel.shares[1].len()));
        Self { witnessed: (witnesses.sum::<usize>() as f64 / points as f64).min(1.0), ..self }
    }

    pub fn hear(&mut self, scores: Vec<Scores>) -> Ruling {
        let [(gain, of_gain), (lead, of_lead)] =
            [&self.first, &self.best].map(|others| self.difference(&scores, others));
        self.gains.push(gain);
        if lead > 0.0 {
            (self.best, self.best_epoch) = (scores, self.gains.len());
        }
        self.strikes = if lead >= -(self.proof.doubt + 1.0) * of_lead { 0 } else { self.strikes + 1 };
        tracing::debug!("held-out gain {gain:.5} ± {of_gain:.5}, and {lead:.5} ± {of_lead:.5} over the best");
        // Held-out points share the luck of their set, so the last part of an uncertain gain comes of fitting that luck.
        let luck = 2.0 * self.witnessed * of_gain * of_gain / gain.abs();
        let enough = if luck > LEAST_LUCK * gain { gain - luck } else { f64::INFINITY };
        Ruling {
            gain,
            first_as_good: self
                .gains
                .iter()
                .position(|&earlier| earlier >= enough)
                .map_or(self.gains.len(), |index| index + 1),
            keeps: gain > self.proof.gain * of_gain && lead >= -self.proof.doubt * of_lead,
            stops: self.strikes >= PATIENCE.max(self.best_epoch / 2),
        }
    }

    /// The mean over the folds, and its standard error.
    fn difference(&self, these: &[Scores], those: &[Scores]) -> (f64, f64) {
        let (mut sum, mut variance) = (0.0, 0.0);
        for (fold, side) in (0..self.panels.len()).flat_map(|fold| [(fold, 0), (fold, 1)]) {
            let shares = &self.panels[fold].shares[side];
            let changes = || {
                these[fold][side].iter().zip(&those[fold][side]).map(|(this, that)| this - that).zip(shares)
            };
            let mean: f64 = changes().map(|(change, share)| share * change).sum();
            let freedom = 1.0 - shares.iter().map(|share| share * share).sum::<f64>();
            variance += changes().map(|(change, share)| (share * (change - mean)).powi(2)).sum::<f64>()
                / freedom.max(1e-9);
            sum += mean;
        }
        (sum / self.panels.len() as f64, variance.sqrt() / self.panels.len() as f64)
    }
}

impl Persist for Record {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        for (index, scores) in self.first.iter_mut().chain(&mut self.best).flatten().enumerate() {
            let count = scores.len();
            archive.numbers(&format!("{prefix}.scores.{index}"), scores)?;
            if scores.len() != count {
                return Err(failed!("the checkpoint's held-out points are not this game's"));
            }
        }
        archive.numbers(&format!("{prefix}.gains"), &mut self.gains)?;
        archive.count(&format!("{prefix}.best_epoch"), &mut self.best_epoch)?;
        archive.count(&format!("{prefix}.strikes"), &mut self.strikes)
    }
}
