//! One population of a solve, and its part in each round.

mod review;

pub use review::Review;

use super::findings::Findings;
use super::grid::{self, Grid, Rates};
use super::herd::{Herd, Round};
use super::improver::Improver;
use super::judge::{self, Subject};
use super::opening;
use super::ramp::Ramp;
use super::reach::Reach;
use super::residual::Residual;
use super::schedule::Schedule;
use super::sweep::Pass;
use super::world::World;
use crate::base::{Array, Error, Result, failed, named};
use crate::device::random::Key;
use crate::device::{Archive, Device, Persist};
use crate::ensemble::Ensemble;
use crate::feedback::{Blowup, Crowd, Walk};
use crate::game::{Game, Habitat, Motion, Occasion, Response, Starts};
use crate::settings::FeedbackSettings;
use crate::solver::Epoch;
use crate::solver::costs::CostParts;
use std::sync::Arc;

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
/// How often the longest intervals are halved for players who blow up on them.
const MOST_FLOOR: usize = 5;
/// Below this heat, the basins have their shares, and the quiet estimates take over.
const POLISH: f64 = 0.6;
const LEAST_VIGILANCE: f64 = 0.25;

pub struct Population {
    game: Game,
    herd: Herd,
    settings: FeedbackSettings,
    key: Key,
    starts: Starts,
    grid: Grid,
    improver: Improver,
    world: World,
    ramp: Ramp,
    residual: Residual,
    /// The estimates have no form yet, since the grid is new.
    is_fresh: bool,
    searches: usize,
    /// The round from which cheaper basins are looked for, or 0 once there are none.
    next_search: usize,
}

/// Of one round.
pub struct Report {
    pub costs: CostParts,
    pub rates: Vec<f64>,
    /// The round counts toward cooling.
    pub is_settled: bool,
    /// The policy is affine, and changes no more.
    pub is_exact: bool,
}

impl Population {
    pub fn new(
        device: &Device,
        game: &Game,
        motion: &Arc<Motion>,
        settings: &FeedbackSettings,
        crowds: &[Arc<Crowd>],
        key: Key,
    ) -> Result<Self> {
        let (ensemble, grid) =
            (Ensemble::new(device)?.with_pair_error(settings.pairs.pair_error), Grid::new(settings));
        let walk =
            Walk::new(&ensemble, motion, crowds, &grid.even(), [settings.rows(settings.steps + 1); 2])?;
        Ok(Self {
            game: game.clone(),
            herd: Herd::new(game, settings.slopes),
            settings: settings.clone(),
            key,
            starts: judge::starts(&ensemble, game, settings.rows(1))?,
            grid,
            world: World::new(game, &walk, settings.slopes, key)?,
            improver: Improver::new(walk, settings, key.purpose("policy"))?,
            ramp: Ramp::FULL,
            residual: Residual::UNKNOWN,
            is_fresh: true,
            searches: 0,
            next_search: if settings.explore { 2 * settings.updates.min(25) } else { 0 },
        })
    }

    pub fn round(&mut self, crowds: &[Arc<Crowd>], schedule: Schedule) -> Result<Report> {
        self.meet(crowds)?;
        if schedule.rounds == 0 {
            self.open(schedule)?;
        }
        // 1 and 2. Simulate, and find what the costate should have been.
        let (costs, mut found) = self.sweep_whole(schedule)?;
        self.lead(&mut found, schedule)?;
        self.teach(&found, schedule)?;
        // 3. Regress the policy on it.
        self.improver.regress(
            &found,
            schedule.heat(),
            self.settings.flow.updates.div_ceil(self.settings.updates),
        )?;
        self.heed_curves()?;
        self.take_stock(found, costs, schedule)
    }

    /// A curved policy bends the population, whose density then needs more than a Gaussian.
    fn heed_curves(&mut self) -> Result<()> {
        if self.world.is_gaussian && self.improver.costate.is_curved() {
            self.world.is_gaussian = false;
            self.world = self.world.another(&self.game, &self.improver.walk, self.key)?;
            self.is_fresh = true;
        }
        Ok(())
    }

    /// The sweep breaks off where the grid is too coarse for it.
    fn simulate_and_sweep(&mut self, schedule: Schedule) -> Result<(CostParts, Findings)> {
        let (key, walk) = (self.key.purpose("rounds").child(schedule.rounds as u64), &mut self.improver.walk);
        self.starts.draw(key.child(0), walk.states.node_mut(0))?;
        walk.draw_shocks(key.child(1), true);
        let is_new = std::mem::take(&mut self.is_fresh)
            || schedule.rounds.is_multiple_of(REFORM_EVERY)
            || schedule.rounds < 4;
        let may_halve = self.grid.floor < MOST_FLOOR && walk.times.len() < self.settings.most_nodes();
        let bill = match self.improver.simulate(&mut self.world, is_new) {
            // Players may blow up, or leave the range of a cost, only because the steps are too long for a few of them.
            Err(Error::Failed(_)) if self.improver.has_grip() && may_halve => {
                self.grid.floor += 1;
                self.regrid(&grid::halved(&self.improver.walk.times))?;
                return self.simulate_and_sweep(schedule);
            }
            bill => bill?,
        };
        if self.improver.retreats > 0 && self.improver.costate.is_curved() && schedule.rounds < FIRST_ROUNDS {
            self.ramp.fall_back(self.improver.retreats);
        }
        // A cost that is learned goes on shifting the basins to the end.
        let least = if self.game.learning().is_some() { 1.0 } else { LEAST_VIGILANCE };
        let pass = Pass {
            first: 0,
            breaking_point: self.grid.breaking_point(),
            strength: self.ramp.strength,
            vigilance: (schedule.heat() / POLISH).clamp(least, 1.0),
        };
        Ok((bill.means(), self.improver.improve(&self.world, &bill, pass)?))
    }

    /// Mends the grid, or takes back what was too bold, until a sweep gets through.
    fn sweep_whole(&mut self, schedule: Schedule) -> Result<(CostParts, Findings)> {
        let (last_times, mut setbacks) = (self.improver.walk.times.clone(), 0);
        loop {
            let (costs, found) = self.simulate_and_sweep(schedule)?;
            if found.is_whole() {
                return Ok((costs, found));
            }
            let mended = match found.rates[0].is_nan() {
                true => Err(self.blowup()),
                false => self.grid.mended(&self.improver.walk.times, &found.rates),
            };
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
        }
    }

    /// Fits the grid to a drift that holds the players together, before they feel any cost.
    fn open(&mut self, schedule: Schedule) -> Result<()> {
        let (Improver { walk, costate, .. }, key) = (&mut self.improver, self.key.purpose("opening"));
        let Some(halvings) = opening::halvings_for_drift(walk, costate, &mut self.starts, key)? else {
            return Ok(());
        };
        // The few who tried it may not have reached its stiffest places.
        self.grid.floor = halvings + usize::from(halvings > 0);
        self.regrid(&self.grid.even())?;
        self.improver.trust_drift();
        self.ramp = Ramp::NONE;
        let swept = self.sweep_whole(schedule);
        self.ramp = Ramp::FULL;
        match swept {
            // Without a policy, it may take them to where the game is not defined.
            Err(Error::Failed(_)) => {
                self.grid.floor = 0;
                self.regrid(&self.grid.even())?;
                self.improver.restart(Vec::new());
                Ok(())
            }
            swept => swept.map(drop),
        }
    }

    /// Lets Newton's method move the mean, where the players' own answers would be slow to.
    fn lead(&mut self, found: &mut Findings, schedule: Schedule) -> Result<()> {
        if !self.improver.has_grip() || self.ramp.strength < 1.0 {
            return Ok(());
        }
        let (round, was_led) = (Round::of(&self.improver, &self.world, found), self.herd.is_led);
        self.herd.observe(&self.game, round, found, schedule.rounds, self.key)?;
        self.herd.lead(round, found)?;
        if self.herd.is_led != was_led {
            self.improver.paces[0].forget();
        }
        Ok(())
    }

    /// Lets the costs that are learned learn from this round's paths.
    fn teach(&mut self, found: &Findings, schedule: Schedule) -> Result<()> {
        let (progress, shares) = (schedule.progress(), self.improver.affine_shares(schedule.heat()));
        if self.game.learning().is_some() {
            let reach_of_mean = self.herd.reach(Round::of(&self.improver, &self.world, found), found)?;
            let Improver { walk, notes, sweep, costate, .. } = &mut self.improver;
            let Reach { held, direct, noise } = Reach::of(sweep, walk, notes, found)?;
            let response = Response {
                temperature: noise / held.trace(),
                reach: held,
                direct_reach: direct,
                reach_of_mean,
                share: shares[0].min(shares[1]),
                readiness: f64::from(self.ramp.strength == 1.0)
                    * (1.0 + (found.roughness / (BEHIND * found.size + 1e-300)).powi(2)).recip().max(0.05),
                is_gaussian: self.game.initial.is_gaussian() && !costate.is_curved(),
            };
            self.world.learners().for_each(|learner| learner.expect(response.clone()));
            self.world.teach(walk, Occasion::Moved, progress)?;
        }
        self.world.teach(&self.improver.walk, Occasion::Settled, progress)
    }

    fn regrid(&mut self, times: &[f64]) -> Result<()> {
        tracing::debug!("the time grid now has {} steps", times.len() - 1);
        self.improver.regrid(times, self.settings.rows(times.len()))?;
        self.world = self.world.another(&self.game, &self.improver.walk, self.key)?;
        (self.is_fresh, self.residual.count) = (true, 0);
        Ok(())
    }

    fn take_stock(&mut self, found: Findings, costs: CostParts, schedule: Schedule) -> Result<Report> {
        let (improver, size) = (&self.improver, found.size.sqrt().max(1e-30));
        let change =
            Vec::from_iter(found.vectors(&improver.walk.times).concat().into_iter().map(|item| item / size));
        let change = self.residual.hear(&change);
        self.ramp.climb(change);
        let is_steady = improver.paces[..2].iter().any(|pace| pace.agreement > ON_ITS_WAY);
        let can_be_exact = Improver::is_flat(&found) && self.game.learning().is_none();
        // Small changes can add up to a long way, as between populations that hold each other.
        let to_come =
            f64::from(can_be_exact) * improver.affine_shares(schedule.heat())[0] * improver.paces[0].to_come
                / size;
        self.residual.value = self.residual.value.max(to_come);
        tracing::debug!(
            "round {}: cost {:.5}, change {change:.2e}, remainder {:.2e}, shares {:.3?}, agreement {:.2?}, settled {}, loss {:.2e}, strength {:.2}",
            schedule.rounds + 1,
            costs.total(),
            (found.roughness / found.size).sqrt(),
            improver.paces.each_ref().map(|pace| pace.share),
            improver.paces.each_ref().map(|pace| pace.agreement),
            schedule.settled,
            improver.curve.loss,
            self.ramp.strength
        );
        if schedule.rounds + 1 >= TO_GET_A_GRIP {
            self.require_grip()?;
        }
        Ok(Report {
            costs,
            rates: found.rates,
            is_settled: (!is_steady || !can_be_exact && change < NEARLY_THERE) && self.ramp.is_full(),
            is_exact: can_be_exact
                && change.max(to_come / 10.0) <= self.settings.tolerance
                && improver.has_grip()
                && self.ramp.is_full(),
        })
    }

    /// Returns whether the last round's rates called for another grid.
    pub fn revise_grid(&mut self, rates: &[f64]) -> Result<bool> {
        let revised = self.grid.revised(&Rates { times: &self.improver.walk.times, rates })?;
        Ok(revised.map(|times| self.regrid(&times)).transpose()?.is_some())
    }

    pub fn end_epoch(&mut self, number: usize, costs: CostParts) -> Result<Epoch> {
        if !self.residual.is_finite() {
            return Err(failed!("the policy is not finite; check that the costs are bounded below"));
        }
        let work = [
            ("flow_loss", self.improver.curve.loss),
            ("updates", std::mem::take(&mut self.residual.count) as f64),
        ];
        let metrics = [named([("residual", self.residual.value)]), costs.named(), named(work)].concat();
        let (nodes, mut particles) = (self.stored_nodes(), None);
        if let Some(count) = self.settings.storage.of_epoch(number, nodes.len() * self.settings.dimension) {
            self.improver.walk.append_places(&nodes, count, particles.insert(Array::default()))?;
        }
        Ok(Epoch { number, metrics, particles, field: None })
    }

    fn blowup(&self) -> Error {
        Blowup::States(1.0).error(&self.improver.walk.motion)
    }

    /// Fails if no policy has been found that holds the dynamics.
    pub fn require_grip(&self) -> Result<()> {
        if self.improver.has_grip() { Ok(()) } else { Err(self.blowup()) }
    }

    pub fn meet(&mut self, crowds: &[Arc<Crowd>]) -> Result<()> {
        self.improver.walk.meet(crowds)
    }

    /// Its last paths.
    pub fn crowd(&self, habitat: &Habitat) -> Result<Crowd> {
        self.improver.walk.crowd(habitat)
    }

    pub fn residual(&self) -> f64 {
        self.residual.value
    }

    pub fn stored_nodes(&self) -> Vec<usize> {
        self.grid.stored(&self.improver.walk.times, self.settings.dimension)
    }

    pub fn subject(&self) -> Subject<'_> {
        let (Self { game, settings, world, .. }, Improver { walk, costate, .. }) = (self, &self.improver);
        Subject { game, settings, key: self.key.purpose("judging"), walk, costate, world, society: (&[], 0) }
    }
}

impl Persist for Population {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        let mut times = self.improver.walk.times.clone();
        archive.numbers(&format!("{prefix}.times"), &mut times)?;
        if times != self.improver.walk.times {
            if !matches!(times[..], [0.0, .., 1.0]) || !times.is_sorted_by(|a, b| a < b) {
                return Err(failed!("the checkpoint's time grid does not fit this game"));
            }
            self.regrid(&times)?;
        }
        let counters = [
            ("relocations", &mut self.searches),
            ("next_search", &mut self.next_search),
            ("level", &mut self.grid.level),
            ("floor", &mut self.grid.floor),
        ];
        for (name, counter) in counters {
            archive.count(&format!("{prefix}.{name}"), counter)?;
        }

        self.residual.persist(archive, prefix)?;
        self.ramp.persist(archive, prefix)?;
        self.herd.persist(archive, &format!("{prefix}.herd"), self.settings.dimension)?;
        self.improver.persist(archive, &format!("{prefix}.policy"))?;
        self.heed_curves()?;
        archive.flag(&format!("{prefix}.is_fresh"), &mut self.is_fresh)?;
        self.world.persist(archive, &format!("{prefix}.costs"))
    }
}
