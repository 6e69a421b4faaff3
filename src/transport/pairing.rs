//! Choosing which start of a minibatch goes to which end. The costs come from the device, and the choice is made on the host.

use super::assignment::Assignment;
use super::sinkhorn::Sinkhorn;
use crate::base::{Result, failed};
use crate::device::random::Key;
use crate::device::{Buffer, Device, Product, Span, SpanMut};

const SINKHORN_TOLERANCE: f32 = 0.02;
const SINKHORN_ROUNDS: usize = 100;

enum Rule {
    Exact(Assignment),
    /// Each start draws its end from its row of the entropic plan with this ε.
    Entropic(Sinkhorn, f32),
}

pub struct Pairer {
    device: Device,
    rule: Rule,
    rows: usize,
    device_costs: Buffer,
    device_choices: Buffer,
    costs: Vec<f32>,
    /// The bits of each start's end.
    choices: Vec<f32>,
}

impl Pairer {
    /// The exact pairing, or the entropic one for the squared distance with this ε.
    pub fn new(device: &Device, rows: usize, epsilon: Option<f32>) -> Result<Self> {
        let entropic = epsilon.map(|epsilon| Rule::Entropic(Sinkhorn::new(rows), epsilon));
        Ok(Self {
            device: device.clone(),
            rule: entropic.unwrap_or_else(|| Rule::Exact(Assignment::new(rows))),
            rows,
            device_costs: device.allocate(rows * rows)?,
            device_choices: device.allocate(rows)?,
            costs: Vec::new(),
            choices: vec![0.0; rows],
        })
    }

    /// Writes the row of `payload` that belongs to each start's end.
    pub fn pair(&mut self, key: Key, starts: Span, ends: Span, payload: Span, out: SpanMut) -> Result<()> {
        let (rows, width) = (self.rows, starts.len() / self.rows);
        // The squared lengths in |x − y|² are the same for every pairing.
        let product = Product::new(rows, rows, width).b_transposed().scaled(-2.0);
        self.device.matmul(product, starts, ends, self.device_costs.span_mut());
        self.costs.resize(rows * rows, 0.0);
        self.device.download(self.device_costs.span(), &mut self.costs)?;
        if !self.costs.iter().sum::<f32>().is_finite() {
            return Err(failed!("the distances within a batch overflow f32; rescale the points"));
        }
        match &mut self.rule {
            Rule::Exact(assignment) => {
                assignment.solve(&self.costs);
                let pairs = self.choices.iter_mut().zip(&assignment.column_of);
                pairs.for_each(|(bits, &column)| *bits = f32::from_bits(column as u32));
            }
            Rule::Entropic(sinkhorn, epsilon) => {
                sinkhorn.solve(&self.costs, *epsilon, SINKHORN_TOLERANCE, SINKHORN_ROUNDS);
                for (row, bits) in self.choices.iter_mut().enumerate() {
                    let mut left =
                        key.uniforms(row as u64)[0] * sinkhorn.shares(&self.costs, row).sum::<f32>();
                    let column = sinkhorn.shares(&self.costs, row).position(|share| {
                        left -= share;
                        left <= 0.0
                    });
                    *bits = f32::from_bits(column.unwrap_or(rows - 1) as u32);
                }
            }
        }
        self.device.upload(&self.choices, self.device_choices.span_mut());
        self.device.gather_rows(rows, width, self.device_choices.span(), payload, out);
        Ok(())
    }
}
