//! A policy's own population, frozen, and a player to try against it.

use crate::base::Result;
use crate::device::random::Key;
use crate::ensemble::Ensemble;
use crate::feedback::{Costate, Crowd, Walk};
use crate::game::{Game, Sampling, Starts};
use crate::settings::FeedbackSettings;
use crate::solver::feedback::improver::Improver;
use crate::solver::feedback::sweep::Pass;
use crate::solver::feedback::world::{Bill, World};
use std::sync::Arc;

/// The paths of one trial, unless a regression needs more.
const ROWS: usize = 512;

/// What is judged.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub game: &'a Game,
    pub settings: &'a FeedbackSettings,
    pub key: Key,
    /// The solver's own.
    pub walk: &'a Walk,
    pub costate: &'a Costate,
    pub world: &'a World,
    /// All populations, if there are several, and its own place among them.
    pub society: (&'a [Subject<'a>], usize),
}

/// Fresh players of a population, who follow its policy.
struct Followers {
    place: usize,
    starts: Starts,
    walk: Walk,
    costate: Costate,
}

pub struct Bench {
    pub starts: Starts,
    pub population: Walk,
    pub world: World,
    pub trial: Improver,
    /// The policy that is judged.
    pub own: Costate,
    /// The other populations, and the place of this one.
    others: Vec<Followers>,
    place: usize,
}

/// A game with a target leaves out the wild rows of its files.
pub fn starts(ensemble: &Ensemble, game: &Game, rows: usize) -> Result<Starts> {
    let initial = if game.target().is_some() { game.initial.tame() } else { game.initial.clone() };
    Starts::new(ensemble, &initial, rows, Sampling::Stratified, false)
}

impl Subject<'_> {
    /// A costate of its own, for this many points at once.
    pub fn copy(&self, costate: &Costate, rows: usize) -> Result<Costate> {
        let architecture = &self.settings.flow.network.architecture;
        let mut copy = Costate::new(
            &self.walk.ensemble.device,
            architecture,
            &self.settings.domain,
            costate.timeline.clone(),
            rows,
        )?;
        copy.take(costate);
        Ok(copy)
    }

    /// The paths of a trial, and the players of the population that it meets.
    fn sizes(&self) -> [usize; 2] {
        let rows = ROWS.max(self.settings.fewest).next_multiple_of(16);
        [rows, self.settings.population(self.walk.times.len()).max(rows)]
    }

    fn followers(&self, place: usize) -> Result<Followers> {
        let [_, count] = self.sizes();
        Ok(Followers {
            place,
            starts: starts(&self.walk.ensemble, self.game, count)?,
            walk: self.walk.another(&self.walk.times, [count; 2])?,
            costate: self.copy(self.costate, count)?,
        })
    }
}

/// Simulates fresh players among `crowds`, and puts them there in their place.
fn renew(
    place: usize,
    (starts, walk, costate): (&mut Starts, &mut Walk, &mut Costate),
    crowds: &mut [Arc<Crowd>],
    key: Key,
) -> Result<()> {
    starts.draw(key.child(0), walk.states.node_mut(0))?;
    walk.draw_shocks(key.child(1), true);
    walk.meet(crowds)?;
    walk.follow(costate, None, None)?;
    if let Some(crowd) = crowds.get_mut(place) {
        *crowd = walk.crowd(&crowd.habitat)?.into();
    }
    Ok(())
}

impl Bench {
    /// With all its memory, and nothing simulated.
    pub fn unfilled(subject: &Subject) -> Result<Self> {
        let &Subject { game, settings, key, society: (all, place), .. } = subject;
        let Followers { starts, walk: population, costate: own, .. } = subject.followers(place)?;
        let others = all
            .iter()
            .enumerate()
            .filter(|other| other.0 != place)
            .map(|(place, other)| other.followers(place));
        Ok(Self {
            starts,
            world: subject.world.another(game, &population, key)?,
            trial: Improver::new(
                population.another(&population.times, subject.sizes())?,
                settings,
                key.purpose("trial"),
            )?,
            own,
            population,
            others: others.collect::<Result<_>>()?,
            place,
        })
    }

    pub fn new(subject: &Subject) -> Result<Self> {
        let mut bench = Self::unfilled(subject)?;
        // Players whose motion reads the others would still feel the solver's small samples of them.
        if bench.others.iter().any(|other| other.walk.motion.reads_population()) {
            bench.populate(subject.key.purpose("first population"))?;
        }
        bench.populate(subject.key.purpose("population"))?;
        Ok(bench)
    }

    /// Freezes fresh populations.
    pub fn populate(&mut self, key: Key) -> Result<()> {
        let mut crowds = self.trial.walk.crowds.clone();
        for Followers { place, starts, walk, costate } in &mut self.others {
            renew(*place, (starts, walk, costate), &mut crowds, key.purpose("others").at(*place))?;
        }
        renew(self.place, (&mut self.starts, &mut self.population, &mut self.own), &mut crowds, key)?;
        self.trial.walk.meet(&crowds)?;
        self.world.freeze(&self.population)
    }

    pub fn rows(&self) -> usize {
        self.trial.walk.states.shape().rows
    }

    /// Fresh starts and mirrored noise for the trial.
    pub fn draw(&mut self, key: Key) -> Result<()> {
        self.trial.walk.draw_shocks(key.child(1), true);
        self.starts.draw(key.child(0), self.trial.walk.states.node_mut(0))
    }

    /// What the trial's players pay under a policy, or else under the one that is judged. There is no bill if they blow up.
    pub fn price(&mut self, policy: Option<&mut Costate>) -> Result<Option<Bill>> {
        let Improver { walk, notes, .. } = &mut self.trial;
        let jitter = std::mem::replace(&mut walk.jitter, vec![0.0; walk.motion.dimension()]);
        let blowup =
            walk.run(policy.unwrap_or(&mut self.own), self.world.crowd.as_ref(), None, Some(notes))?;
        walk.jitter = jitter;
        let bill = blowup.is_none().then(|| self.world.bill(walk, notes, false)).transpose()?;
        Ok(bill.filter(|bill| bill.means().total().is_finite()))
    }

    /// The same for the judged policy, on this many batches of fresh players.
    pub fn price_own(&mut self, key: Key, batches: usize) -> Result<Bill> {
        let mut all = Bill::default();
        for batch in 0..batches {
            self.draw(key.child(batch as u64))?;
            let Some(bill) = self.price(None)? else {
                let Improver { walk, notes, .. } = &mut self.trial;
                walk.follow(&mut self.own, self.world.crowd.as_ref(), Some(notes))?;
                return Err(self.world.culprit(walk)?);
            };
            all.extend(bill);
        }
        Ok(all)
    }

    /// One round of the trial's own policy, on the starts and shocks that it has. Returns whether it could make one.
    pub fn train(&mut self, heat: f64, updates: usize) -> Result<bool> {
        let found = self
            .trial
            .simulate(&mut self.world, false)
            .and_then(|bill| self.trial.improve(&self.world, &bill, Pass::TRIAL));
        match found {
            Ok(found) if found.is_whole() => self.trial.regress(&found, heat, updates).map(|()| true),
            Ok(_) | Err(crate::base::Error::Failed(_)) => Ok(false),
            Err(error) => Err(error),
        }
    }
}
