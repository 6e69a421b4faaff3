//! Newton's step for the population's mean.
//!
//! Players who are held to each other answer the population by staying close to it. So their answers move it only by a small
//! share of the way in each round, and it can look settled far from its equilibrium. What moves it as a whole is the mean of
//! Pontryagin's equations, in which those holds cancel.

mod equations;
mod measure;
mod round;

pub use round::Round;

use super::findings::Findings;
use super::grid;
use super::slopes::convex_part;
use crate::base::Result;
use crate::base::linalg::{Mat, column};
use crate::base::square::{Pattern, Square};
use crate::device::Archive;
use crate::device::random::Key;
use crate::ensemble::Paths;
use crate::feedback::Walk;
use crate::game::Game;
use equations::{Equations, Rates};
use measure::Slopes;

/// The step is taken where a force moves the population this many times as far as one player, and until it is half that.
const SLOW: f64 = 4.0;
/// The rounds between two measurements, while the step is taken and while it is not.
const OFTEN: usize = 8;
const SELDOM: usize = 64;

pub struct Herd {
    /// Otherwise the population moves as its players do.
    has_crowd_effects: bool,
    is_quadratic: bool,
    pattern: Pattern,
    slopes: Option<Slopes>,
    pub is_led: bool,
}

/// By how much the mean costate misses its equation in each interval, and then at the end.
fn defects(Round { walk, notes, world, .. }: Round) -> Result<Vec<Mat<f64>>> {
    let (device, last) = (&walk.ensemble.device, walk.times.len() - 1);
    let (mut misses, mut carried) =
        (Paths::new(device, walk.states.shape())?, device.allocate(walk.states.shape().slice_len())?);
    for node in 0..last {
        let (half, mut miss) = (walk.step(node) as f32 / 2.0, misses.node_mut(node));
        device.copy(notes.costates.node(node + 1), carried.span_mut());
        world.add_source(notes, node + 1, [half, 1.0], carried.span_mut());
        notes.pass_back(node, carried.span(), miss.lend());
        world.add_source(notes, node, [half, 1.0], miss.lend());
        // Under a constant noise the swings have the mean zero, and would only add their own noise.
        if walk.players.has_varying_noise() {
            device.axpby(-1.0, notes.swings.node(node), 1.0, miss);
        }
    }
    let (forces, weight) = world.forces(last + 1);
    device.axpby(weight.recip(), forces, 0.0, misses.node_mut(last));
    device.axpby(-1.0, notes.costates.span(), 1.0, misses.span_mut());
    let [means, _] = walk.ensemble.moments(misses.cloud())?;
    Ok((0..=last).map(|node| column(means.row(node))).collect())
}

/// Where the costs are concave, Newton's step could lead to an equilibrium that is unstable.
fn without_concavity(curvature: &Square, scale: &[f32]) -> Result<Square> {
    Ok(convex_part(curvature, scale)? + (curvature - curvature.symmetric_part()))
}

/// How many times further a steady force moves the population than one player within it, in the direction where that is most.
fn slowness(joint: &Equations, found: &Findings, walk: &Walk) -> Result<f64> {
    let (widths, statement) = (&found.spread.widths, &walk.motion.statement);
    let pattern = joint.terminal.pattern;
    let diagonal = |item: &dyn Fn(usize) -> f64| pattern.diagonal(widths.len(), item);
    let own = |(rates, closed_loop): (&Rates, &Square)| Rates {
        drift: closed_loop.transpose(),
        mobility: rates.mobility.clone(),
        curvature: diagonal(&|_| 0.0),
        carry: closed_loop - diagonal(&|_| statement.discount),
    };
    let alone = Equations {
        steps: joint.steps.clone(),
        rates: joint.rates.iter().zip(found.loops.iter().rev()).map(own).collect(),
        terminal: diagonal(&|_| 0.0),
    };
    let (units, weights) = (diagonal(&|i| widths[i].recip()), grid::weights(&walk.times));
    let forces =
        Vec::from_iter(joint.steps.iter().chain([&statement.horizon]).map(|&step| (&units * step).entries));
    let [together, apart] = [joint, &alone].map(|equations| {
        let shifts =
            equations.solve(&forces).into_iter().map(|[entries, _]| &units * Square { pattern, entries });
        let squares = shifts.zip(&weights).map(|(shift, &weight)| shift.transpose() * &shift * weight);
        squares.fold(diagonal(&|_| 0.0), |sum, square| sum + square)
    });
    if !(together.trace().is_finite() && apart.trace().is_normal()) {
        return Ok(0.0);
    }
    let least = 1e-8 * apart.trace();
    let root = apart.eigenvalues()?.map(|value| value.max(least).sqrt().recip());
    Ok((&root * together * &root).eigenvalues()?.largest().sqrt())
}

impl Herd {
    pub fn new(game: &Game, pattern: Pattern) -> Self {
        Self {
            has_crowd_effects: game.has_crowd_effects(),
            is_quadratic: game.is_quadratic(),
            pattern,
            slopes: None,
            is_led: false,
        }
    }

    fn equations(&self, round: Round, found: &Findings) -> Result<Option<Equations>> {
        // A shift may have left the range of a cost.
        let slopes = self.slopes.as_ref().filter(|slopes| slopes.numbers().into_iter().all(f64::is_finite));
        let (Some(slopes), walk) = (slopes, round.walk) else { return Ok(None) };
        let (mut slopes, last) = (slopes.clone(), walk.times.len() - 1);
        if !round.is_flat {
            let scale = Vec::from_iter(found.spread.widths.iter().map(|&width| width as f32));
            for curvature in slopes.curvatures() {
                *curvature = without_concavity(curvature, &scale)?;
            }
        }
        let mut rates = Vec::from_iter(walk.times.iter().map(|&time| slopes.at(time)));
        if let Some(freedom) = &round.notes.freedom {
            // Walls take up the shift, and the costate, of those who touch them.
            let [free, _] = walk.ensemble.moments(freedom.cloud().slices(0, last))?;
            for (node, rates) in rates.iter_mut().enumerate() {
                for (i, &free) in free.row(node.min(last - 1)).iter().enumerate() {
                    let loss = f64::from(1.0 - free) / walk.step(node.min(last - 1));
                    *rates.drift.at_mut(i, i) -= loss;
                    *rates.carry.at_mut(i, i) -= loss;
                }
            }
        }
        Ok(Some(Equations {
            steps: (0..last).map(|node| walk.step(node)).collect(),
            rates,
            terminal: slopes.terminal,
        }))
    }

    /// Measures how the population moves as a whole, if this round is one for that, and decides whether to lead it.
    pub fn observe(
        &mut self,
        game: &Game,
        round: Round,
        found: &Findings,
        count: usize,
        key: Key,
    ) -> Result<()> {
        let every = if self.is_led || game.learning().is_some() { OFTEN } else { SELDOM };
        let is_due = self.slopes.is_none() || [4, 16].contains(&count) || count.is_multiple_of(every);
        if !self.has_crowd_effects || !is_due {
            return Ok(());
        }
        if self.slopes.is_none() || !self.is_quadratic {
            self.slopes = Some(Slopes::measure(game, round, &found.spread, self.pattern, key)?);
        }
        let equations = self.equations(round, found)?;
        let slowness = equations.map_or(Ok(0.0), |equations| slowness(&equations, found, round.walk))?;
        tracing::debug!("a force moves the population {slowness:.1} times as far as one player");
        self.is_led = slowness > if self.is_led { SLOW / 2.0 } else { SLOW };
        Ok(())
    }

    /// Puts the step in the place of the findings' offsets, if the population is led.
    pub fn lead(&self, round: Round, found: &mut Findings) -> Result<()> {
        let Some(equations) = self.is_led.then(|| self.equations(round, found)).transpose()?.flatten() else {
            return Ok(());
        };
        let changes = equations.solve(&defects(round)?);
        let items = |change: &Mat<f64>| Vec::from_iter(change.col(0).iter().map(|&item| item as f32));
        if changes.iter().flatten().flat_map(items).all(f32::is_finite) {
            found.shifts = changes.iter().map(|[shift, _]| items(shift)).collect();
            found
                .changes
                .iter_mut()
                .rev()
                .zip(&changes)
                .for_each(|(piece, [_, costate])| piece.offset = items(costate));
        }
        Ok(())
    }

    /// The mean of the ends moves by minus this matrix times a change of the terminal cost's gradient.
    pub fn reach(&self, round: Round, found: &Findings) -> Result<Option<Square>> {
        let (width, last) = (found.spread.widths.len(), round.walk.times.len() - 1);
        let forces = Vec::from_iter(
            (0..=last).map(|node| self.pattern.diagonal(width, |_| f64::from(node == last)).entries),
        );
        let reach = self.equations(round, found)?.map(|equations| {
            let [entries, _] = equations.solve(&forces).swap_remove(last);
            Square { pattern: self.pattern, entries }.symmetric_part() * -1.0
        });
        Ok(reach.filter(|reach| reach.trace().is_normal()))
    }

    pub fn persist(&mut self, archive: &mut dyn Archive, prefix: &str, width: usize) -> Result<()> {
        if archive.predates(6) {
            return Ok(());
        }
        let mut numbers = self.slopes.as_ref().map_or_else(Vec::new, Slopes::numbers);
        archive.numbers(&format!("{prefix}.slopes"), &mut numbers)?;
        self.slopes = Slopes::of_numbers(&numbers, width, self.pattern);
        archive.flag(&format!("{prefix}.is_led"), &mut self.is_led)
    }
}
