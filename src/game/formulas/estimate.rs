//! A formula coupling on a device: estimated from a population, then evaluated at any points.

use crate::base::Result;
use crate::device::{Buffer, Cloud, Device, Program, Role, Shared, Stack, Write};
use crate::ensemble::Ensemble;
use crate::formula::{Plan, TIME, Tape, WEIGHT};
use crate::game::{Estimate, Outputs, Site};
use std::sync::Arc;

pub struct FormulaEstimate {
    ensemble: Ensemble,
    /// With its kinks, for judging.
    exact: Arc<Plan>,
    width: usize,
    /// [slices, width]: each slice's time, weight and statistics.
    shared: Buffer,
    statistics: Vec<(Program, usize)>,
    pairs: Option<Pairs>,
    value: Program,
    gradient: Program,
}

struct Pairs {
    own: Features,
    other: Features,
    /// The population has the same features as a point, so its own pair sums are symmetric.
    same_features: bool,
    /// Absent where the gradient needs the value too.
    slopes: Option<Program>,
    slopes_and_value: Program,
    sums: Buffer,
}

struct Features {
    program: Program,
    values: Buffer,
    shape: Stack,
}

impl Features {
    fn new(device: &Device, tape: &Tape, slices: usize, rows: usize) -> Result<Self> {
        let shape = Stack { slices, rows, width: tape.outputs.len() };
        Ok(Self { program: device.compile(tape, Role::Map)?, values: device.allocate(shape.len())?, shape })
    }

    fn compute(&mut self, device: &Device, points: Cloud, shared: Shared) {
        self.shape.rows = points.shape.rows;
        device.map_points(&self.program, points, None, shared, Write::Replace, self.values.span_mut());
    }

    fn cloud(&self) -> Cloud<'_> {
        Cloud { shape: self.shape, points: self.values.span() }
    }
}

impl FormulaEstimate {
    pub fn new(plan: Plan, exact: Arc<Plan>, site: &Site) -> Result<Self> {
        let (device, slices) = (&site.ensemble.device, site.slices);
        let mut shared = vec![0.0; slices.len() * plan.shared];
        for (row, &(time, weight)) in shared.chunks_exact_mut(plan.shared).zip(slices) {
            (row[TIME], row[WEIGHT]) = (time as f32, weight as f32);
        }
        let statistics = plan
            .statistics
            .iter()
            .map(|stage| Ok((device.compile(&stage.tape, Role::Reduce(stage.reduction))?, stage.first)));
        let pairs = plan.pairs.as_ref().map(|stage| -> Result<Pairs> {
            let (features, count) = (stage.own_features.outputs.len(), slices.len());
            let role = Role::Pairs { pairing: stage.pairing, features };
            let other = stage.other_features.as_ref().unwrap_or(&stage.own_features);
            Ok(Pairs {
                own: Features::new(device, &stage.own_features, count, site.points)?,
                other: Features::new(device, other, count, site.population)?,
                same_features: stage.other_features.is_none(),
                slopes: (!plan.gradient_needs_value)
                    .then(|| device.compile(&stage.slopes, role))
                    .transpose()?,
                slopes_and_value: device.compile(&stage.slopes_and_value, role)?,
                sums: device.allocate(count * site.points * (features + 1))?,
            })
        });
        Ok(Self {
            ensemble: site.ensemble.clone(),
            shared: device.buffer_from(&shared)?,
            statistics: statistics.collect::<Result<_>>()?,
            pairs: pairs.transpose()?,
            value: device.compile(&plan.value, Role::Map)?,
            gradient: device.compile(&plan.gradient, Role::Map)?,
            width: plan.shared,
            exact,
        })
    }
}

impl Estimate for FormulaEstimate {
    fn freeze(&mut self, population: Cloud) {
        for (program, first) in &self.statistics {
            self.ensemble.statistics(program, population, self.width, *first, self.shared.span_mut());
        }
        if let Some(pairs) = &mut self.pairs {
            pairs.other.compute(
                &self.ensemble.device,
                population,
                Shared { width: self.width, values: self.shared.span() },
            );
        }
    }

    fn add(&mut self, points: Cloud, is_population: bool, outputs: Outputs) {
        let (device, shared) =
            (&self.ensemble.device, Shared { width: self.width, values: self.shared.span() });
        let sums = self.pairs.as_mut().map(|pairs| {
            let symmetric = is_population && pairs.same_features;
            if !symmetric {
                pairs.own.compute(device, points, shared);
            }
            let own = if symmetric { pairs.other.cloud() } else { pairs.own.cloud() };
            let (program, width) = match (&pairs.slopes, &outputs.value) {
                (Some(slopes), None) => (slopes, own.shape.width),
                _ => (&pairs.slopes_and_value, own.shape.width + 1),
            };
            self.ensemble.pair_means(program, own, pairs.other.cloud(), shared, pairs.sums.span_mut());
            Cloud { shape: Stack { width, ..points.shape }, points: pairs.sums.span() }
        });
        for (program, out) in [(&self.gradient, outputs.gradient), (&self.value, outputs.value)] {
            if let Some(out) = out {
                device.map_points(program, points, sums, shared, Write::Add, out);
            }
        }
    }

    fn for_judging(&self, site: &Site) -> Result<Box<dyn Estimate>> {
        Ok(Box::new(Self::new(Plan::clone(&self.exact), self.exact.clone(), site)?))
    }

    fn frozen(&mut self) -> Vec<&mut Buffer> {
        [&mut self.shared]
            .into_iter()
            .chain(self.pairs.as_mut().map(|pairs| &mut pairs.other.values))
            .collect()
    }
}
