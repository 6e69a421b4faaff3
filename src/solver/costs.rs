//! All of a game's costs, on whole trajectories against a frozen population.

use crate::base::square::Pattern;
use crate::base::{Error, Metrics, Result, Warning, failed, named};
use crate::device::random::Key;
use crate::device::{Archive, Buffer, Cloud, Persist, Product, SpanMut, cpu};
use crate::ensemble::Ensemble;
use crate::game::formulas::Smoothing;
use crate::game::{
    Coupling, Domain, Dynamics, Estimate, Game, Learner, Occasion, Outputs, Rounds, Sampler, Sampling, Site,
    Stakes,
};
use crate::settings::Settings;
use std::ops::Range;
use std::sync::Arc;

struct Part {
    label: String,
    is_running: bool,
    is_toll: bool,
    estimate: Box<dyn Estimate>,
}

impl Part {
    /// The nodes at which it is paid.
    fn nodes<'a>(&self, paths: Cloud<'a>) -> Cloud<'a> {
        if self.is_running { paths } else { paths.ends() }
    }
}

pub struct Costs {
    pub ensemble: Ensemble,
    pub dynamics: Arc<dyn Dynamics>,
    parts: Vec<Part>,
    /// [slices, rows]: each node's weighted cost.
    values: Buffer,
    ones: Buffer,
}

/// The mean cost of some trajectories, by part.
#[derive(Clone, Copy)]
pub struct CostParts {
    pub kinetic: f64,
    pub running: f64,
    pub terminal: f64,
    /// What a planner charges. It steers the players, and is no part of the cost that is reported.
    pub toll: f64,
}

impl CostParts {
    pub fn paid(self) -> f64 {
        self.kinetic + self.running + self.terminal
    }

    pub fn total(self) -> f64 {
        self.paid() + self.toll
    }

    /// What errors of the cost are measured against. A constant added to a cost must not excuse them.
    pub fn scale(self) -> f64 {
        self.total().abs().max(self.kinetic).min(4.0 * self.kinetic) + 1e-3 * self.total().abs()
    }

    pub fn times(self, unit: f64) -> Self {
        Self {
            kinetic: unit * self.kinetic,
            running: unit * self.running,
            terminal: unit * self.terminal,
            toll: unit * self.toll,
        }
    }

    pub fn named(self) -> Metrics {
        let Self { kinetic, running, terminal, .. } = self;
        named([
            ("cost", self.paid()),
            ("kinetic_cost", kinetic),
            ("running_cost", running),
            ("terminal_cost", terminal),
        ])
    }
}

impl Costs {
    pub fn new(ensemble: &Ensemble, game: &Game, settings: &Settings, key: Key) -> Result<Self> {
        Self::of(ensemble, game, settings, key, |_, coupling, site| coupling.estimate(site))
    }

    /// The same costs with a population of their own to freeze, and on held-out data.
    pub fn for_judging(&self, game: &Game, settings: &Settings, key: Key) -> Result<Self> {
        Self::of(&self.ensemble, game, settings, key, |index, _, site| {
            self.parts[index].estimate.for_judging(site)
        })
    }

    fn of(
        ensemble: &Ensemble,
        game: &Game,
        settings: &Settings,
        key: Key,
        estimate: impl Fn(usize, &dyn Coupling, &Site) -> Result<Box<dyn Estimate>>,
    ) -> Result<Self> {
        let (device, shape, running) = (&ensemble.device, settings.shape(), settings.running_slices());
        let Settings { particles: points, population, batch, has_exact_moments, is_miniature, .. } =
            *settings;
        let smoothing = (settings.smoothing > 0.0).then(|| -> Result<_> {
            let points = Sampler::points(&cpu::open(), &game.initial, 33, key.purpose("kinks"))?;
            Ok(Smoothing { length: settings.smoothing, points })
        });
        let smoothing = smoothing.transpose()?;
        let parts = game.couplings().enumerate().map(|(index, coupling)| {
            let is_running = index < game.running.len();
            let slices = if is_running { &running[..] } else { &[(1.0, 1.0)] };
            let estimate = estimate(
                index,
                coupling,
                &Site {
                    ensemble,
                    slices,
                    points,
                    population,
                    batch,
                    key,
                    smoothing: smoothing.as_ref(),
                    is_in_game: true,
                    has_exact_moments,
                    is_stratified: settings.sampling == Sampling::Stratified
                        && game.initial.point_count().is_none(),
                    has_gaussian_starts: game.initial.is_gaussian(),
                    has_separate_groups: settings.has_separate_groups,
                    is_miniature,
                    is_noisy: false,
                    pattern: Pattern::Full,
                    domain: &Domain::Space,
                    has_sharp_densities: true,
                    others: &[],
                },
            )?;
            Ok(Part {
                label: coupling.label().to_string(),
                is_running,
                is_toll: coupling.is_toll(),
                estimate,
            })
        });
        Ok(Self {
            ensemble: ensemble.clone(),
            dynamics: game.dynamics(device),
            parts: parts.collect::<Result<_>>()?,
            values: device.allocate(shape.slices * shape.rows)?,
            ones: device.buffer_from(&vec![1.0; shape.slices])?,
        })
    }

    pub fn adapt(&mut self, population: Cloud) -> Result<()> {
        let starts = population.slices(0, 1);
        self.parts.iter_mut().try_for_each(|part| part.estimate.adapt(part.nodes(population), starts))
    }

    /// What satisfies every coupling.
    pub fn rounds(&self) -> Rounds {
        let all = || self.parts.iter().map(|part| part.estimate.rounds());
        let updates = all().map(|rounds| rounds.updates).min().unwrap_or(usize::MAX);
        Rounds { count: all().map(|rounds| rounds.count).max().unwrap_or(0), updates }
    }

    pub fn freeze(&mut self, population: Cloud) {
        self.parts.iter_mut().for_each(|part| part.estimate.freeze(part.nodes(population)));
    }

    pub fn learners(&mut self) -> impl Iterator<Item = &mut dyn Learner> {
        self.parts.iter_mut().filter_map(|part| part.estimate.learner())
    }

    /// The most updates that any coupling wants on this occasion.
    pub fn lessons(&mut self, occasion: Occasion) -> usize {
        self.learners().map(|learner| learner.lessons(occasion)).max().unwrap_or(0)
    }

    /// Gives each coupling those of these lessons that it wants.
    pub fn teach(
        &mut self,
        occasion: Occasion,
        lessons: Range<usize>,
        paths: Cloud,
        progress: f64,
    ) -> Result<()> {
        for part in &mut self.parts {
            let points = part.nodes(paths);
            if let Some(learner) = part.estimate.learner() {
                (lessons.start..lessons.end.min(learner.lessons(occasion)))
                    .try_for_each(|_| learner.learn(points, progress))?;
            }
        }
        Ok(())
    }

    /// Writes the gradient of the chosen couplings, and their cost at each node into `values`, as asked.
    fn evaluate(
        &mut self,
        chosen: Range<usize>,
        at: Cloud,
        is_population: bool,
        mut gradient: Option<SpanMut>,
        with_values: bool,
    ) {
        let (device, shape) = (&self.ensemble.device, at.shape);
        let mut values = with_values.then(|| self.values.part_mut(0, shape.slices * shape.rows));
        gradient.iter_mut().for_each(|all| device.fill(0.0, all.part(0, shape.len())));
        values.iter_mut().for_each(|all| device.fill(0.0, all.lend()));
        for part in &mut self.parts[chosen] {
            let points = part.nodes(at);
            let (first, count) =
                ((shape.slices - points.shape.slices) * shape.rows, points.shape.slices * shape.rows);
            let gradient = gradient.as_mut().map(|all| all.part(first * shape.width, count * shape.width));
            let value = values.as_mut().map(|all| all.part(first, count));
            part.estimate.add(points, is_population, Outputs { gradient, value });
        }
    }

    /// The gradient of the couplings alone.
    pub fn forces(&mut self, at: Cloud, is_population: bool, out: SpanMut) {
        self.evaluate(0..self.parts.len(), at, is_population, Some(out), false);
    }

    /// The gradient of each trajectory's whole cost.
    pub fn gradient(&mut self, at: Cloud, is_population: bool, mut out: SpanMut) {
        self.forces(at, is_population, out.lend());
        self.dynamics.adjoint(at, out);
    }

    /// Each trajectory's whole cost, and its gradient if asked.
    pub fn cost(&mut self, at: Cloud, mut costs: SpanMut, mut gradient: Option<SpanMut>) {
        self.evaluate(0..self.parts.len(), at, false, gradient.as_mut().map(SpanMut::lend), true);
        if let Some(gradient) = gradient {
            self.dynamics.adjoint(at, gradient);
        }
        self.dynamics.efforts(at, costs.lend());
        let product = Product::new(1, at.shape.rows, at.shape.slices).accumulating();
        self.ensemble.device.matmul(product, self.ones.span(), self.values.span(), costs);
    }

    /// Each trajectory's whole cost, on the host.
    pub fn each(&mut self, at: Cloud) -> Result<Vec<f32>> {
        let mut costs = self.ensemble.device.allocate(at.shape.rows)?;
        self.cost(at, costs.span_mut(), None);
        self.ensemble.device.to_vec(costs.span())
    }

    /// Returns whether any estimate has a width.
    pub fn widen(&mut self, factor: f64) -> bool {
        Vec::from_iter(self.parts.iter_mut().map(|part| part.estimate.widen(factor))).contains(&true)
    }

    /// Of each coupling's estimate, for the population just frozen.
    pub fn doubts(&mut self, population: Cloud, scale: f64, unit: f64) -> Result<Vec<Warning>> {
        let mut doubts = Vec::new();
        for index in 0..self.parts.len() {
            let (mean, part) = (self.mean_of(index..index + 1, population, false)?, &mut self.parts[index]);
            doubts.extend(part.estimate.doubts(part.nodes(population), Stakes { mean, scale, unit })?);
        }
        Ok(doubts)
    }

    pub fn mean_effort(&mut self, at: Cloud) -> Result<f64> {
        self.dynamics.efforts(at, self.values.span_mut());
        self.ensemble.mean(self.values.part(0, at.shape.rows))
    }

    fn mean_of(&mut self, chosen: Range<usize>, at: Cloud, is_population: bool) -> Result<f64> {
        self.evaluate(chosen, at, is_population, None, true);
        Ok(self.ensemble.mean(self.values.part(0, at.shape.slices * at.shape.rows))? * at.shape.slices as f64)
    }

    pub fn means(&mut self, at: Cloud, is_population: bool) -> Result<CostParts> {
        let mut means = CostParts { kinetic: self.mean_effort(at)?, running: 0.0, terminal: 0.0, toll: 0.0 };
        for index in 0..self.parts.len() {
            let (mean, part) = (self.mean_of(index..index + 1, at, is_population)?, &self.parts[index]);
            if !mean.is_finite() {
                return Err(not_finite(&part.label, "value"));
            }
            *match (part.is_toll, part.is_running) {
                (true, _) => &mut means.toll,
                (_, true) => &mut means.running,
                _ => &mut means.terminal,
            } += mean;
        }
        Ok(means)
    }

    /// The mean of the whole cost, which may be infinite or NaN.
    pub fn mean(&mut self, at: Cloud) -> Result<f64> {
        Ok(self.mean_effort(at)? + self.mean_of(0..self.parts.len(), at, false)?)
    }

    /// The coupling whose force at these trajectories is not finite, or else the largest, and whether it is finite.
    pub fn strongest(&mut self, at: Cloud, mut scratch: SpanMut) -> Result<(&str, bool)> {
        let mut strongest = (None, 0.0);
        for index in 0..self.parts.len() {
            self.evaluate(index..index + 1, at, false, Some(scratch.lend()), false);
            let moving = Cloud { points: scratch.span(), ..at }.slices(1, at.shape.slices - 1).points;
            let size = self.ensemble.dot(moving, moving)?;
            if !size.is_finite() {
                return Ok((&self.parts[index].label, false));
            }
            if size > strongest.1 {
                strongest = (Some(index), size);
            }
        }
        Ok((strongest.0.map_or("the kinetic cost", |index| &self.parts[index].label), true))
    }
}

pub fn not_finite(label: &str, what: &str) -> Error {
    failed!(
        "the {what} of {label} is not finite where the particles are; look there for an overflow, a division by zero, \
         or `ln` or `sqrt` of a negative number"
    )
}

impl Persist for Costs {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        // Version 1 computed some formulas in other steps.
        if !archive.predates(2) {
            for (index, buffer) in self.parts.iter_mut().flat_map(|part| part.estimate.frozen()).enumerate() {
                archive.buffer(&format!("{prefix}.frozen.{index}"), buffer)?;
            }
        }
        self.parts
            .iter_mut()
            .enumerate()
            .try_for_each(|(index, part)| part.estimate.persist(archive, prefix, index))
    }
}
