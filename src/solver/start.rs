//! The first epoch's trajectories, from before there is a velocity field.

use super::particles::Particles;
use crate::base::Result;
use crate::base::linalg::row_major;
use crate::device::Product;
use crate::game::{Guess, Policy};

/// Every player heads for its image under the guessed map.
pub fn along(guess: &Guess, particles: &mut Particles) -> Result<()> {
    let Particles { paths, gradient: scratch, costs, .. } = particles;
    let (device, shape, mut centred) = (&costs.ensemble.device, paths.shape(), scratch.node_mut(0));
    let map = device.buffer_from(&row_major(&guess.inverse_map.map(f64::recip)))?;
    device.copy(paths.node_mut(0).span(), centred.lend());
    device.add_to_each_row(
        device.buffer_from_f64(guess.start.iter().map(|value| -value))?.span(),
        centred.lend(),
    );
    let mut ends = paths.node_mut(paths.steps());
    device.matmul(
        Product::new(shape.rows, shape.width, shape.width),
        centred.span(),
        map.span(),
        ends.lend(),
    );
    device.add_to_each_row(device.buffer_from_f64(guess.end.clone())?.span(), ends);
    costs.dynamics.roll_out(Policy::ToEnds, paths);
    Ok(())
}
