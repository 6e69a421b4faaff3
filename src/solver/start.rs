//! The first epoch's trajectories, from before there is a velocity field.

use super::costs::Costs;
use super::particles::Particles;
use crate::base::Result;
use crate::base::linalg::row_major;
use crate::device::Product;
use crate::ensemble::Paths;
use crate::game::{Guess, Policy};
use rayon::prelude::*;

/// Every player heads for its image under the guessed map.
pub fn along(guess: &Guess, costs: &Costs, paths: &mut Paths) -> Result<()> {
    let (device, shape) = (&costs.ensemble.device, paths.shape());
    let mut scratch = device.allocate(shape.slice_len())?;
    let mut centred = scratch.span_mut();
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

/// Every player takes the path of the pilot's player who starts nearest, unless resting is cheaper.
pub fn like(pilot: &Paths, particles: &mut Particles) -> Result<()> {
    let (ensemble, shape) = (particles.costs.ensemble.clone(), particles.paths.shape());
    let (device, width) = (&ensemble.device, shape.width);
    let (theirs, ours) = (
        ensemble.gather(pilot.cloud().slices(0, 1))?,
        ensemble.gather(particles.paths.cloud().slices(0, 1))?,
    );
    let nearest = |start: &[f32]| {
        let gaps = theirs
            .chunks_exact(width)
            .map(|other| other.iter().zip(start).map(|(a, b)| (a - b).powi(2)).sum::<f32>());
        gaps.zip(0..).min_by(|a, b| a.0.total_cmp(&b.0)).map_or(0.0, |(_, row)| f32::from_bits(row))
    };
    let indices = device.buffer_from(&ours.par_chunks(width).map(nearest).collect::<Vec<_>>())?;
    let (mut resting, mut gaps) = (Paths::new(device, shape)?, device.buffer_from(&ours)?);
    particles.costs.dynamics.roll_out(Policy::Rest, &mut particles.paths);
    resting.take_all(particles.paths.cloud());
    device.gather_rows(shape.rows, width, indices.span(), pilot.span(), particles.gradient.node_mut(0));
    device.axpby(-1.0, particles.gradient.span(), 1.0, gaps.span_mut());
    for node in 1..shape.slices {
        device.gather_rows(
            shape.rows,
            width,
            indices.span(),
            pilot.cloud().slices(node, 1).points,
            particles.paths.node_mut(node),
        );
        device.axpby(
            1.0 - node as f32 / pilot.steps() as f32,
            gaps.span(),
            1.0,
            particles.paths.node_mut(node),
        );
    }
    particles.adapt()?;
    let (borrowed, own) =
        (particles.costs.each(particles.paths.cloud())?, particles.costs.each(resting.cloud())?);
    let rests: Vec<f32> = borrowed
        .iter()
        .zip(own)
        .map(|(borrowed, own)| f32::from(!borrowed.is_finite() || own < *borrowed))
        .collect();
    particles.paths.take_where(resting.cloud(), device.buffer_from(&rests)?.span(), 1.0);
    Ok(())
}
