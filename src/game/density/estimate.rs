//! A formula of the point and of its fitted density, on a device.

use super::axes::Axes;
use super::departure::{Departure, MOST_BEND};
use super::fit::{Fit, lowest_values};
use crate::base::{Result, Warning, warning, words};
use crate::device::{Archive, Buffer, Cloud, Program, Role, Shared, Stack, Write};
use crate::ensemble::Ensemble;
use crate::formula::{Binary, Graph, Id, Source, TIME, Tape, WEIGHT, keep_digits};
use crate::game::{Estimate, Learner, Outputs, Rounds, Site, Stakes};
use std::sync::Arc;

/// The shared inputs after the time and the weight: the slice's typical log-density, and how far below it counts.
const LEVEL: usize = WEIGHT + 1;
const FLOOR: usize = WEIGHT + 2;
const SHARED: usize = FLOOR + 1;
/// What a fit is taken to miss of the mean log-density, where that cannot be told.
const IF_UNKNOWN: f64 = 0.25;
/// The error that a density may leave in the cost, as a share of it.
const MOST_ERROR: f64 = 0.02;
/// A kernel's bias is measured against that of one this much wider.
const WIDER: f64 = 1.5;

/// What does not change with the site.
pub struct Formula {
    pub label: String,
    value: Tape,
    gradient: Tape,
    /// The weight, if it is that of a KL divergence.
    divergence: Option<f64>,
}

impl Formula {
    /// `cost` reads the point as X, and its log-density as Y 0.
    pub fn new(label: &str, mut graph: Graph, cost: Id, dimension: usize, divergence: Option<f64>) -> Self {
        let (x, fitted, shared) = (
            graph.inputs(Source::X, dimension),
            graph.inputs(Source::Y, dimension + 1),
            graph.inputs(Source::Shared, SHARED),
        );
        let floored = graph.binary(Binary::Max, fitted[dimension], shared[FLOOR]);
        let log_density = graph.add(floored, shared[LEVEL]);
        let cost = graph.substitute(&[cost], &[(fitted[0], log_density)].into())[0];
        let cost = keep_digits(&mut graph, &[cost], None)[0];
        let slopes = graph.gradient(&[(shared[WEIGHT], cost)], &[&x[..], &fitted[dimension..]].concat());
        let through_density: Vec<Id> =
            fitted.iter().map(|&slope| graph.multiply(slopes[dimension], slope)).collect();
        let gradient: Vec<Id> = (0..dimension).map(|i| graph.add(slopes[i], through_density[i])).collect();
        let value = graph.multiply(shared[WEIGHT], cost);
        Self {
            label: label.to_string(),
            value: Tape::new(&graph, &[value]),
            gradient: Tape::new(&graph, &gradient),
            divergence,
        }
    }
}

pub struct DensityEstimate {
    ensemble: Ensemble,
    formula: Arc<Formula>,
    fit: Box<dyn Fit>,
    slices: Vec<(f64, f64)>,
    /// How far below its level each slice's sparsest particle was. The particles say nothing of lower densities,
    /// and a player who strays must not be rewarded with them.
    depths: Option<Vec<f64>>,
    /// How much the fit overstates the population's mean log-density, by its Gaussian's noise.
    flattery: f64,
    /// So far. A Gaussian then is the whole fit, which spares the work and the noise of a correction.
    is_gaussian: bool,
    has_gaussian_starts: bool,
    /// It looks at the first slice alone, so that its form does not depend on the time grid.
    is_rigid: bool,
    is_noisy: bool,
    /// When it was last adapted.
    departure: Departure,
    shared: Buffer,
    fitted: Buffer,
    value: Program,
    gradient: Program,
}

impl DensityEstimate {
    pub fn new(formula: Arc<Formula>, fit: Box<dyn Fit>, dimension: usize, site: &Site) -> Result<Self> {
        let (device, slices) = (&site.ensemble.device, site.slices.len());
        let noise = if site.has_exact_moments {
            0.0
        } else {
            (dimension * dimension) as f64 / (2 * site.population) as f64
        };
        Ok(Self {
            ensemble: site.ensemble.clone(),
            fit,
            slices: site.slices.to_vec(),
            depths: site.is_in_game.then(|| vec![f64::NEG_INFINITY; slices]),
            flattery: noise,
            is_gaussian: site.has_gaussian_starts,
            has_gaussian_starts: site.has_gaussian_starts,
            is_rigid: site.is_miniature,
            is_noisy: site.is_noisy,
            departure: Departure::unknown(),
            shared: device.allocate(slices * SHARED)?,
            fitted: device.allocate(slices * site.points.max(site.population) * (dimension + 1))?,
            value: device.compile(&formula.value, Role::Map)?,
            gradient: device.compile(&formula.gradient, Role::Map)?,
            formula,
        })
    }

    fn mean(&mut self, population: Cloud, shift: f64) -> Result<f64> {
        let mut values = self.ensemble.device.allocate(population.shape.slices * population.shape.rows)?;
        self.apply(population, false, shift, Outputs { gradient: None, value: Some(values.span_mut()) });
        Ok(self.ensemble.mean(values.span())? * population.shape.slices as f64)
    }

    fn apply(&mut self, points: Cloud, is_floored: bool, shift: f64, outputs: Outputs) {
        let (device, mut shared) = (&self.ensemble.device, vec![0.0; self.shared.len()]);
        for (slice, (row, level)) in shared.chunks_exact_mut(SHARED).zip(self.fit.levels()).enumerate() {
            let depth =
                self.depths.as_ref().filter(|_| is_floored).map_or(f64::NEG_INFINITY, |depths| depths[slice]);
            (row[TIME], row[WEIGHT]) = (self.slices[slice].0 as f32, self.slices[slice].1 as f32);
            (row[LEVEL], row[FLOOR]) = ((level + shift) as f32, depth as f32);
        }
        device.upload(&shared, self.shared.span_mut());
        self.fit.evaluate(points, self.fitted.span_mut());
        let fitted = Cloud {
            shape: Stack { width: points.shape.width + 1, ..points.shape },
            points: self.fitted.span(),
        };
        let shared = Shared { width: SHARED, values: self.shared.span() };
        for (program, out) in [(&self.gradient, outputs.gradient), (&self.value, outputs.value)] {
            out.into_iter()
                .for_each(|out| device.map_points(program, points, Some(fitted), shared, Write::Add, out));
        }
    }
}

impl Estimate for DensityEstimate {
    fn adapt(&mut self, population: Cloud, starts: Cloud) -> Result<()> {
        let Stack { slices, width, .. } = population.shape;
        if self.is_gaussian || width > Axes::MOST {
            let seen = if self.is_rigid || slices == 1 { vec![0] } else { vec![slices / 2, slices - 1] };
            let seen = seen.into_iter().map(|slice| self.ensemble.gather(population.slices(slice, 1)));
            let seen = seen.collect::<Result<Vec<_>>>()?;
            if self.is_noisy {
                self.departure = Departure::of_noisy(&seen, width);
                self.is_gaussian = self.departure.is_gaussian();
            } else {
                self.departure =
                    Departure::of(&self.ensemble.gather(starts)?, &seen, width, self.has_gaussian_starts)?;
                self.is_gaussian &= self.departure.bend < MOST_BEND;
            }
        }
        self.fit.adapt(population, &self.departure, self.is_gaussian)?;
        self.fit.freeze(population)?;
        let Some(depths) = &mut self.depths else { return Ok(()) };
        self.fit.evaluate(population, self.fitted.span_mut());
        *depths = Vec::from_iter(
            lowest_values(&self.ensemble, population.shape, self.fitted.span())?.into_iter().map(f64::from),
        );
        Ok(())
    }

    fn renew(&mut self, population: Cloud) -> Result<()> {
        self.fit.renew(population)
    }

    fn rounds(&self) -> Rounds {
        self.fit.rounds()
    }

    fn freeze(&mut self, population: Cloud) {
        // A device that has failed says so again at its next download.
        let _ = self.fit.freeze(population);
    }

    fn add(&mut self, points: Cloud, is_population: bool, outputs: Outputs) {
        self.apply(points, !is_population, 0.0, outputs);
    }

    fn for_judging(&self, site: &Site) -> Result<Box<dyn Estimate>> {
        let (fit, dimension) = (self.fit.for_judging()?, self.formula.gradient.outputs.len());
        let copy = Self::new(self.formula.clone(), fit, dimension, site)?;
        Ok(Box::new(Self { is_gaussian: self.is_gaussian, ..copy }))
    }

    fn widen(&mut self, factor: f64) -> bool {
        self.fit.widen(factor)
    }

    fn doubts(&mut self, population: Cloud, stakes: Stakes) -> Result<Vec<Warning>> {
        let (label, rows) = (self.formula.label.clone(), population.shape.rows);
        let unseen =
            Some(self.fit.unseen(&self.departure)).filter(|nats| nats.is_finite()).unwrap_or(IF_UNKNOWN);
        let mut error = (self.mean(population, -self.flattery - unseen)? - stakes.mean).abs();
        if self.fit.widen(WIDER) {
            self.fit.freeze(population)?;
            // The bias grows with the square of the width.
            error += (self.mean(population, 0.0)? - stakes.mean).abs() / (WIDER * WIDER - 1.0);
            self.fit.widen(1.0);
            self.fit.freeze(population)?;
        }
        let noisy = warning!(
            "density_estimate",
            "{rows} particles leave the density of {label} uncertain enough to move the cost by {}; raise `particles`",
            words::number(error * stakes.unit)
        );
        let negative = self.formula.divergence.and_then(|weight| stakes.negative_divergence(&label, weight));
        Ok((error > MOST_ERROR * stakes.scale).then_some(noisy).into_iter().chain(negative).collect())
    }

    fn learner(&mut self) -> Option<&mut dyn Learner> {
        self.fit.learner()
    }

    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str, index: usize) -> Result<()> {
        if let Some(depths) = &mut self.depths {
            archive.numbers(&format!("{prefix}.density.{index}.depths"), depths)?;
            depths.resize(self.slices.len(), f64::NEG_INFINITY);
        }
        archive.flag(&format!("{prefix}.density.{index}.is_gaussian"), &mut self.is_gaussian)?;
        self.fit.persist(archive, &format!("{prefix}.density.{index}"))
    }
}
