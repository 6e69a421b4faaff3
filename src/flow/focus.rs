//! First weights that look where the motion is.
//!
//! Forces are gradients, so a field reads the directions in which it pushes. In high dimension those may be few, and a
//! network that starts out reading all directions alike spends long unlearning the rest.

use super::Frame;
use crate::base::Result;
use crate::base::linalg::{Mat, Spectrum, row_major, trace};
use crate::device::{Cloud, Device, Product, SpanMut};
use crate::ensemble::Ensemble;

/// The time intervals that are looked at.
const INTERVALS: usize = 8;

/// `weights` are a first layer's, with a row for each coordinate and one for the time. `framed` are the trajectories.
pub fn focus(ensemble: &Ensemble, framed: Cloud, frame: &Frame, weights: SpanMut) -> Result<()> {
    let (device, steps, width) = (&ensemble.device, framed.shape.slices - 1, framed.shape.width);
    let (mut moves, mut pooled) =
        (device.allocate(framed.shape.slice_len())?, Mat::<f64>::zeros(width, width));
    let stride = steps.div_ceil(INTERVALS);
    for node in (0..steps).step_by(stride) {
        let [from, to] = [node, steps.min(node + stride)].map(|node| framed.slices(node, 1));
        device.copy(to.points, moves.span_mut());
        device.axpby(-1.0, from.points, 1.0, moves.span_mut());
        let products = ensemble.mean_products(Cloud { points: moves.span(), ..from })?;
        // A push is a slope in the plain coordinates, and so gains two factors of the scale as a slope in the frame.
        let scales = frame.scales.row(node.min(frame.scales.rows() - 1));
        let widest = scales.iter().copied().fold(0.0, f32::max);
        let factor = |i: usize| f64::from(scales[i] / widest).powi(2);
        pooled +=
            Mat::from_fn(width, width, |i, j| f64::from(products[i * width + j]) * factor(i) * factor(j));
    }
    aim(device, pooled, 1, weights)
}

/// Turns a first layer's weights toward the directions in which `pooled` is large. Its last `clocks` inputs are the time.
pub fn aim(device: &Device, pooled: Mat<f64>, clocks: usize, mut weights: SpanMut) -> Result<()> {
    let (width, inputs, total) = (pooled.nrows(), pooled.nrows() + clocks, trace(&pooled));
    if !total.is_normal() {
        return Ok(());
    }
    let shares = Spectrum::of(&(pooled / total))?;
    let directions = shares.values.iter().map(|share| share * share).sum::<f64>().recip();
    // The layer's inputs keep their variance.
    let gain = inputs as f64 / (directions + clocks as f64);
    let reading = shares.map(|share| (gain * directions * share.max(0.0)).sqrt());
    let all = Mat::from_fn(inputs, inputs, |i, j| match i.max(j) < width {
        true => reading[(i, j)],
        false => f64::from(i == j) * gain.sqrt(),
    });
    let (matrix, mut before) = (device.buffer_from(&row_major(&all))?, device.allocate(weights.len())?);
    device.copy(weights.span(), before.span_mut());
    let product = Product::new(inputs, weights.len() / inputs, inputs);
    device.matmul(product, matrix.span(), before.span(), weights.lend());
    Ok(())
}
