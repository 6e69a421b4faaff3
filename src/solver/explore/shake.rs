//! A search that needs no slope, for costs that jump.

use crate::base::Result;
use crate::device::random::Key;
use crate::ensemble::Paths;
use crate::solver::costs::Costs;

const TRIES: usize = 96;

/// Each player tries random changes of its path, of lengths from `reach` down, and keeps those that pay. Returns the costs.
pub fn shake(costs: &mut Costs, paths: &mut Paths, reach: f32, key: Key) -> Result<Vec<f32>> {
    let (device, steps) = (costs.ensemble.device.clone(), paths.steps());
    let (mut trial, mut noise) =
        (Paths::new(&device, paths.shape())?, device.allocate(paths.shape().slice_len())?);
    let mut lowest = costs.each(paths.cloud())?;
    for attempt in 0..TRIES {
        let (length, is_bend) = (reach / (1 << (attempt % 8)) as f32, steps > 1 && attempt / 8 % 2 == 1);
        device.normal(key.at(attempt), noise.span_mut());
        trial.take_all(paths.cloud());
        for node in 1..=steps {
            let t = node as f32 / steps as f32;
            device.axpby(
                length * if is_bend { 4.0 * t * (1.0 - t) } else { t },
                noise.span(),
                1.0,
                trial.node_mut(node),
            );
        }
        let savings: Vec<f32> =
            lowest.iter().zip(costs.each(trial.cloud())?).map(|(lowest, cost)| lowest - cost).collect();
        lowest
            .iter_mut()
            .zip(&savings)
            .filter(|(_, saving)| saving.is_finite())
            .for_each(|(lowest, saving)| *lowest -= saving.max(0.0));
        paths.take_where(trial.cloud(), device.buffer_from(&savings)?.span(), 0.0);
    }
    Ok(lowest)
}
