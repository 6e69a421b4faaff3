//! What a solver holds: how it is built, and how it is saved.

use super::costs::Costs;
use super::judge::Players;
use super::particles::Particles;
use super::stopping::{Course, Trials};
use super::update::{self, Update};
use crate::base::Result;
use crate::device::random::Key;
use crate::device::{Archive, Device, Persist};
use crate::ensemble::{Ensemble, Paths};
use crate::flow::FlowMatching;
use crate::game::{Game, Sampler, Starts};
use crate::settings::{Settings, Start};
use std::time::Instant;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Phase {
    Lines,
    Resample,
    Estimate,
    Move,
    Match,
}

const PHASES: [Phase; 5] = [Phase::Lines, Phase::Resample, Phase::Estimate, Phase::Move, Phase::Match];

pub struct Solver {
    /// As it is solved, which under `mirror` is backward.
    pub(super) game: Game,
    pub settings: Settings,
    pub(super) key: Key,
    pub(super) initial: Starts,
    /// The paths of a miniature, from which the first epoch starts.
    pub pilot: Option<Paths>,
    /// The target, for paths that are drawn to its points.
    pub(super) target: Option<Sampler>,
    pub(super) particles: Particles,
    pub(super) rule: Box<dyn Update>,
    pub(super) matching: FlowMatching,
    /// Of a transport whose last epochs only fit the field.
    pub(super) course: Option<Course>,
    pub(super) trials: Option<Trials>,
    /// The epochs finished, the phase of the next, and the updates done in that phase.
    pub(super) epoch: usize,
    pub(super) phase: Phase,
    pub(super) done: usize,
    /// How often the particles have been drawn, and how often moved and relocated in this epoch.
    pub(super) draws: usize,
    pub(super) moves: usize,
    pub(super) relocations: usize,
    /// The rounds of the estimates that this epoch has ended, and the updates since the last.
    pub(super) rounds: usize,
    pub(super) since_round: usize,
    /// How many times its usual updates the field gets.
    pub(super) training_factor: usize,
    /// The last epoch met the tolerance on the residual, and the run may end.
    pub(super) is_converged: bool,
    pub(super) is_over: bool,
    /// The seconds of a budget used so far, and when they were last counted.
    pub(super) spent: f64,
    pub(super) clock: Instant,
}

impl Solver {
    pub fn new(device: &Device, game: &Game, settings: &Settings, key: Key) -> Result<Self> {
        let game = &if settings.mirror { game.mirrored()? } else { game.clone() };
        let (ensemble, rows) =
            (Ensemble::new(device)?.with_pair_error(settings.pairs.pair_error), settings.particles);
        let target = game
            .target()
            .filter(|_| settings.settles || matches!(settings.start, Start::Lines | Start::Pairs));
        // Lines to a target keep their own frame. Others get the full grid, to follow each coordinate's spread.
        let matched = if game.target().is_some() { settings.shape() } else { settings.grid() };
        let (flow, steps, flow_key) = (&settings.flow, settings.steps, key.purpose("flow"));
        let axes = game.guess().filter(|_| settings.turn_frame).map(|guess| guess.axes());
        let matching = match settings.settles {
            true => {
                FlowMatching::along_lines(&ensemble, flow, matched, steps, flow_key, settings.mirror, axes)?
            }
            false => FlowMatching::new(&ensemble, flow, matched, steps, flow_key)?,
        };
        let mut particles = Particles::new(settings, Costs::new(&ensemble, game, settings, key)?)?;
        let rule = update::rule(&ensemble, settings, game.guess())?;
        let mut course = settings.settles.then(|| Course::new(&mut particles.costs)).transpose()?;
        if let Some(course) =
            course.as_mut().filter(|_| settings.early_stopping && Trials::needed(game, settings) == 0)
        {
            course.be_judged(game, settings, &mut particles.costs, key)?;
        }
        Ok(Self {
            course,
            trials: None,
            game: game.clone(),
            settings: settings.clone(),
            key,
            initial: settings.starts(&ensemble, &game.starts()?.0, rows)?,
            pilot: None,
            target: target.map(|target| Sampler::new(device, &target.split()?.0, rows)).transpose()?,
            particles,
            rule,
            matching,
            epoch: 0,
            phase: Phase::Lines,
            done: 0,
            draws: 0,
            moves: 0,
            relocations: 0,
            rounds: 0,
            since_round: 0,
            training_factor: 1,
            is_converged: false,
            is_over: false,
            spent: 0.0,
            clock: Instant::now(),
        })
    }

    /// The trials that go before the first epoch, until they have ended. They are built when first needed.
    pub(super) fn trials(&mut self) -> Result<Option<&mut Trials>> {
        if self.trials.is_none()
            && self.phase == Phase::Lines
            && Trials::needed(&self.game, &self.settings) > 0
        {
            self.trials =
                Some(Trials::new(&self.particles.costs.ensemble, &self.game, &self.settings, self.key)?);
        }
        Ok(self.trials.as_mut())
    }

    /// The bytes of memory that a solve needs, with its judging and its results.
    pub fn memory(device: &Device, game: &Game, settings: &Settings) -> Result<f64> {
        settings.storage.memory(device, settings.grid(), |device| {
            let mut solver = Self::new(device, game, settings, Key::new(0))?;
            for _ in 0..Trials::needed(game, settings) {
                Particles::new(
                    settings,
                    Costs::new(&solver.particles.costs.ensemble, game, settings, solver.key)?,
                )?;
            }
            Players::new(&solver.subject())
        })
    }
}

impl Persist for Solver {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        let mut marks = [self.phase as usize, usize::from(self.is_converged), usize::from(self.is_over)];
        let [phase, is_converged, is_over] = &mut marks;
        let counters = [
            ("epoch", &mut self.epoch),
            ("phase", phase),
            ("done", &mut self.done),
            ("draws", &mut self.draws),
            ("moves", &mut self.moves),
            ("is_converged", is_converged),
            ("is_over", is_over),
        ];
        for (name, counter) in counters {
            archive.count(&format!("{prefix}.{name}"), counter)?;
        }
        (self.phase, self.is_converged, self.is_over) =
            (PHASES[marks[0].min(PHASES.len() - 1)], marks[1] != 0, marks[2] != 0);
        if self.settings.explore {
            archive.count(&format!("{prefix}.relocations"), &mut self.relocations)?;
        }
        if self.settings.fits_density {
            archive.count(&format!("{prefix}.rounds"), &mut self.rounds)?;
            archive.count(&format!("{prefix}.since_round"), &mut self.since_round)?;
        }
        if self.settings.adapts_training && !archive.predates(3) {
            archive.count(&format!("{prefix}.training_factor"), &mut self.training_factor)?;
        }
        if self.settings.seconds.is_some() {
            archive.number(&format!("{prefix}.spent"), &mut self.spent)?;
            archive.count(&format!("{prefix}.planned_epochs"), &mut self.settings.epochs)?;
        }
        if let Some(trials) = self.trials()? {
            trials.persist(archive, &format!("{prefix}.trials"))?;
        }
        if let Some(course) = &mut self.course {
            course.persist(archive, &format!("{prefix}.course"))?;
        }
        archive.number(&format!("{prefix}.ceiling"), &mut self.particles.ceiling)?;
        self.particles.paths.persist(archive, &format!("{prefix}.positions"))?;
        self.particles.costs.persist(archive, &format!("{prefix}.costs"))?;
        if archive.predates(2) {
            self.particles.freeze(0);
        }
        self.rule.persist(archive, &format!("{prefix}.rule"))?;
        self.matching.persist(archive, &format!("{prefix}.flow"))
    }
}
