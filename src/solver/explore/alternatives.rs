//! Each player's best path by way of the scouts' jumps.

use crate::base::Result;
use crate::device::{Cloud, Damping, Stack};
use crate::ensemble::{Batch, Paths};
use crate::solver::best_response::BestResponse;
use crate::solver::costs::Costs;

const BATCH: usize = 1024;
const EVALUATIONS: usize = 24;

pub struct Alternatives {
    pub paths: Paths,
    /// What each player saves against the frozen population, which may be negative but is never NaN.
    pub savings: Vec<f32>,
}

impl Alternatives {
    /// A later jump is preferred only if it is cheaper by `least`, so that players who are alike choose alike.
    pub fn find(
        costs: &mut Costs,
        players: Cloud,
        jumps: &[Vec<f32>],
        damping: Damping,
        least: f64,
    ) -> Result<Self> {
        let (device, all) = (costs.ensemble.device.clone(), players.shape);
        let shape = Stack { rows: all.rows.min(BATCH), ..all };
        let (mut response, mut jumped) =
            (BestResponse::new(&device, shape, None)?, Paths::new(&device, shape)?);
        let (mut paths, mut savings) = (Paths::new(&device, all)?, Vec::new());
        response.damping = damping;
        for turn in 0..all.rows.div_ceil(shape.rows) {
            let batch = Batch::in_turn(all.rows, shape.rows, turn);
            response.trial.take(players, batch);
            let (own_costs, mut lowest) =
                (costs.each(response.trial.cloud())?, vec![f32::INFINITY; batch.rows]);
            for jump in jumps {
                let jump = device.buffer_from(jump)?;
                jumped.take(players, batch);
                (1..all.slices).for_each(|node| {
                    device.add_to_each_row(jump.part(node * all.width, all.width), jumped.node_mut(node))
                });
                let mut is_better = costs.each(jumped.cloud())?;
                for (cost, lowest) in is_better.iter_mut().zip(&mut lowest) {
                    (*lowest, *cost) =
                        if *cost < *lowest - least as f32 { (*cost, 1.0) } else { (*lowest, 0.0) };
                }
                response.trial.take_where(jumped.cloud(), device.buffer_from(&is_better)?.span(), 1.0);
            }
            paths.put(batch.first, response.run(costs, EVALUATIONS));
            let found = own_costs.iter().zip(response.best_costs()?).map(|(own, found)| own - found);
            savings.extend(found.map(|saving| if saving.is_finite() { saving } else { 0.0 }));
        }
        Ok(Self { paths, savings })
    }
}
