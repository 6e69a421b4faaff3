//! A policy, and the three steps by which it gets better against a world.

use super::curve::Curve;
use super::findings::Findings;
use super::pace::Pace;
use super::periodic::{self, Chart};
use super::spread::Spread;
use super::surprise::Surprises;
use super::sweep::{Pass, Sweep};
use super::world::{Bill, World};
use crate::base::{Result, failed};
use crate::device::random::Key;
use crate::device::{Archive, Persist};
use crate::ensemble::Paths;
use crate::feedback::{Blowup, Costate, Lead, Notes, Piece, Timeline, Walk};
use crate::settings::FeedbackSettings;

/// Training adds noise of this share of each coordinate's range, so that a regression sees how the costate varies.
const JITTER: f64 = 3e-3;
/// A costate is affine while its remainders are below this share of its variation.
const FLAT: f64 = 2e-3;
/// The first share of a change that is not affine, and the largest of the network's.
const CAUTIOUS: f64 = 0.3;
const MOST_CURVE: f64 = 0.6;
/// The most by which a curved policy is shifted in one round, as a share of how far its players range.
const MOST_SHIFT: f64 = 0.5;
/// How often a change is halved, at most, before the paths under it count.
const MOST_RETREATS: usize = 16;
/// Paths have blown up if they lie this many times further out than the last.
const BLOW_UP: f64 = 1e3;

/// Of the last paths that counted.
#[derive(Clone, Copy)]
struct Standing {
    grip: f64,
    cost: f64,
    /// The sum of the sizes of the cost's parts, and the size of the states.
    stakes: f64,
    size: f64,
}

pub struct Improver {
    settings: FeedbackSettings,
    pub walk: Walk,
    pub notes: Notes,
    pub sweep: Sweep,
    pub costate: Costate,
    /// The costate before its last change.
    before: Costate,
    pub curve: Curve,
    /// Of the offsets, the slopes and the network.
    pub paces: [Pace; 3],
    standing: Option<Standing>,
    /// How often the last change was halved.
    pub retreats: usize,
    /// The first paths follow this, and not the drift, which may blow up while there is no policy.
    route: Vec<Vec<f32>>,
}

fn costate_for(walk: &Walk, settings: &FeedbackSettings, timeline: Timeline) -> Result<Costate> {
    let (architecture, rows) = (&settings.flow.network.architecture, walk.states.shape().rows);
    Costate::new(&walk.ensemble.device, architecture, &settings.domain, timeline, rows)
}

impl Improver {
    pub fn new(mut walk: Walk, settings: &FeedbackSettings, key: Key) -> Result<Self> {
        walk.jitter.fill((JITTER * 1e-2 / walk.motion.statement.horizon.sqrt()) as f32);
        let costate =
            || costate_for(&walk, settings, Timeline::idle(&walk.times, settings.dimension, settings.slopes));
        Ok(Self {
            settings: settings.clone(),
            notes: walk.notes()?,
            sweep: Sweep::new(&walk, settings.slopes)?,
            costate: costate()?,
            before: costate()?,
            curve: Curve::new(&walk.ensemble, settings, key)?,
            walk,
            paces: Self::first_paces(),
            standing: None,
            retreats: 0,
            route: Vec::new(),
        })
    }

    fn first_paces() -> [Pace; 3] {
        [Pace::new(1.0, 1.0), Pace::new(1.0, 1.0), Pace::new(CAUTIOUS, MOST_CURVE)]
    }

    /// Goes on from a policy that has been learned already.
    pub fn adopt(&mut self, costate: &Costate) {
        self.costate.take(costate);
        self.before.take(costate);
        self.walk.ensemble.device.copy(costate.weights.span(), self.curve.trainer.weights.span_mut());
        if !costate.is_curved() {
            self.curve.trainer.restart(Key::new(0));
            self.curve.trainer.silence();
        }
        self.paces.iter_mut().for_each(Pace::forget);
        self.trust_drift();
    }

    /// Lets the next paths follow the drift, whatever the last ones did.
    pub fn trust_drift(&mut self) {
        self.standing = Some(Standing { grip: 1.0, cost: f64::MAX, stakes: 0.0, size: f64::MAX });
    }

    /// Starts afresh, from paths along a route.
    pub fn restart(&mut self, route: Vec<Vec<f32>>) {
        self.costate.timeline =
            Timeline::idle(&self.walk.times, self.settings.dimension, self.settings.slopes);
        self.costate.gains.fill(0.0);
        (self.paces, self.standing, self.route) = (Self::first_paces(), None, route);
    }

    pub fn regrid(&mut self, times: &[f64], rows: usize) -> Result<()> {
        let jitter = self.walk.jitter.clone();
        self.walk = self.walk.another(times, [rows; 2])?;
        (self.walk.jitter, self.notes, self.sweep) =
            (jitter, self.walk.notes()?, Sweep::new(&self.walk, self.settings.slopes)?);
        for costate in [&mut self.costate, &mut self.before] {
            let mut moved = costate_for(&self.walk, &self.settings, costate.timeline.clone())?;
            moved.take(costate);
            moved.timeline = costate.timeline.on(times);
            *costate = moved;
        }
        self.paces.iter_mut().for_each(Pace::forget);
        Ok(())
    }

    /// Whether its last paths followed the drift itself.
    pub fn has_grip(&self) -> bool {
        self.standing.is_some_and(|standing| standing.grip == 1.0)
    }

    /// Takes back half of the last change.
    pub fn retreat(&mut self) {
        let (device, Self { costate, before, curve, .. }) = (self.walk.ensemble.device.clone(), self);
        for (piece, old) in costate.timeline.pieces.iter_mut().zip(&before.timeline.pieces) {
            let mut old = Piece { mean: piece.mean.clone(), scale: piece.scale.clone(), ..old.clone() };
            old.recentre(&piece.centre);
            *piece = Piece::blend(&[(0.5, piece), (0.5, &old)]);
        }
        if costate.gains == before.gains && costate.is_curved() {
            device.axpby(0.5, before.weights.span(), 0.5, costate.weights.span_mut());
            device.copy(costate.weights.span(), curve.trainer.weights.span_mut());
        } else {
            costate.gains.iter_mut().for_each(|gain| *gain /= 2.0);
        }
    }

    /// Follows the policy from the walk's starts and shocks. If the last change went too far, some of it is taken back first.
    pub fn simulate(&mut self, world: &mut World, is_new: bool) -> Result<Bill> {
        let (mut grip, mut last_rise) = (f64::from(self.standing.is_some()), f64::INFINITY);
        for retreats in 0.. {
            let lead = (grip < 1.0).then(|| Lead { grip: grip as f32, route: self.route.clone() });
            let Self { walk, notes, costate, .. } = self;
            let mut blowup = walk.run(costate, world.crowd.as_ref(), lead.as_ref(), Some(notes))?;
            let size = walk.ensemble.dot(walk.states.span(), walk.states.span())?.sqrt()
                / (walk.states.span().len() as f64).sqrt();
            if self.standing.is_some_and(|last| size > BLOW_UP * (last.size + 1.0)) {
                blowup.get_or_insert(Blowup::States(1.0));
            }
            let bill = blowup
                .is_none()
                .then(|| world.meet(walk, is_new).and_then(|()| world.bill(walk, notes, true)))
                .transpose()?;
            let means = bill.as_ref().map(Bill::means).filter(|means| means.total().is_finite());
            let means = if world.are_forces_finite()? { means } else { None };
            let is_unchanged =
                !self.costate.is_curved() && self.costate.timeline == self.before.timeline && self.has_grip();
            let is_last = retreats == MOST_RETREATS || is_unchanged;
            if let Some((bill, means)) = bill.zip(means) {
                let rise = self.standing.map_or(0.0, |last| means.total() - last.cost - last.stakes);
                // A rise that a retreat does not halve has some other cause.
                if rise <= 0.0 || rise > 0.5 * last_rise || is_last {
                    let stakes = means.kinetic.abs()
                        + means.running.abs()
                        + means.terminal.abs()
                        + means.toll.abs()
                        + bill.scale();
                    self.standing = Some(Standing { grip, cost: means.total(), stakes, size });
                    self.retreats = if rise <= 0.0 { retreats } else { 0 };
                    if self.retreats > 0 {
                        self.paces.iter_mut().for_each(|pace| pace.scale(0.5));
                    }
                    return Ok(bill);
                }
                last_rise = rise;
            } else if let Some(last) = self.standing.filter(|_| !is_last) {
                grip = grip.midpoint(last.grip);
            } else {
                return Err(blowup.map_or_else(
                    || world.culprit(&self.walk),
                    |blowup| Ok(blowup.error(&self.walk.motion)),
                )?);
            }
            tracing::debug!("half of the policy's last change is taken back");
            self.retreat();
        }
        Err(failed!("the policy could not be simulated"))
    }

    /// Finds what the costate should have been along the paths.
    pub fn improve(&mut self, world: &World, bill: &Bill, pass: Pass) -> Result<Findings> {
        let is_paid = self.has_grip() && pass.strength == 1.0;
        let Self { walk, notes, sweep, costate, .. } = self;
        let surprises = if is_paid { Surprises::of(walk, costate, &bill.totals(), true)? } else { None };
        let mut found = sweep.run(walk, notes, world, (costate, surprises), pass)?;
        if found.is_whole() && walk.motion.domain().circles().next().is_some() {
            periodic::split_anew(walk, notes, sweep, costate, &mut found)?;
        }
        Ok(found)
    }

    /// The share of the remainders that goes along the network's last change, in units of that change.
    fn curve_agreement(&mut self) -> Result<f64> {
        let (ensemble, shape) =
            (&self.walk.ensemble, crate::device::Stack { slices: 1, ..self.walk.states.shape() });
        let (device, mut sums) = (&ensemble.device, [0.0; 2]);
        let (zeros, gains) = (device.allocate(shape.width)?, device.buffer_from(&self.costate.gains)?);
        let (mut change, mut wanted) = (device.allocate(shape.len())?, device.allocate(shape.len())?);
        for node in (0..self.walk.times.len()).step_by(self.walk.times.len().div_ceil(8)) {
            self.before.turn_to(self.walk.times[node]);
            self.before.curve(self.walk.states.node(node), change.span_mut());
            device.axpby(1.0, self.notes.curves.node(node), -1.0, change.span_mut());
            device.copy(self.sweep.remainders.node(node), wanted.span_mut());
            [&mut change, &mut wanted]
                .into_iter()
                .for_each(|values| device.whiten(shape, [&zeros, &gains], values.span_mut()));
            sums[0] += ensemble.dot(wanted.span(), change.span())?;
            sums[1] += ensemble.dot(change.span(), change.span())?;
        }
        Ok(self.paces[2].share * sums[0] / sums[1])
    }

    pub fn is_flat(found: &Findings) -> bool {
        found.roughness <= FLAT * FLAT * (found.variation + 1e-4 * found.size)
    }

    /// Moves the costate toward what was found. `heat` falls from 1 to 0 as the solve settles. Without `updates` the costate
    /// stays affine.
    pub fn regress(&mut self, found: &Findings, heat: f64, updates: usize) -> Result<()> {
        let is_curved = self.costate.is_curved() || !Self::is_flat(found);
        if self.costate.is_curved() {
            let agreement = self.curve_agreement()?;
            self.paces[2].hear(agreement);
        } else if is_curved && !self.has_grip() {
            self.paces[..2].iter_mut().for_each(|pace| pace.share = pace.share.min(CAUTIOUS));
        }
        self.paces
            .iter_mut()
            .zip(found.vectors(&self.walk.times))
            .for_each(|(pace, change)| pace.hear_change(change));
        self.before.take(&self.costate);
        let mut shares = self.affine_shares(heat).map(|share| share as f32);
        if is_curved {
            shares[0] = shares[0].min((MOST_SHIFT / found.boldness()) as f32);
        }
        for (piece, change) in self.costate.timeline.pieces.iter_mut().rev().zip(&found.changes) {
            piece.recentre(&change.centre);
            piece
                .offset
                .iter_mut()
                .zip(&change.offset)
                .for_each(|(item, change)| *item += shares[0] * change);
            piece
                .slopes
                .iter_mut()
                .zip(&change.slopes)
                .for_each(|(item, change)| *item += shares[1] * change);
        }
        let jitter = |range: &f64| (JITTER * range / self.walk.motion.statement.horizon.sqrt()) as f32;
        self.walk.jitter = found.spread.ranges.iter().map(jitter).collect();
        if is_curved && updates > 0 {
            self.fit_curve(found, heat, updates)?;
        }
        for (node, shift) in found.shifts.iter().enumerate() {
            let add = |place: &mut Vec<f32>| {
                place.iter_mut().zip(shift).for_each(|(item, shift)| *item += shares[0] * shift)
            };
            let (piece, before) =
                (&mut self.costate.timeline.pieces[node], &mut self.before.timeline.pieces[node]);
            // The earlier network moves too, so that the shift does not count as a change of the network.
            [&mut piece.centre, &mut piece.mean, &mut before.mean].into_iter().for_each(add);
        }
        Ok(())
    }

    fn fit_curve(&mut self, found: &Findings, heat: f64, updates: usize) -> Result<()> {
        Curve::reframe(&mut self.costate, &found.spread, heat < 0.5);
        // The network's steps fade with the affine part's, or its errors would push that aside.
        let (share, targets) = (self.paces[2].share, &mut self.sweep.remainders);
        self.walk.ensemble.device.axpby(
            1.0,
            self.notes.curves.span(),
            (share * heat.powf(0.25)) as f32,
            targets.span_mut(),
        );
        // The optimiser's own noise must shrink with the steps that it is asked to take.
        let rate = self.settings.flow.network.rate * heat * (2.0 * share).min(1.0);
        let first = self.curve.trainer.updates();
        self.curve.fit(&mut self.costate, (&self.walk, targets), &found.spread.widths, updates, |update| {
            rate * (0.05 + (first + update) as f64 / 40.0).min(1.0)
        })
    }

    pub fn affine_shares(&self, heat: f64) -> [f64; 2] {
        [0, 1].map(|part| self.paces[part].share.min(heat.powf(0.7).max(0.02)))
    }

    /// Makes the costate take these values along the walk's states.
    pub fn imitate(&mut self, mut costates: Paths, updates: usize) -> Result<()> {
        let (spread, mut chart) =
            (Spread::for_policy(&self.walk)?, Chart::new(&self.walk, &self.settings.domain)?);
        for (node, piece) in self.costate.timeline.pieces.iter_mut().enumerate() {
            (piece.centre, piece.scale) = (spread.means.row(node).to_vec(), spread.scales.row(node).to_vec());
            piece.slopes.fill(0.0);
            chart.fit(&self.walk, node, &mut self.sweep.regression, piece, costates.node_mut(node))?;
        }
        self.costate.gains.fill(0.0);
        Curve::reframe(&mut self.costate, &spread, false);
        let (network, progress) =
            (&self.settings.flow.network, |update: usize| update as f64 / updates as f64);
        self.curve.fit(&mut self.costate, (&self.walk, &mut costates), &spread.widths, updates, |update| {
            network.rate * network.schedule.factor(progress(update))
        })
    }
}

fn persist_costate(costate: &mut Costate, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
    let (width, table) = (costate.gains.len(), costate.timeline.table().values);
    let mut numbers = Vec::from_iter(costate.gains.iter().chain(&table).copied().map(f64::from));
    archive.exact_numbers(&format!("{prefix}.table"), &mut numbers)?;
    let values = Vec::from_iter(numbers.into_iter().map(|number| number as f32));
    costate.gains = values[..width].to_vec();
    costate.timeline = Timeline::of_table(costate.timeline.times.clone(), &values[width..], width);
    archive.buffer(&format!("{prefix}.weights"), &mut costate.weights)
}

impl Persist for Improver {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        let standing =
            self.standing.map_or([f64::NAN; 4], |last| [last.grip, last.cost, last.stakes, last.size]);
        let mut numbers =
            Vec::from_iter(standing.into_iter().chain(self.walk.jitter.iter().copied().map(f64::from)));
        archive.exact_numbers(&format!("{prefix}.standing"), &mut numbers)?;
        self.standing = (!numbers[0].is_nan()).then(|| Standing {
            grip: numbers[0],
            cost: numbers[1],
            stakes: numbers[2],
            size: numbers[3],
        });
        self.walk.jitter = numbers[4..].iter().map(|&jitter| jitter as f32).collect();
        persist_costate(&mut self.costate, archive, &format!("{prefix}.costate"))?;
        persist_costate(&mut self.before, archive, &format!("{prefix}.before"))?;
        for (index, pace) in self.paces.iter_mut().enumerate() {
            pace.persist(archive, &format!("{prefix}.pace.{index}"))?;
        }
        self.walk.players.persist(archive, &format!("{prefix}.players"))?;
        archive.number(&format!("{prefix}.loss"), &mut self.curve.loss)?;
        self.curve.trainer.persist(archive, &format!("{prefix}.network"))
    }
}
