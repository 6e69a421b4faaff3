//! A formula coupling on a device: estimated from a population, then evaluated at any points.

use super::Sums;
use crate::base::Result;
use crate::device::{Buffer, Cloud, Device, Program, Role, Shared, Stack, Write};
use crate::formula::Plan;
use crate::game::{Estimate, Outputs, Site};
use std::sync::Arc;

pub struct FormulaEstimate {
    device: Device,
    /// With its kinks, for judging.
    exact: Arc<Plan>,
    sums: Sums,
    /// Several pair sums side by side, and the columns that they take.
    joined: Option<(Buffer, usize)>,
    /// Each with the number of its outputs.
    value: (Program, usize),
    gradient: (Program, usize),
}

impl FormulaEstimate {
    pub fn new(plan: Plan, exact: Arc<Plan>, site: &Site) -> Result<Self> {
        let (device, width, has_several) =
            (&site.ensemble.device, plan.passes.sum_columns(), plan.passes.pairs.len() > 1);
        let joined =
            has_several.then(|| device.allocate(site.slices.len() * site.points * width)).transpose()?;
        Ok(Self {
            device: device.clone(),
            sums: Sums::new(&plan.passes, site, has_several || plan.gradient_needs_value)?,
            joined: joined.map(|joined| (joined, width)),
            value: (device.compile(&plan.value, Role::Map)?, 1),
            gradient: (device.compile(&plan.gradient, Role::Map)?, plan.gradient.outputs.len()),
            exact,
        })
    }
}

impl Estimate for FormulaEstimate {
    fn meet(&mut self, others: &[Cloud], _: bool) -> Result<()> {
        self.sums.meet(others);
        Ok(())
    }

    fn freeze(&mut self, population: Cloud) {
        self.sums.freeze(population);
    }

    fn add(&mut self, points: Cloud, is_population: bool, outputs: Outputs) {
        let (needs_value, Outputs { mut gradient, mut value }) = (outputs.value.is_some(), outputs);
        let mut add_slices = |first: usize, sums: Option<Cloud>, shared: Shared| {
            let points = sums.map_or(points, |sums| points.slices(first, sums.shape.slices));
            for ((program, width), out) in [(&self.gradient, &mut gradient), (&self.value, &mut value)] {
                if let Some(out) = out {
                    let out = out.lend().split(first * points.shape.rows * width).1;
                    self.device.map_points(program, points, sums, shared, Write::Add, out);
                }
            }
        };
        match &mut self.joined {
            Some((joined, width)) => {
                self.sums.all(points, is_population, *width, joined.span_mut());
                let shape = Stack { width: *width, ..points.shape };
                add_slices(0, Some(Cloud { shape, points: joined.span() }), self.sums.shared());
            }
            None => self.sums.only(points, is_population, needs_value, add_slices),
        }
    }

    fn for_judging(&self, site: &Site) -> Result<Box<dyn Estimate>> {
        Ok(Box::new(Self::new(Plan::clone(&self.exact), self.exact.clone(), site)?))
    }

    fn frozen(&mut self) -> Vec<&mut Buffer> {
        self.sums.frozen()
    }
}
