//! Which of a transport's epochs learn the cost, and which only fit the field to the best cost that was learned.

use super::record::{Proof, Record};
use super::scores::{Panel, stoppable};
use crate::base::{Result, failed};
use crate::device::random::Key;
use crate::device::{Archive, Persist};
use crate::game::Game;
use crate::settings::Settings;
use crate::solver::costs::Costs;

/// The field gets as many epochs to itself as the cost had, and at least these.
const LEAST_SETTLING: usize = 10;

/// A large set seldom loses much by learning, and its tenth may miss a real gain. So little proof is asked.
const PROOF: Proof = Proof { gain: 1.5, doubt: 2.5 };

pub struct Course {
    /// The epoch after which held-out points saw no use in going on.
    limit: usize,
    /// The best epoch so far, and its weights. The start is epoch 0.
    pub kept_epoch: usize,
    kept: Vec<f32>,
    /// Where the solve is judged by its own held-out points.
    record: Option<Record>,
}

impl Course {
    const UNLIMITED: usize = u32::MAX as usize;

    pub fn new(costs: &mut Costs) -> Result<Self> {
        Ok(Self {
            limit: Self::UNLIMITED,
            kept_epoch: 0,
            kept: stoppable(costs)?.averaged_weights()?,
            record: None,
        })
    }

    /// Has the solve's own held-out points judge it, from the weights that it has now.
    pub fn be_judged(&mut self, game: &Game, settings: &Settings, costs: &mut Costs, key: Key) -> Result<()> {
        let panel = Panel::of(game, settings.size, key.purpose("panel"))?;
        let first = panel.scores(game, settings, costs, key)?;
        self.record = Some(Record::new(vec![panel], vec![first], PROOF));
        Ok(())
    }

    pub fn stop_after(&mut self, epoch: usize) {
        self.limit = epoch;
    }

    /// The epochs that learn unless they are stopped, over which the rate falls.
    pub fn most_lessons(settings: &Settings) -> usize {
        /// Up to this many, they are three quarters of the run and not half: a short run gains more from its cost than from its field.
        const FEW: usize = 30;
        settings.epochs.div_ceil(2).max((3 * settings.epochs / 4).min(FEW))
    }

    pub fn lessons(&self, settings: &Settings) -> usize {
        self.limit.min(Self::most_lessons(settings))
    }

    /// All of the epochs. A run that stops learning early also ends early, unless the script says how long it is.
    pub fn epochs(&self, settings: &Settings) -> usize {
        match settings.are_epochs_fixed || settings.seconds.is_some() {
            true => settings.epochs,
            false => settings.epochs.min(self.lessons(settings) + self.lessons(settings).max(LEAST_SETTLING)),
        }
    }

    /// Takes in an epoch that has learned. Returns its gain on the held-out points, if they were asked.
    pub fn review(
        &mut self,
        epoch: usize,
        game: &Game,
        settings: &Settings,
        costs: &mut Costs,
        key: Key,
    ) -> Result<Option<f64>> {
        let hear = |record: &mut Record| -> Result<_> {
            let scores = record.panels[0].scores(game, settings, costs, key)?;
            Ok(record.hear(vec![scores]))
        };
        let ruling = self.record.as_mut().map(hear).transpose()?;
        if ruling.as_ref().is_none_or(|ruling| ruling.keeps) {
            (self.kept_epoch, self.kept) = (epoch, stoppable(costs)?.averaged_weights()?);
        }
        if ruling.as_ref().is_some_and(|ruling| ruling.stops) {
            tracing::info!(
                "held-out points have stopped gaining, so the cost of epoch {} is kept",
                self.kept_epoch
            );
            self.limit = epoch;
        }
        Ok(ruling.map(|ruling| ruling.gain))
    }

    pub fn restore(&self, costs: &mut Costs) -> Result<()> {
        stoppable(costs)?.replace_weights(&self.kept).map(drop)
    }
}

impl Persist for Course {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.count(&format!("{prefix}.limit"), &mut self.limit)?;
        archive.count(&format!("{prefix}.kept_epoch"), &mut self.kept_epoch)?;
        let mut kept: Vec<f64> = self.kept.iter().copied().map(f64::from).collect();
        archive.numbers(&format!("{prefix}.kept"), &mut kept)?;
        if kept.len() != self.kept.len() {
            return Err(failed!("the checkpoint's best weights do not fit this game"));
        }
        self.kept = kept.into_iter().map(|weight| weight as f32).collect();
        self.record.as_mut().map_or(Ok(()), |record| record.persist(archive, prefix))
    }
}
