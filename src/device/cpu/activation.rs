use crate::device::Activation;
use crate::formula::fast;

/// The activation's value and derivative.
#[inline(always)]
pub(super) fn value_and_slope(activation: Activation, z: f32) -> (f32, f32) {
    match activation {
        Activation::Identity => (z, 1.0),
        Activation::Relu => (if z < 0.0 { 0.0 } else { z }, f32::from(z > 0.0)),
        Activation::Silu => {
            // The clamp keeps the gate clear of subnormal numbers, which are slow.
            let gate = fast::sigmoid(if z < -40.0 { -40.0 } else { z });
            let value = z * gate;
            (value, value.mul_add(1.0 - gate, gate))
        }
        Activation::Tanh => {
            let value = fast::tanh(z);
            (value, value.mul_add(-value, 1.0))
        }
    }
}
