//! The population's log-density, by following points to a time at which the density is known and
//! integrating the field's divergence on the way.

use crate::base::{Array, Result, bad_input};
use crate::device::{Block, Device, Stack};
use crate::flow::VelocityField;
use crate::nn::{Evaluator, Wanted};

/// ln ρ at `time`, at each of the points. The divergence is exact, at one backward pass for each coordinate.
pub fn log_density(device: &Device, field: &VelocityField, points: &Array, time: f64) -> Result<Array> {
    let Some(reference) = &field.reference else {
        return Err(bad_input!(
            "a log-density needs a side whose density is known, and here both are samples; \
             transport the samples to a built-in distribution such as `gaussian`"
        ));
    };
    field.check_points(points)?;
    let (frame, shape) = (&field.frame, Stack { slices: 2, rows: points.rows(), width: points.width() });
    let mut flow = field.flow(device, shape)?;
    let (mut positions, mut growth) = (device.allocate(shape.len())?, device.allocate(shape.rows)?);
    let (weights, mut diagonal) = (device.buffer_from(&field.weights)?, device.allocate(shape.rows)?);
    let identity = device.buffer_from(
        &(1 - shape.width as isize..shape.width as isize).map(|i| f32::from(i == 0)).collect::<Vec<_>>(),
    )?;
    device.upload(&points.values, positions.span_mut());

    let mut add_divergence = |network: &mut Evaluator, first: usize, rows: usize, shares: &[f32]| {
        let (each_row, one_column) = (Block::rows(rows, shape.width), Block::rows(rows, 1));
        for (column, &share) in shares.iter().enumerate() {
            let unit = identity.span().skip(shape.width - 1 - column);
            device.copy_block(each_row.reading_every(0), unit, network.output_gradient.span_mut());
            network.backward(weights.span(), rows, Wanted::Input);
            let entries = network.input_gradient.span().skip(column);
            device.copy_block(one_column.reading_every(shape.width + 1), entries, diagonal.span_mut());
            device.axpby(share, diagonal.span(), 1.0, growth.part_mut(first, rows));
        }
    };
    let times = [time, reference.time];
    flow.carry(weights.span(), frame, &times, positions.span_mut(), Some(&mut add_divergence));

    let [_, scales] = frame.at(&times);
    let (here, there) = scales.split_at(shape.width);
    let stretch: f64 = here.iter().zip(there).map(|(here, there)| f64::from(there / here).ln()).sum();
    let known = reference.distribution.log_density(&Array::new(
        points.shape.clone(),
        device.to_vec(positions.span().skip(shape.slice_len()))?,
    ))?;
    let values: Vec<f32> = known
        .iter()
        .zip(device.to_vec(growth.span())?)
        .map(|(known, growth)| (known + stretch) as f32 + growth)
        .collect();
    match values.iter().position(|value| value.is_nan()) {
        None => Ok(Array::new([shape.rows], values)),
        Some(row) => Err(VelocityField::overflow(row)),
    }
}
