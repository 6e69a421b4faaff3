//! The density in many dimensions, in layers. The first is the population's Gaussian, which whitens it. Along the few
//! axes that stand out as not Gaussian, the fit for few dimensions takes its place. If more is left, each other
//! coordinate gets a density of its own, and a network learns how they depend on each other.
//!
//! The network counts only once held-out particles show that it has found something, since it brings noise of its own.

use super::axes::Axes;
use super::columns::Columns;
use super::departure::Departure;
use super::fit::{Fit, lowest_values};
use super::local::LocalFit;
use super::network::Network;
use super::turning::Turning;
use super::whitening::Whitening;
use crate::base::{Metrics, Result, failed, lock};
use crate::device::random::Key;
use crate::device::{Archive, Block, Buffer, Cloud, Device, Persist, SpanMut, Stack};
use crate::ensemble::Ensemble;
use crate::game::{Learner, Occasion, Rounds};
use crate::nn::Schedule;

/// What a network must add to the mean log-density of particles that it has not seen.
const LEAST_GAIN: f64 = 0.01;
/// The network's updates in one round. More let it outrun the particles, and both then oscillate.
const LESSONS: usize = 8;

/// The population's density along the axes.
struct Marginal {
    fit: Box<dyn Fit>,
    /// The first whitened coordinates: of the frozen population, and of the points being evaluated.
    population: Buffer,
    points: Buffer,
    fitted: Buffer,
    /// In a fit that judges, each slice's lowest log-density at a particle. Whoever strays further along the axes is
    /// charged that, even at the centre of the other coordinates, where the whole density is not yet low.
    floors: Vec<f32>,
}

impl Marginal {
    fn find_floors(&mut self, ensemble: &Ensemble, shape: Stack) -> Result<()> {
        let population = Cloud { shape, points: self.population.span() };
        self.fit.freeze(population)?;
        self.fit.evaluate(population, self.fitted.span_mut());
        self.floors = lowest_values(ensemble, shape, self.fitted.span())?;
        Ok(())
    }

    /// Leaves the slopes and the values at `points` in `fitted`.
    fn evaluate(&mut self, device: &Device, shape: Stack) {
        self.fit.evaluate(Cloud { shape, points: self.points.span() }, self.fitted.span_mut());
        if self.floors.is_empty() {
            return;
        }
        let fitted = Stack { width: shape.width + 1, ..shape };
        // A device that has failed says so again at its next download.
        let Ok(mut values) = device.to_vec(self.fitted.part(0, fitted.len())) else { return };
        for (slice, &floor) in values.chunks_exact_mut(fitted.slice_len()).zip(&self.floors) {
            for row in slice.chunks_exact_mut(fitted.width).filter(|row| row[shape.width] < floor) {
                row.fill(0.0);
                row[shape.width] = floor;
            }
        }
        device.upload(&values, self.fitted.span_mut());
    }
}

pub struct LayeredFit {
    ensemble: Ensemble,
    /// Of the most points that are evaluated.
    shape: Stack,
    population: usize,
    is_rigid: bool,
    axes: Axes,
    turning: Turning,
    /// A fit that judges another keeps that one's axes, and so does one whose network counts.
    is_judging: bool,
    whitening: Whitening,
    marginal: Option<Marginal>,
    columns: Columns,
    /// The frozen population, whitened, while the columns are in use.
    frozen: Vec<f32>,
    network: Network,
    is_active: bool,
    /// The Gaussian and the axes leave nothing more to find.
    is_plain: bool,
    /// The rounds in which the network could have been probed. Probes that find nothing become rarer.
    chances: usize,
    /// For each slice, what makes the network's correction integrate to one.
    offsets: Vec<f64>,
    white: Buffer,
    values: Buffer,
}

impl LayeredFit {
    pub fn new(
        ensemble: &Ensemble,
        shape: Stack,
        population: usize,
        is_rigid: bool,
        times: Vec<f32>,
        key: Key,
    ) -> Result<Self> {
        Self::around(
            Network::new(&ensemble.device, shape, times, key)?,
            ensemble,
            shape,
            population,
            is_rigid,
        )
    }

    fn around(
        network: Network,
        ensemble: &Ensemble,
        shape: Stack,
        population: usize,
        is_rigid: bool,
    ) -> Result<Self> {
        Ok(Self {
            ensemble: ensemble.clone(),
            shape,
            population,
            is_rigid,
            axes: Axes::none(shape.width),
            turning: Turning::new(),
            is_judging: false,
            whitening: Whitening::new(ensemble, shape)?,
            marginal: None,
            columns: Columns::default(),
            frozen: Vec::new(),
            network,
            is_active: false,
            is_plain: true,
            chances: 0,
            offsets: vec![0.0; shape.slices],
            white: ensemble.device.allocate(shape.len())?,
            values: ensemble.device.allocate(shape.slices * shape.rows)?,
        })
    }

    fn marginal(&self, width: usize, fit: Box<dyn Fit>) -> Result<Marginal> {
        let room = |width: usize| self.ensemble.device.allocate(Stack { width, ..self.shape }.len());
        Ok(Marginal {
            fit,
            population: room(width)?,
            points: room(width)?,
            fitted: room(width + 1)?,
            floors: Vec::new(),
        })
    }

    fn set_axes(&mut self, axes: Axes) -> Result<()> {
        if axes.count != self.axes.count {
            let shape = Stack { width: axes.count, ..self.shape };
            let fit = (axes.count > 0)
                .then(|| LocalFit::new(&self.ensemble, shape, self.population, self.is_rigid, false));
            self.marginal = fit.map(|fit| self.marginal(axes.count, Box::new(fit?))).transpose()?;
        }
        self.axes = axes;
        Ok(())
    }

    /// Fits the Gaussian and the columns, and hands the population's coordinates along the axes to `then`.
    fn follow(
        &mut self,
        population: Cloud,
        then: impl FnOnce(&mut dyn Fit, Cloud) -> Result<()>,
    ) -> Result<()> {
        self.whitening.fit(population, &self.axes)?;
        if self.marginal.is_some() || !self.is_plain {
            self.whitening.whiten(population, self.white.span_mut());
        }
        self.frozen = self
            .ensemble
            .device
            .to_vec(self.white.part(0, usize::from(!self.is_plain) * population.shape.len()))?;
        self.columns = Columns::fit(&self.frozen, population.shape);
        let Some(marginal) = &mut self.marginal else { return Ok(()) };
        let shape = Stack { width: self.axes.count, ..population.shape };
        let block = Block::rows(shape.slices * shape.rows, shape.width).reading_every(self.shape.width);
        self.ensemble.device.copy_block(block, self.white.span(), marginal.population.span_mut());
        then(&mut *marginal.fit, Cloud { shape, points: marginal.population.span() })
    }
}

impl Fit for LayeredFit {
    fn adapt(&mut self, population: Cloud, departure: &Departure, is_gaussian: bool) -> Result<()> {
        if !(self.is_judging || self.is_active || is_gaussian) {
            let axes = departure.axes(&self.axes, &mut self.turning)?;
            self.set_axes(axes)?;
            tracing::debug!("the density has {} axes; the bend is {:.4}", self.axes.count, departure.bend);
        }
        if !self.is_judging {
            let is_explained = departure.is_all_bend() && departure.beyond(self.axes.count) < LEAST_GAIN;
            self.is_plain = !self.is_active && (is_gaussian || is_explained || self.is_rigid);
        }
        if self.marginal.is_some() {
            self.follow(population, |fit, along| fit.adapt(along, departure, false))?;
        }
        match self.marginal.as_mut().filter(|_| self.is_judging) {
            Some(marginal) => {
                marginal.find_floors(&self.ensemble, Stack { width: self.axes.count, ..population.shape })
            }
            None => Ok(()),
        }
    }

    fn renew(&mut self, population: Cloud) -> Result<()> {
        if self.marginal.is_some() { self.follow(population, |fit, along| fit.renew(along)) } else { Ok(()) }
    }

    fn widen(&mut self, factor: f64) -> bool {
        self.marginal.as_mut().is_some_and(|marginal| marginal.fit.widen(factor))
    }

    fn unseen(&self, departure: &Departure) -> f64 {
        match (self.is_active, self.is_plain) {
            (true, _) => 0.0,
            (_, true) => departure.beyond(self.axes.count),
            _ => departure.beyond(self.axes.count).min(departure.between_coordinates()),
        }
    }

    fn freeze(&mut self, population: Cloud) -> Result<()> {
        self.follow(population, |fit, along| fit.freeze(along))
    }

    fn evaluate(&mut self, points: Cloud, mut out: SpanMut) {
        let (device, shape, kept) = (&self.ensemble.device, points.shape, self.axes.count);
        let (count, width) = (shape.slices * shape.rows, shape.width);
        self.whitening.whiten(points, self.white.span_mut());
        if self.is_active {
            self.network.hold(Cloud { shape, points: self.white.span() });
        }
        let along = Block::rows(count, kept);
        if let Some(marginal) = &mut self.marginal {
            device.copy_block(along.reading_every(width), self.white.span(), marginal.points.span_mut());
            marginal.evaluate(device, Stack { width: kept, ..shape });
            device.fill(0.0, marginal.points.part_mut(0, count * kept));
            device.copy_block(along.writing_every(width), marginal.points.span(), self.white.span_mut());
        }
        if self.columns.is_fitted() {
            // A device that has failed says so again at its next download.
            let Ok(mut white) = device.to_vec(self.white.part(0, shape.len())) else { return };
            device.upload(&self.columns.evaluate(&mut white, shape, kept), self.values.span_mut());
            device.upload(&white, self.white.span_mut());
        } else {
            device.row_dots(
                Stack::flat(count, width),
                self.white.span(),
                self.white.span(),
                self.values.span_mut(),
            );
            device.scale_and_shift(-0.5, 0.0, self.values.part_mut(0, count));
        }
        if let Some(Marginal { fitted, .. }) = &mut self.marginal {
            let values = Block::rows(count, 1).reading_every(kept + 1);
            device.add_block(values, fitted.span().skip(kept), self.values.span_mut());
            device.scale_and_shift(-1.0, 0.0, fitted.part_mut(0, count * (kept + 1)));
            device.copy_block(
                along.reading_every(kept + 1).writing_every(width),
                fitted.span(),
                self.white.span_mut(),
            );
        }
        if self.is_active {
            self.network.correct(self.values.span_mut(), Some(self.white.span_mut()));
        }
        let slopes = self.whitening.slopes(Cloud { shape, points: self.white.span() }).points;
        device.copy_block(Block::rows(count, width).writing_every(width + 1), slopes, out.lend());
        device.copy_block(
            Block::rows(count, 1).writing_every(width + 1),
            self.values.span(),
            out.split(width).1,
        );
    }

    fn levels(&self) -> Vec<f64> {
        let mut levels: Vec<f64> =
            self.whitening.log_peaks.iter().zip(&self.offsets).map(|(peak, offset)| peak + offset).collect();
        let standard_peak = -0.5 * self.axes.count as f64 * std::f64::consts::TAU.ln();
        for (level, own) in
            levels.iter_mut().zip(self.marginal.iter().flat_map(|marginal| marginal.fit.levels()))
        {
            *level += own - standard_peak;
        }
        levels
    }

    fn for_judging(&self) -> Result<Box<dyn Fit>> {
        let network = self.network.shared(self.shape)?;
        let copy = Self::around(network, &self.ensemble, self.shape, self.population, self.is_rigid)?;
        let marginal =
            self.marginal.as_ref().map(|own| self.marginal(self.axes.count, own.fit.for_judging()?));
        let (axes, marginal) = (self.axes.clone(), marginal.transpose()?);
        Ok(Box::new(Self {
            is_active: self.is_active,
            is_plain: self.is_plain,
            is_judging: true,
            axes,
            marginal,
            ..copy
        }))
    }

    fn rounds(&self) -> Rounds {
        match (&self.marginal, self.is_active) {
            (_, true) => Rounds { count: 30, updates: 2 },
            (Some(marginal), _) => marginal.fit.rounds(),
            _ => Rounds { count: 4, updates: if self.is_plain { 3 } else { 8 } },
        }
    }

    fn learner(&mut self) -> Option<&mut dyn Learner> {
        Some(self)
    }
}

impl Learner for LayeredFit {
    fn lessons(&self, occasion: Occasion) -> usize {
        usize::from(occasion == Occasion::Settled || self.is_active && occasion == Occasion::Refreshed)
    }

    fn learn(&mut self, population: Cloud, progress: f64) -> Result<()> {
        self.chances += usize::from(!self.is_active && !self.is_plain);
        let may_probe = !self.is_plain && self.chances.is_power_of_two() && population.shape.rows >= 64;
        if !self.is_active && !may_probe {
            return Ok(());
        }
        if self.is_active {
            self.network.hold_particles(&self.frozen, population.shape, self.axes.count)?;
            (0..LESSONS).for_each(|_| self.network.train(Schedule::Cosine.factor(progress.max(0.02))));
        } else {
            let gain = self.network.probe(&self.frozen, population.shape, self.axes.count)?;
            tracing::debug!("a network adds {gain:.4} to the log-density");
            self.is_active = gain > LEAST_GAIN;
            // The particles would overshoot a correction that came all at once.
            self.network.forget();
        }
        Ok(())
    }

    fn calibrate(&mut self) -> Result<()> {
        if self.is_active {
            let shape = Stack { rows: self.population, ..self.shape };
            self.network.hold_particles(&self.frozen, shape, self.axes.count)?;
            self.offsets = self.network.log_masses()?.into_iter().map(|log| -log).collect();
        }
        Ok(())
    }

    fn metrics(&self) -> Result<Metrics> {
        match lock(&self.network.trainer).mean_loss()?.is_finite() {
            true => Ok(Metrics::new()),
            false => Err(failed!(
                "the network of a density diverged; weaken that coupling, or give it a `bandwidth`"
            )),
        }
    }

    fn end_epoch(&mut self) -> Result<()> {
        lock(&self.network.trainer).end_epoch()
    }
}

impl Persist for LayeredFit {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.flag(&format!("{prefix}.is_active"), &mut self.is_active)?;
        archive.flag(&format!("{prefix}.is_plain"), &mut self.is_plain)?;
        archive.count(&format!("{prefix}.chances"), &mut self.chances)?;
        archive.numbers(&format!("{prefix}.offsets"), &mut self.offsets)?;
        self.whitening.persist(archive, prefix)?;
        if !archive.predates(3) {
            let mut axes = self.axes.clone();
            axes.persist(archive, &format!("{prefix}.axes"))?;
            self.set_axes(axes)?;
            self.columns.persist(archive, &format!("{prefix}.columns"))?;
        }
        if !archive.predates(7) {
            self.turning.persist(archive, &format!("{prefix}.turning"))?;
        }
        if let Some(marginal) = &mut self.marginal {
            marginal.fit.persist(archive, &format!("{prefix}.marginal"))?;
        }
        lock(&self.network.trainer).persist(archive, prefix)
    }
}
