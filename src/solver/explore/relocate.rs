//! Moving the right share of the particles to cheaper basins.

use super::{Alternatives, ROUNDS, scout};
use crate::base::Result;
use crate::device::Damping;
use crate::device::random::Key;
use crate::ensemble::Paths;
use crate::solver::particles::Particles;

/// As shares of the costs' scale: the least saving that one player jumps for, and the least mean saving worth a round. The
/// mean saving is of second order in the share of players who are in the wrong basin, so it must be very small.
const LEAST_SAVINGS: [f64; 2] = [1e-3, 3e-6];
/// Smaller savings than these are the noise of a fitted density.
const IF_FITTED: [f64; 2] = [3e-2, 3e-3];
/// A jump that is this many times as long as the forces explain leads off a ridge.
const RIDGE: f64 = 30.0;

/// Those who save most go first, until the last of them would no longer save against the population that they make.
/// Returns whether any went. Particles that have not yet descended can only be moved off ridges.
pub fn relocate(
    particles: &mut Particles,
    damping: Damping,
    only_off_ridges: bool,
    key: Key,
) -> Result<bool> {
    let least_length = if only_off_ridges { RIDGE * particles.assess()? } else { 0.0 };
    particles.freeze(0);
    let Particles { paths, costs, .. } = particles;
    let (device, scale) = (costs.ensemble.device.clone(), costs.means(paths.cloud(), false)?.scale());
    let is_fitted = costs.rounds().count > 0;
    let [least, least_mean] = if is_fitted { IF_FITTED } else { LEAST_SAVINGS }.map(|share| share * scale);
    let mut findings =
        scout(costs, paths.cloud(), damping, least, if only_off_ridges { 1 } else { ROUNDS }, key)?;
    findings.jumps.retain(|jump| jump.iter().any(|&change| f64::from(change.abs()) > least_length));
    // Exact costs can tell the last players apart, who are too few for the scouts to meet.
    let asks_everyone = !is_fitted && !only_off_ridges;
    if asks_everyone {
        findings.jumps.append(&mut findings.near_misses);
    }
    if findings.jumps.is_empty() || !asks_everyone && findings.saving <= least_mean {
        return Ok(false);
    }
    let Alternatives { paths: others, savings } =
        Alternatives::find(costs, paths.cloud(), &findings.jumps, damping, least)?;
    let mut order: Vec<usize> = (0..savings.len()).filter(|&row| f64::from(savings[row]) > least).collect();
    if order.iter().map(|&row| f64::from(savings[row])).sum::<f64>() <= least_mean * savings.len() as f64 {
        return Ok(false);
    }
    order.sort_by(|&a, &b| savings[b].total_cmp(&savings[a]));
    let (scores, mut before) = (device.buffer_from(&savings)?, Paths::new(&device, paths.shape())?);
    before.take_all(paths.cloud());
    let move_first = |particles: &mut Particles, count: usize| {
        particles.paths.take_all(before.cloud());
        if let Some(&last) = order[..count].last() {
            particles.paths.take_where(others.cloud(), scores.span(), savings[last]);
        }
        particles.adapt()
    };

    let (mut enough, mut too_many, mut count) = (0, order.len() + 1, order.len());
    while 16 * (too_many - enough) > too_many.max(16) {
        move_first(particles, count)?;
        let (stay, leave) = (particles.costs.each(before.cloud())?, particles.costs.each(others.cloud())?);
        let last_saving: f32 =
            order[count - count.div_ceil(8)..count].iter().map(|&row| stay[row] - leave[row]).sum();
        *(if last_saving >= 0.0 { &mut enough } else { &mut too_many }) = count;
        count = (enough + too_many) / 2;
    }
    move_first(particles, enough)?;
    if enough > 0 {
        particles.raise_ceiling(f64::from(2.0 * savings[order[0]]).sqrt());
    }
    Ok(enough > 0)
}
