//! The error of the time grid: the same policy under the same noise, on its own steps and on twice as many.

use super::{Subject, starts};
use crate::base::{Result, Warning, warning, words};
use crate::device::random::Key;
use crate::feedback::Walk;
use crate::solver::feedback::grid::halved;
use crate::solver::feedback::spread::Spread;
use crate::solver::feedback::tally::Tally;
use crate::solver::feedback::world::Bill;

/// Richardson's extrapolation, for a rule of second order.
const TO_THE_LIMIT: f64 = 4.0 / 3.0;
/// An error of the population's means and spreads counts this much, as a share of its width.
const PATHS: f64 = 0.4;
/// The most comparisons, while chance could decide whether the error of the cost is large.
const MOST_REPEATS: usize = 8;
/// The fewest that can show an error. The luck of a population is common to all its players, so only repeats reveal it.
const FEWEST_TO_SHOW: usize = 4;

#[derive(Debug)]
pub struct GridError {
    pub of_cost: f64,
    /// Beyond what chance could have given, and as a share of the costs' scale.
    cost_share: f64,
    of_paths: f64,
}

/// For each mirrored pair of players, the error of their cost, and the same of their luck. That has the mean zero, and it differs
/// more between two grids than the costs themselves do.
fn gaps(coarse: &Bill, fine: &Bill) -> Vec<[f64; 2]> {
    let ([here, there], half) = ([coarse, fine].map(Bill::totals), coarse.luck.len() / 2);
    let gap = |row: usize| [there[row] - here[row], f64::from(fine.luck[row] - coarse.luck[row])];
    let of_pair = |row| [0, 1].map(|part| TO_THE_LIMIT * gap(row)[part].midpoint(gap(row + half)[part]));
    (0..half).map(of_pair).collect()
}

impl GridError {
    /// The shares that a chosen grid aims for, and that any must keep.
    pub const AIM: f64 = 0.003;
    const MOST: f64 = 0.01;

    pub fn share(&self) -> f64 {
        self.cost_share.max(PATHS * self.of_paths)
    }

    pub fn of(subject: &Subject) -> Result<Self> {
        let (key, mut gaps, mut means, mut of_paths) =
            (subject.key.purpose("grid"), Vec::new(), Vec::new(), 0.0);
        loop {
            let key = if means.is_empty() { key } else { key.purpose("again").at(means.len()) };
            let (more, shift, scale) = Self::compare(subject, key)?;
            means.push(Tally::controlled(&more).mean);
            gaps.extend(more);
            of_paths += shift;
            let repeats = means.len();
            let mut tally = Tally::controlled(&gaps);
            if repeats >= FEWEST_TO_SHOW {
                tally.error = tally.error.max(Tally::of(&means).error);
            }
            let (gap, chance) = (tally.mean, tally.chance());
            let cost_share = if gap.is_finite() { (gap.abs() - chance) / scale } else { f64::INFINITY };
            let error = Self { of_cost: gap.abs(), cost_share, of_paths: of_paths / repeats as f64 };
            let is_small = gap.abs() + tally.error < Self::MOST * scale;
            let is_decided = match repeats < FEWEST_TO_SHOW {
                true => is_small && cost_share <= Self::AIM,
                false => is_small || cost_share > Self::MOST,
            };
            if is_decided || !gap.is_finite() || repeats == MOST_REPEATS {
                tracing::debug!("on {} steps: {error:?}", subject.walk.times.len() - 1);
                return Ok(error);
            }
        }
    }

    /// Of fresh players: the `gaps` of their costs, the error of the paths, and the scale of the costs.
    fn compare(subject: &Subject, key: Key) -> Result<(Vec<[f64; 2]>, f64, f64)> {
        let Walk { ensemble, motion, times, .. } = subject.walk;
        let rows = subject.walk.states.shape().rows.max(256);
        let (mut coarse, mut fine) =
            (subject.walk.another(times, [rows; 2])?, subject.walk.another(&halved(times), [rows; 2])?);
        starts(ensemble, subject.game, rows)?.draw(key.child(0), fine.states.node_mut(0))?;
        fine.draw_shocks(key.child(1), true);
        coarse.coarsen(&fine)?;
        let mut costate = subject.copy(subject.costate, rows)?;
        let mut price = |mut walk: Walk| -> Result<_> {
            let (mut notes, mut world) = (walk.notes()?, subject.world.another(subject.game, &walk, key)?);
            walk.follow(&mut costate, None, Some(&mut notes))?;
            world.meet(&walk, true)?;
            Ok((world.bill(&walk, &notes, false)?, Spread::of(ensemble, walk.states.cloud())?))
        };
        let ((bill, here), (fine_bill, there)) = (price(coarse)?, price(fine)?);

        // Where the parts nearly cancel, the total should still have its digits.
        let scale = bill.means().total().abs().max(0.1 * bill.scale()).min(bill.scale());
        let (width, mut of_paths) = (motion.dimension(), 0.0f64);
        for (node, i) in (0..times.len()).flat_map(|node| (0..width).map(move |i| (node, i))) {
            let shift = here.means.row(node)[i] - there.means.row(2 * node)[i];
            let growth = here.variances.row(node)[i].sqrt() - there.variances.row(2 * node)[i].sqrt();
            let unit = f64::from(there.scales.row(2 * node)[i]).max(0.05 * there.ranges[i]);
            of_paths = of_paths.max(TO_THE_LIMIT * f64::from(shift.abs().max(growth.abs())) / unit);
        }
        Ok((gaps(&bill, &fine_bill), of_paths, scale))
    }

    pub fn warning(&self, subject: &Subject) -> Option<Warning> {
        let seen = match self.cost_share < self.share() {
            true => format!("the population shifts by {:.1}% of its width", 100.0 * self.of_paths),
            false => format!("the cost changes by {}", words::number(self.of_cost)),
        };
        let remedy =
            if subject.settings.are_steps_fixed { ", or leave it out to have it chosen" } else { "" };
        let warning = warning!(
            "time_grid",
            "{} steps are too few for this game: on a finer time grid {seen}; raise `steps`{remedy}",
            subject.walk.times.len() - 1
        );
        (self.share() > Self::MOST).then_some(warning)
    }
}
