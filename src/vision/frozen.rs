//! A trained network, applied to rows from the host in bounded memory.

use crate::base::{Array, Result, failed};
use crate::device::{Buffer, Device};
use crate::nn::{Model, Network, Pass};

/// The values that the workspace may take, unless a single row needs more.
const WORKSPACE_BUDGET: usize = 1 << 26;
const MOST_ROWS: usize = 256;

pub struct Frozen {
    device: Device,
    name: &'static str,
    pub network: Network,
    pub weights: Buffer,
    /// The rows that go through at once.
    pub microbatch: usize,
    /// The input, the output and the workspace.
    memory: Buffer,
}

impl Frozen {
    pub fn new(device: &Device, name: &'static str, network: Network, weights: &[f32]) -> Result<Self> {
        let (microbatch, len) = Self::sizes(&network);
        let (weights, memory) = (device.buffer_from(weights)?, device.allocate(len)?);
        Ok(Self { device: device.clone(), name, network, weights, microbatch, memory })
    }

    /// The values that `new` allocates.
    pub fn footprint(network: &Network) -> f64 {
        (Self::sizes(network).1 + <dyn Model>::weight_count(network)) as f64
    }

    fn sizes(network: &Network) -> (usize, usize) {
        let per_row = network.forward_workspace() + network.inputs() + network.outputs();
        let microbatch = (WORKSPACE_BUDGET / per_row).clamp(1, MOST_ROWS);
        (microbatch, microbatch * per_row)
    }

    /// One row of results for each row of `inputs`.
    pub fn apply(&mut self, inputs: &[f32]) -> Result<Array> {
        let Self { device, name, network, microbatch, .. } = self;
        let (width, outputs) = (network.inputs(), network.outputs());
        assert!(inputs.len().is_multiple_of(width), "{name} takes rows of {width}");
        let mut results = vec![0.0; inputs.len() / width * outputs];
        let batches = inputs.chunks(*microbatch * width);
        for (inputs, results) in batches.zip(results.chunks_mut(*microbatch * outputs)) {
            let (workspace, rest) = self.memory.span_mut().split(*microbatch * network.forward_workspace());
            let (mut input, mut output) = rest.split(inputs.len());
            device.upload(inputs, input.lend());
            let (weights, rows) = (self.weights.span(), inputs.len() / width);
            let pass = Pass { device: &**device, weights, rows, input: input.span(), for_backward: false };
            network.forward(pass, workspace, output.lend());
            device.download(output.span(), results)?;
        }
        if !results.iter().all(|value| value.is_finite()) {
            return Err(failed!("{name} gave values that are not finite; check its weights and its input"));
        }
        Ok(Array::new([inputs.len() / width, outputs], results))
    }
}
