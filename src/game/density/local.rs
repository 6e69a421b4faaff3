//! The density in a few dimensions: ρ ≈ q · (K ∗ particles) / (K ∗ q), for a Gaussian kernel K and a mixture q.
//!
//! The mixture is coarse: it finds the population's groups, and so the kernel's size and shape. The ratio adds the
//! detail, and is 1 wherever the mixture is right, so the kernel's blur cancels. A fine mixture would not do alone,
//! since particles that flee overlapping bumps make ripples grow.
//!
//! Each particle keeps its shares in the bumps until the mixture is next adapted. In between, the density is a smooth
//! function of the particles' positions, which the proximal update can solve for.

use super::departure::Departure;
use super::fit::Fit;
use super::local_formulas::{LocalFormulas, gaussian_width};
use super::mixture::{MOST_BUMPS, Shares};
use super::{Bump, Mixture};
use crate::base::Result;
use crate::device::{Archive, Buffer, Cloud, Persist, Shared, SpanMut, Stack, Write};
use crate::ensemble::Ensemble;
use crate::game::Rounds;
use rayon::prelude::*;

/// What each bump must add to the mean log-density.
const LEAST_GAIN: f64 = 0.005;

pub struct LocalFit {
    ensemble: Ensemble,
    /// Of the most points that are evaluated, and of the population.
    shape: Stack,
    population: Stack,
    /// All slices share the first's bumps, and nothing corrects them.
    is_rigid: bool,
    is_stratified: bool,
    is_corrected: bool,
    widening: f64,
    /// Each slice's mixture when it was last adapted, and the population then, from which `shares` follow.
    adapted: Vec<Mixture>,
    anchors: Vec<f32>,
    shares: Vec<Shares>,
    frozen: Vec<Mixture>,
    formulas: LocalFormulas,
    /// [slices, bumps, two Gaussians]: each bump, and the bump blurred by the kernel.
    bumps: Buffer,
    /// [slices, one Gaussian]
    kernels: Buffer,
    /// The population, and the points being evaluated, in units of the kernel.
    others: Buffer,
    own: Buffer,
    bump_sums: Buffer,
    pair_sums: Buffer,
}

impl LocalFit {
    pub fn new(
        ensemble: &Ensemble,
        shape: Stack,
        population: usize,
        is_rigid: bool,
        is_stratified: bool,
    ) -> Result<Self> {
        let (device, Stack { slices, rows, width }) = (&ensemble.device, shape);
        // A particle counts itself, but neighbours that are stratified leave room for it.
        let own = if is_stratified { 0.0 } else { 1.0 - 1.0 / width as f64 };
        Ok(Self {
            is_stratified,
            ensemble: ensemble.clone(),
            shape,
            population: Stack { rows: population, ..shape },
            is_rigid,
            is_corrected: false,
            widening: 1.0,
            adapted: Vec::new(),
            anchors: Vec::new(),
            shares: Vec::new(),
            frozen: Vec::new(),
            formulas: LocalFormulas::new(ensemble, width, [rows, population], own)?,
            bumps: device.allocate(slices * MOST_BUMPS * 2 * gaussian_width(width))?,
            kernels: device.allocate(slices * gaussian_width(width))?,
            others: device.allocate(slices * population * width)?,
            own: device.allocate(shape.len())?,
            bump_sums: device.allocate(slices * rows * 2 * (width + 1))?,
            pair_sums: device.allocate(slices * rows * (width + 1))?,
        })
    }

    fn find_shares(&mut self) {
        let slices = self.anchors.par_chunks(self.population.slice_len());
        self.shares = slices.zip(&self.adapted).map(|(points, mixture)| mixture.shares(points).0).collect();
    }

    fn table(&self) -> Stack {
        let rows = self.frozen.iter().map(|mixture| mixture.0.len()).max().unwrap_or(1);
        Stack { rows, width: 2 * gaussian_width(self.shape.width), ..self.shape }
    }

    fn upload(&mut self) {
        let (rows, mut bumps, mut kernels) = (self.table().rows, Vec::new(), Vec::new());
        // Scott's rule, and a little more where neighbours are few: the forces need the density's slope.
        let (count, dimension) = (self.population.rows as f64, self.shape.width as f64);
        let factor = (0.8 + 0.2 * dimension) * count.powf(-1.0 / (dimension + 4.0));
        for (mixture, level) in self.frozen.iter().zip(self.levels()) {
            let kernel = mixture.kernel(self.widening * factor);
            // A kernel of no height leaves the ratio at 1.
            let hidden = if self.is_corrected { 0.0 } else { 1e4 };
            kernels.extend(kernel.for_device(level + hidden));
            for index in 0..rows {
                // The sum over pairs is a mean. Rows past the last bump have no height.
                let bump = &mixture.0[index.min(mixture.0.len() - 1)];
                let level = if index < mixture.0.len() { level - (rows as f64).ln() } else { level + 1e4 };
                let blurred =
                    Bump::new(bump.weight, bump.mean.clone(), &bump.covariance + &kernel.covariance);
                bumps.extend(bump.for_device(level).chain(blurred.for_device(level + hidden)));
            }
        }
        self.ensemble.device.upload(&bumps, self.bumps.span_mut());
        self.ensemble.device.upload(&kernels, self.kernels.span_mut());
    }
}

impl Fit for LocalFit {
    fn adapt(&mut self, population: Cloud, _: &Departure, is_gaussian: bool) -> Result<()> {
        self.is_corrected = !is_gaussian && !self.is_rigid;
        let width = self.shape.width;
        self.anchors =
            self.ensemble.gather(population.slices(0, if self.is_rigid { 1 } else { self.shape.slices }))?;
        let slices = self.anchors.par_chunks(population.shape.slice_len()).enumerate();
        self.adapted = slices
            .map(|(slice, points)| match is_gaussian {
                true => Mixture::single(points, width),
                false => Mixture::fit(points, width, self.frozen.get(slice), LEAST_GAIN),
            })
            .collect();
        self.find_shares();
        Ok(())
    }

    fn renew(&mut self, population: Cloud) -> Result<()> {
        self.anchors = self.ensemble.gather(population)?;
        let slices = self.anchors.par_chunks(population.shape.slice_len());
        self.adapted =
            slices.zip(&self.frozen).map(|(points, mixture)| mixture.iterated(points, 1)).collect();
        self.find_shares();
        Ok(())
    }

    fn widen(&mut self, factor: f64) -> bool {
        self.widening = factor;
        self.is_corrected
    }

    fn freeze(&mut self, population: Cloud) -> Result<()> {
        if self.adapted.is_empty() {
            self.adapt(population, &Departure::unknown(), false)?;
        }
        let (points, fitted) = (self.ensemble.gather(population)?, self.adapted.len());
        let slices = points.par_chunks(population.shape.slice_len()).enumerate();
        self.frozen = slices
            .map(|(slice, points)| {
                self.adapted[slice % fitted].following(&self.shares[slice % fitted], points)
            })
            .collect();
        self.upload();
        let kernels = Shared { width: gaussian_width(self.shape.width), values: self.kernels.span() };
        let (features, others) = (&self.formulas.features, self.others.span_mut());
        self.ensemble.device.map_points(features, population, None, kernels, Write::Replace, others);
        Ok(())
    }

    fn evaluate(&mut self, points: Cloud, out: SpanMut) {
        let (device, formulas, shape) = (&self.ensemble.device, &self.formulas, points.shape);
        let kernels = Shared { width: gaussian_width(shape.width), values: self.kernels.span() };
        let bumps = Cloud { shape: self.table(), points: self.bumps.span() };
        device.pair_sums(&formulas.bumps, points, bumps, kernels, self.bump_sums.span_mut());
        if self.is_corrected {
            device.map_points(&formulas.features, points, None, kernels, Write::Replace, self.own.span_mut());
            let own = Cloud { shape, points: self.own.span() };
            let others = Cloud { shape: self.population, points: self.others.span() };
            formulas.neighbours.compute(
                [own.into(), others.into()],
                kernels,
                shape.width + 1,
                self.pair_sums.span_mut(),
            );
        } else {
            device.fill(0.0, self.pair_sums.span_mut());
        }
        let [bump_sums, pair_sums] = [(2, &self.bump_sums), (1, &self.pair_sums)].map(|(count, sums)| {
            Cloud { shape: Stack { width: count * (shape.width + 1), ..shape }, points: sums.span() }
        });
        device.map_points(&formulas.logarithm, bump_sums, Some(pair_sums), kernels, Write::Replace, out);
    }

    fn levels(&self) -> Vec<f64> {
        self.frozen
            .iter()
            .map(|mixture| mixture.0.iter().map(|bump| bump.weight * bump.log_peak).sum())
            .collect()
    }

    fn for_judging(&self) -> Result<Box<dyn Fit>> {
        Ok(Box::new(Self {
            frozen: self.frozen.clone(),
            ..Self::new(&self.ensemble, self.shape, self.population.rows, self.is_rigid, self.is_stratified)?
        }))
    }

    fn rounds(&self) -> Rounds {
        Rounds { count: 4, updates: if self.is_corrected { 8 } else { 3 } }
    }
}

impl Persist for LocalFit {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        let (width, each) = (self.shape.width, gaussian_width(self.shape.width));
        for (name, mixtures) in [("adapted", &mut self.adapted), ("frozen", &mut self.frozen)] {
            let mut counts: Vec<f64> = mixtures.iter().map(|mixture| mixture.0.len() as f64).collect();
            let mut numbers: Vec<f64> =
                mixtures.iter().flat_map(|mixture| &mixture.0).flat_map(Bump::numbers).collect();
            archive.numbers(&format!("{prefix}.{name}.counts"), &mut counts)?;
            archive.numbers(&format!("{prefix}.{name}.bumps"), &mut numbers)?;
            let mut bumps = numbers.chunks_exact(each).map(|numbers| Bump::from_numbers(numbers, width));
            *mixtures =
                counts.iter().map(|&count| Mixture(bumps.by_ref().take(count as usize).collect())).collect();
        }
        archive.flag(&format!("{prefix}.is_corrected"), &mut self.is_corrected)?;
        let mut anchors = bytemuck::cast_slice(&self.anchors).to_vec();
        archive.bytes(&format!("{prefix}.anchors"), 4, &mut anchors)?;
        if bytemuck::cast_slice::<_, u8>(&self.anchors) != anchors {
            self.anchors = bytemuck::pod_collect_to_vec(&anchors);
            self.find_shares();
            self.upload();
        }
        archive.buffer(&format!("{prefix}.others"), &mut self.others)
    }
}
