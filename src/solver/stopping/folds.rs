//! Cross-validation: the cost is learned on several folds of a small set at once, without a velocity field.

use super::record::{Proof, Record};
use super::scores::{Panel, Scores};
use crate::base::Result;
use crate::device::random::Key;
use crate::device::{Archive, Persist};
use crate::ensemble::Ensemble;
use crate::game::{Game, Occasion, Samples, Starts};
use crate::settings::Settings;
use crate::solver::costs::Costs;
use crate::solver::particles::Particles;
use crate::solver::start;
use crate::solver::update::{self, Moved, Update};

/// Held-out points that are enough to judge by.
const ENOUGH: usize = 4096;
/// On a small set, noise that passes for a gain can be far worse than the Gaussian map.
const PROOF: Proof = Proof { gain: 3.0, doubt: 1.0 };

pub struct Trials {
    settings: Settings,
    rule: Box<dyn Update>,
    trials: Vec<Trial>,
    record: Record,
    /// The epochs done, and how many of them are worth learning so far.
    epoch: usize,
    kept: usize,
}

struct Trial {
    game: Game,
    key: Key,
    starts: Starts,
    particles: Particles,
}

impl Trials {
    /// How many folds it takes to hold out enough points: none, if the solve's own tenth will do.
    pub fn needed(game: &Game, settings: &Settings) -> usize {
        let points = game.point_count().filter(|&points| settings.early_stopping && points < 10 * ENOUGH);
        points.map_or(0, |points| (Samples::FOLDS * ENOUGH).div_ceil(points.max(1)).min(Samples::FOLDS))
    }

    pub fn new(ensemble: &Ensemble, game: &Game, settings: &Settings, key: Key) -> Result<Self> {
        let particles = settings.particles.min(settings.updates * settings.batch);
        let (mut trials, settings) =
            (Vec::new(), Settings { particles, population: particles, ..settings.clone() });
        for index in 0..Self::needed(game, &settings) {
            let (game, key) = (game.on_fold(index)?, key.purpose("folds").at(index));
            let starts = settings.starts(ensemble, &game.starts()?.0, particles)?;
            let particles = Particles::new(&settings, Costs::new(ensemble, &game, &settings, key)?)?;
            trials.push(Trial { game, key, starts, particles });
        }
        let panels = trials
            .iter()
            .map(|trial| Panel::of(&trial.game, settings.size, trial.key))
            .collect::<Result<Vec<_>>>()?;
        let first = scores(&mut trials, &panels, &settings)?;
        let (rule, record) = (
            update::rule(ensemble, &settings, game.guess())?,
            Record::new(panels, first, PROOF).for_a_set_of(game.point_count().unwrap_or(1)),
        );
        Ok(Self { settings, rule, trials, record, epoch: 0, kept: 0 })
    }

    /// Trains every fold for one of at most `epochs`, and judges them together. Once they have ended, it returns the number of
    /// epochs that are worth learning.
    pub fn advance(&mut self, epochs: usize) -> Result<Option<usize>> {
        let epoch = self.epoch;
        for Trial { game, key, starts, particles } in &mut self.trials {
            starts.draw(key.purpose("starts").at(epoch), particles.paths.node_mut(0))?;
            game.guess()
                .map_or(Ok(()), |guess| start::along(guess, &particles.costs, &mut particles.paths))?;
            for turn in 0..self.settings.updates {
                let progress = (epoch as f64 + turn as f64 / self.settings.updates as f64) / epochs as f64;
                if let Moved::Batch(batch) = self.rule.update(particles, turn)? {
                    particles.costs.teach(Occasion::Moved, 0..usize::MAX, batch, progress)?;
                }
            }
            particles.costs.learners().try_for_each(|learner| learner.end_epoch())?;
        }
        let ruling = self.record.hear(scores(&mut self.trials, &self.record.panels, &self.settings)?);
        self.epoch += 1;
        self.kept = if ruling.keeps { ruling.first_as_good } else { self.kept };
        Ok((ruling.stops || self.epoch >= epochs).then_some(self.kept))
    }
}

fn scores(trials: &mut [Trial], panels: &[Panel], settings: &Settings) -> Result<Vec<Scores>> {
    let of = |(trial, panel): (&mut Trial, &Panel)| {
        panel.scores(&trial.game, settings, &mut trial.particles.costs, trial.key)
    };
    trials.iter_mut().zip(panels).map(of).collect()
}

/// Between epochs, each of which draws its particles afresh.
impl Persist for Trials {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.count(&format!("{prefix}.epoch"), &mut self.epoch)?;
        archive.count(&format!("{prefix}.kept"), &mut self.kept)?;
        for (index, trial) in self.trials.iter_mut().enumerate() {
            trial.particles.costs.persist(archive, &format!("{prefix}.{index}"))?;
        }
        self.record.persist(archive, prefix)
    }
}
