//! The rounds and epochs of a solve, and what it does between them.

mod checkpoint;

use super::grid::{self, Grid, Rates};
use super::improver::Improver;
use super::judge::{self, Bench, GridError, Subject};
use super::opening;
use super::ramp::Ramp;
use super::sweep::Findings;
use super::world::World;
use crate::base::linalg::trace;
use crate::base::{Array, Result, failed, named};
use crate::device::Device;
use crate::device::random::Key;
use crate::ensemble::Ensemble;
use crate::feedback::Blowup;
use crate::game::{Game, Motion, Occasion, Response, Starts};
use crate::settings::FeedbackSettings;
use crate::solver::costs::CostParts;
use crate::solver::{Epoch, Observer, Outcome};
use std::sync::Arc;

/// The fewest rounds over which the steps shrink to nothing, if the solve has as many.
const COOLING: usize = 200;
/// While successive changes agree this well, the policy is on its way and its steps do not shrink.
const ON_ITS_WAY: f64 = 0.6;
/// Under noise, that counts only for changes of more than this share of the costate.
const NEARLY_THERE: f64 = 0.03;
/// The rounds between two in which estimates choose their form anew.
const REFORM_EVERY: usize = 8;
/// The rounds within which a policy must be found that holds the dynamics.
const TO_GET_A_GRIP: usize = 40;
/// A change is too bold if it needs this many times the nodes, or has to be taken back within the first rounds.
const MOST_GROWTH: usize = 2;
const FIRST_ROUNDS: usize = 25;
const MOST_SETBACKS: usize = 2;
/// Learned costs wait for a policy whose squared error is this share of its costate.
const BEHIND: f64 = 0.25;
const MOST_FLOOR: usize = 5;
/// Below this heat, the basins have their shares, and the quiet estimates take over.
const POLISH: f64 = 0.6;
const LEAST_VIGILANCE: f64 = 0.25;
const MOST_RELOCATIONS: usize = 5;

#[derive(Clone, Copy, Default)]
struct Counts {
    rounds: usize,
    epochs: usize,
    /// The rounds that count toward cooling.
    settled: usize,
    relocations: usize,
    /// The round from which cheaper basins are looked for, or 0 once there are none.
    next_search: usize,
}

pub struct FeedbackSolver {
    game: Game,
    settings: FeedbackSettings,
    key: Key,
    starts: Starts,
    grid: Grid,
    improver: Improver,
    world: World,
    counts: Counts,
    ramp: Ramp,
    /// The estimates have no form yet, since the grid is new.
    is_fresh: bool,
    is_over: bool,
    /// The sum of this epoch's changes, as shares of the costate; that of their squared lengths; and their number.
    drift: Vec<f64>,
    squares: f64,
    drifts: usize,
    /// The last change, or what the epoch's changes have in common if that is less.
    residual: f64,
}

fn length(vector: &[f64]) -> f64 {
    vector.iter().map(|item| item * item).sum::<f64>().sqrt()
}

impl FeedbackSolver {
    pub fn new(
        device: &Device,
        game: &Game,
        motion: &Arc<Motion>,
        settings: &FeedbackSettings,
        key: Key,
    ) -> Result<Self> {
        let (ensemble, grid) = (Ensemble::new(device)?, Grid::new(settings));
        let (times, rows) = (grid.even(), settings.rows(settings.steps + 1));
        let improver = Improver::new(&ensemble, motion, settings, &times, [rows; 2], key.purpose("policy"))?;
        Ok(Self {
            game: game.clone(),
            settings: settings.clone(),
            key,
            starts: judge::starts(&ensemble, game, settings.rows(1))?,
            grid,
            world: World::new(game, &improver.walk, None, key)?,
            improver,
            counts: Counts {
                next_search: if settings.explore { 2 * settings.updates.min(25) } else { 0 },
                ..Counts::default()
            },
            ramp: Ramp::FULL,
            is_fresh: true,
            is_over: false,
            drift: Vec::new(),
            squares: 0.0,
            drifts: 0,
            residual: 1.0,
        })
    }

    /// The bytes of memory that a solve needs on its first grid, with its judging and its results.
    pub fn memory(
        device: &Device,
        game: &Game,
        motion: &Arc<Motion>,
        settings: &FeedbackSettings,
    ) -> Result<f64> {
        let shape = crate::device::Stack {
            slices: settings.steps + 1,
            rows: settings.particles.max(settings.batch),
            width: settings.dimension + settings.controls.div_ceil(2),
        };
        settings.storage.memory(device, shape, |device| {
            let solver = Self::new(device, game, motion, settings, Key::new(0))?;
            Bench::unfilled(&solver.subject())
        })
    }

    /// Algorithm 1.
    pub fn solve(&mut self, observer: &mut dyn Observer) -> Result<Outcome> {
        while !self.is_over && self.counts.epochs < self.settings.epochs {
            let epoch = self.counts.epochs + 1;
            self.round(observer).map_err(|error| error.within(format!("epoch {epoch}")))?;
        }
        if !self.improver.has_grip() && self.counts.rounds > 1 {
            return Err(Blowup::States(1.0).error(&self.improver.walk.motion));
        }
        judge::certify(&self.subject(), self.residual, &self.grid.stored(&self.improver.walk.times))
    }

    /// Steps 1 and 2 of a round. The sweep breaks off where the grid is too coarse for it.
    fn simulate_and_sweep(&mut self) -> Result<(CostParts, Findings)> {
        // 1. Draw fresh starts and noise, and follow the policy.
        let (key, walk) =
            (self.key.purpose("rounds").child(self.counts.rounds as u64), &mut self.improver.walk);
        self.starts.draw(key.child(0), walk.states.node_mut(0))?;
        walk.draw_shocks(key.child(1), true);
        let is_new = std::mem::take(&mut self.is_fresh)
            || self.counts.rounds.is_multiple_of(REFORM_EVERY)
            || self.counts.rounds < 4;
        let bill = match self.improver.simulate(&mut self.world, is_new) {
            // Players may blow up only because the steps are too long for a few of them.
            Err(_)
                if self.improver.has_grip()
                    && self.grid.floor < MOST_FLOOR
                    && self.improver.walk.times.len() < self.settings.most_nodes() =>
            {
                self.grid.floor += 1;
                self.regrid(&grid::halved(&self.improver.walk.times))?;
                return self.simulate_and_sweep();
            }
            bill => bill?,
        };
        if self.improver.retreats > 0
            && self.improver.costate.is_curved()
            && self.counts.rounds < FIRST_ROUNDS
        {
            self.ramp.fall_back(self.improver.retreats);
        }
        // 2. Sweep back along each path, to find what the costate should have been.
        self.world.strength = self.ramp.strength;
        // A cost that is learned goes on shifting the basins to the end.
        let least = if self.game.learning().is_some() { 1.0 } else { LEAST_VIGILANCE };
        self.improver.sweep.vigilance = (self.heat() / POLISH).clamp(least, 1.0);
        Ok((bill.means(), self.improver.improve(&self.world, &bill, self.grid.breaking_point())?))
    }

    fn mended(&self, found: &Findings) -> Result<Vec<f64>> {
        match found.rates[0].is_nan() {
            true => Err(Blowup::States(1.0).error(&self.improver.walk.motion)),
            false => self.grid.mended(&self.improver.walk.times, &found.rates),
        }
    }

    /// Fits the grid to a drift that holds the players together, before they feel any cost.
    fn open(&mut self) -> Result<()> {
        let Improver { walk, costate, .. } = &mut self.improver;
        let Some(halvings) =
            opening::halvings_for_drift(walk, costate, &mut self.starts, self.key.purpose("opening"))?
        else {
            return Ok(());
        };
        // The few who tried it may not have reached its stiffest places.
        self.grid.floor = halvings + usize::from(halvings > 0);
        self.regrid(&self.grid.even())?;
        self.ramp = Ramp::NONE;
        loop {
            self.improver.trust_drift();
            let (_, found) = self.simulate_and_sweep()?;
            if found.is_whole() {
                self.ramp = Ramp::FULL;
                return Ok(());
            }
            self.regrid(&self.mended(&found)?)?;
        }
    }

    fn round(&mut self, observer: &mut dyn Observer) -> Result<()> {
        if self.counts.rounds == 0 {
            self.open()?;
        }
        let (last_times, mut setbacks) = (self.improver.walk.times.clone(), 0);
        let (costs, found) = loop {
            let (costs, found) = self.simulate_and_sweep()?;
            if found.is_whole() {
                break (costs, found);
            }
            let mended = self.mended(&found);
            let is_bold = !Improver::is_flat(&found)
                && !mended.as_ref().is_ok_and(|times| times.len() <= MOST_GROWTH * last_times.len());
            if is_bold && self.ramp.ease() {
                self.regrid(&last_times)?;
            } else if is_bold && setbacks < MOST_SETBACKS && self.improver.costate.is_curved() {
                // The costs are as they were, so it is the policy's last change that went too far.
                setbacks += 1;
                self.ramp.fall_back(1);
                self.improver.retreat();
                self.improver.paces.iter_mut().for_each(|pace| pace.restrain());
                self.regrid(&last_times)?;
            } else {
                self.regrid(&mended?)?;
            }
        };
        self.teach(&found)?;
        // 3. Regress the policy on it.
        self.improver.regress(
            &found,
            self.heat(),
            self.settings.flow.updates.div_ceil(self.settings.updates),
        )?;
        self.take_stock(&found, costs, observer)
    }

    /// The share of the cooling that is done. It is over by the last round, whether the policy has arrived or not.
    fn progress(&self) -> f64 {
        let all = self.settings.epochs * self.settings.updates;
        let cooling = (all / 2).max(COOLING).min(all);
        (self.counts.settled.max((self.counts.rounds + cooling).saturating_sub(all)) as f64 / cooling as f64)
            .min(1.0)
    }

    fn heat(&self) -> f64 {
        (0.5 + 0.5 * (std::f64::consts::PI * self.progress()).cos()).max(0.005)
    }

    /// Lets the costs that are learned learn from this round's paths.
    fn teach(&mut self, found: &Findings) -> Result<()> {
        let (progress, shares) = (self.progress(), self.improver.affine_shares(self.heat()));
        let Improver { walk, notes, sweep, costate, .. } = &mut self.improver;
        if self.game.learning().is_some() {
            let (reach, noise) = sweep.reach(walk, notes, found)?;
            let response = Response {
                temperature: noise / trace(&reach),
                reach,
                share: shares[0].min(shares[1]),
                readiness: f64::from(self.ramp.strength == 1.0)
                    * (1.0 + (found.roughness / (BEHIND * found.size + 1e-300)).powi(2)).recip().max(0.05),
                is_gaussian: self.game.initial.is_gaussian() && !costate.is_curved(),
            };
            self.world.learners().for_each(|learner| learner.expect(response.clone()));
            self.world.teach(walk, Occasion::Moved, progress)?;
        }
        self.world.teach(walk, Occasion::Settled, progress)
    }

    fn regrid(&mut self, times: &[f64]) -> Result<()> {
        tracing::debug!("the time grid now has {} steps", times.len() - 1);
        self.improver.regrid(times, self.settings.rows(times.len()))?;
        self.world = World::new(&self.game, &self.improver.walk, Some(&self.world), self.key)?;
        (self.is_fresh, self.drifts) = (true, 0);
        Ok(())
    }

    fn take_stock(&mut self, found: &Findings, costs: CostParts, observer: &mut dyn Observer) -> Result<()> {
        let Self { improver, counts, settings, .. } = self;
        let size = found.size.sqrt().max(1e-30);
        let change =
            Vec::from_iter(found.vectors(&improver.walk.times).concat().into_iter().map(|item| item / size));
        if self.drifts == 0 {
            (self.drift, self.squares) = (vec![0.0; change.len()], 0.0);
        }
        self.drift.iter_mut().zip(&change).for_each(|(sum, item)| *sum += item);
        self.drifts += 1;
        self.squares += length(&change).powi(2);
        let shared = (length(&self.drift).powi(2) - self.squares) / (self.drifts * (self.drifts - 1)) as f64;
        // It is never reported as less than a tenth of what noise leaves of the mean.
        self.residual = length(&change).min(if self.drifts > 1 {
            shared.max(0.01 * self.squares / self.drifts.pow(2) as f64).sqrt()
        } else {
            f64::MAX
        });
        counts.rounds += 1;
        self.ramp.climb(length(&change));
        let is_steady = improver.paces[..2].iter().any(|pace| pace.agreement > ON_ITS_WAY);
        let can_be_exact = Improver::is_flat(found) && self.game.learning().is_none();
        let is_settled = !is_steady || !can_be_exact && length(&change) < NEARLY_THERE;
        counts.settled += usize::from(is_settled && self.ramp.is_full());
        tracing::debug!(
            "round {}: cost {:.5}, change {:.2e}, remainder {:.2e}, shares {:.3?}, agreement {:.2?}, settled {}, loss {:.2e}, strength {:.2}",
            counts.rounds,
            costs.total(),
            length(&change),
            (found.roughness / found.size).sqrt(),
            improver.paces.each_ref().map(|pace| pace.share),
            improver.paces.each_ref().map(|pace| pace.agreement),
            counts.settled,
            improver.curve.loss,
            self.ramp.strength
        );
        if !improver.has_grip() && counts.rounds >= TO_GET_A_GRIP {
            return Err(Blowup::States(1.0).error(&improver.walk.motion));
        }
        let is_exact = can_be_exact
            && length(&change) <= settings.tolerance
            && improver.has_grip()
            && self.ramp.is_full();
        let ends_epoch = is_exact || counts.rounds.is_multiple_of(settings.updates);
        if ends_epoch {
            self.end_epoch(costs, observer)?;
        }
        let revised = self.grid.revised(&Rates { times: &self.improver.walk.times, rates: &found.rates })?;
        let is_revised =
            revised.filter(|_| !self.is_last()).map(|times| self.regrid(&times)).transpose()?.is_some();
        if ends_epoch {
            let is_changed = is_revised && is_exact || self.look_up(is_exact)?;
            self.is_over = !is_changed && (is_exact || self.counts.settled >= self.cooling_rounds());
        }
        let done = if self.is_over || self.is_last() { 1.0 } else { self.progress().min(0.999) };
        observer.pause(self, done)
    }

    fn cooling_rounds(&self) -> usize {
        (self.settings.epochs * self.settings.updates / 2).max(COOLING)
    }

    fn is_last(&self) -> bool {
        self.counts.epochs >= self.settings.epochs
    }

    fn end_epoch(&mut self, costs: CostParts, observer: &mut dyn Observer) -> Result<()> {
        let (walk, mut metrics) = (&self.improver.walk, named([("residual", self.residual)]));
        if !(self.residual + self.squares).is_finite() {
            return Err(failed!("the policy is not finite; check that the costs are bounded below"));
        }
        metrics.extend(costs.named());
        metrics.extend(named([("flow_loss", self.improver.curve.loss), ("updates", self.drifts as f64)]));
        (self.counts.epochs, self.drifts) = (self.counts.epochs + 1, 0);
        self.counts.rounds = self.counts.epochs * self.settings.updates;
        let (nodes, mut particles) = (self.grid.stored(&walk.times), None);
        if let Some(count) =
            self.settings.storage.of_epoch(self.counts.epochs, nodes.len() * self.settings.dimension)
        {
            walk.append(walk.states.cloud(), &nodes, count, particles.insert(Array::default()))?;
        }
        observer.epoch(Epoch { number: self.counts.epochs, metrics, particles, field: None })
    }

    /// Looks for cheaper basins and at the time grid, while there is time to act. Returns whether it changed either.
    fn look_up(&mut self, is_exact: bool) -> Result<bool> {
        let rounds_left = (self.settings.epochs - self.counts.epochs) * self.settings.updates;
        if !self.improver.has_grip()
            || !self.ramp.is_full()
            || rounds_left == 0
            || !is_exact && self.progress() > 0.55
        {
            return Ok(false);
        }
        let key = self.key.purpose("epochs").child(self.counts.epochs as u64);
        if self.counts.next_search > 0 && (is_exact || self.counts.rounds >= self.counts.next_search) {
            let relocated = judge::relocate(&Subject { key, ..self.subject() })?;
            self.counts.relocations += 1;
            let goes_on = relocated.is_some() && self.counts.relocations < MOST_RELOCATIONS;
            self.counts.next_search = if goes_on { self.counts.rounds + 1 } else { 0 };
            if let Some(costate) = relocated {
                tracing::info!("some players move to a cheaper basin");
                self.improver.adopt(&costate);
                (self.counts.settled, self.is_fresh) = (0, true);
                return Ok(true);
            }
        }
        let times = &self.improver.walk.times;
        let may_refine = !self.settings.are_steps_fixed && 2 * times.len() <= self.settings.most_nodes();
        if !may_refine
            || !is_exact && self.counts.epochs % 2 == 1
            || GridError::of(&Subject { key, ..self.subject() })?.share() <= GridError::AIM
        {
            return Ok(false);
        }
        tracing::info!("{} steps are too coarse for this game, so the time grid is refined", times.len() - 1);
        self.grid.level += 1;
        self.regrid(&grid::halved(times))?;
        self.counts.settled = self.counts.settled.min(self.cooling_rounds() / 3);
        Ok(true)
    }

    fn subject(&self) -> Subject<'_> {
        let Improver { walk, costate, .. } = &self.improver;
        Subject {
            game: &self.game,
            settings: &self.settings,
            key: self.key.purpose("judging"),
            walk,
            costate,
            world: &self.world,
        }
    }
}
