//! The density between walls or on a torus: a lattice for each slice, with a kernel as wide as held-out points allow.

use super::departure::Departure;
use super::fit::Fit;
use super::lattice::Lattice;
use crate::base::{Result, bad_input};
use crate::device::{Archive, Cloud, Persist, SpanMut};
use crate::ensemble::Ensemble;
use crate::game::{Domain, Rounds, Site};
use rayon::prelude::*;

/// Kernels are tried, each this share of the last. The one after the best is taken, since rounds average a kernel's noise
/// away and not its blur.
const NARROWER: f64 = 0.7;

struct Search {
    /// As a share of Scott's width.
    widest: f64,
    tries: usize,
    /// The blur grows with a power of the width, so this share of the last step's is left.
    left: f64,
}

const SHARP: Search = Search { widest: 1.25, tries: 8, left: 0.2 };
const BLURRED: Search = Search { widest: 1.0, tries: 7, left: 0.32 };
/// No held-out point counts as further below the typical log-density than this, or strays would choose the width.
const DEPTH: f64 = 5.0;

#[derive(Clone)]
pub struct BoundedFit {
    ensemble: Ensemble,
    domain: Domain,
    is_sharp: bool,
    /// Each slice's width, as a share of Scott's.
    shares: Vec<f64>,
    /// What the blur takes off the log-density at the points, roughly.
    blur: f64,
    lattices: Vec<Lattice>,
}

impl BoundedFit {
    pub fn new(site: &Site, dimension: usize) -> Result<Self> {
        if dimension > Lattice::MOST_AXES {
            return Err(bad_input!(
                "with a `domain`, a density can be fitted in up to {} dimensions; give `density` a `bandwidth`, or `average` a kernel",
                Lattice::MOST_AXES
            ));
        }
        Ok(Self {
            ensemble: site.ensemble.clone(),
            domain: site.domain.clone(),
            is_sharp: site.has_sharp_densities,
            shares: Vec::new(),
            blur: 0.0,
            lattices: Vec::new(),
        })
    }

    /// The share, and the error that it leaves in the density at the points.
    fn best_share(&self, points: &[f32], width: usize) -> [f64; 2] {
        let half = |first| Vec::from_iter(points.chunks(width).skip(first).step_by(2).flatten().copied());
        let (halves, mut found) = ([half(0), half(1)], vec![0.0; width + 1]);
        // The sums of the log-density and of the density, at each half under the fit to the other.
        let mut held_out = |share: f64| {
            let mut sums = [0.0; 2];
            for side in 0..2 {
                let lattice = Lattice::of(&halves[side], width, &self.domain, share, self.is_sharp);
                for point in halves[1 - side].chunks(width) {
                    lattice.evaluate(point, &mut found);
                    let log = lattice.level + f64::from(found[width]).max(-DEPTH);
                    sums = [sums[0] + log, sums[1] + log.exp()];
                }
            }
            sums
        };
        let Search { widest: mut share, tries, left } = if self.is_sharp { SHARP } else { BLURRED };
        let mut best = held_out(share);
        for _ in 0..tries {
            let narrower = held_out(share * NARROWER);
            share *= NARROWER;
            if narrower[0] <= best[0] {
                return [share, (narrower[1] / best[1]).ln() * left];
            }
            best = narrower;
        }
        [share, 0.0]
    }
}

impl Fit for BoundedFit {
    fn adapt(&mut self, population: Cloud, _: &Departure, _: bool) -> Result<()> {
        let (points, shape) = (self.ensemble.gather(population)?, population.shape);
        let found: Vec<_> =
            points.par_chunks(shape.slice_len()).map(|points| self.best_share(points, shape.width)).collect();
        self.shares = found.iter().map(|[share, _]| *share).collect();
        self.blur = found.iter().map(|[_, blur]| blur).sum::<f64>().abs() / found.len() as f64;
        Ok(())
    }

    fn renew(&mut self, _: Cloud) -> Result<()> {
        Ok(())
    }

    fn unseen(&self, _: &Departure) -> f64 {
        self.blur
    }

    fn freeze(&mut self, population: Cloud) -> Result<()> {
        let (points, shape) = (self.ensemble.gather(population)?, population.shape);
        let lattice = |(slice, points): (usize, &[f32])| {
            Lattice::of(
                points,
                shape.width,
                &self.domain,
                *self.shares.get(slice).unwrap_or(&1.0),
                self.is_sharp,
            )
        };
        self.lattices = points.par_chunks(shape.slice_len()).enumerate().map(lattice).collect();
        Ok(())
    }

    fn evaluate(&mut self, points: Cloud, out: SpanMut) {
        // A device that has failed says so again at its next download.
        let (places, shape) = (self.ensemble.gather(points).unwrap_or_default(), points.shape);
        let mut found = vec![0.0; shape.slices * shape.rows * (shape.width + 1)];
        let slices =
            places.par_chunks(shape.slice_len()).zip(found.par_chunks_mut(shape.rows * (shape.width + 1)));
        slices.zip(&self.lattices).for_each(|((places, found), lattice)| {
            let rows = places.chunks(shape.width).zip(found.chunks_mut(shape.width + 1));
            rows.for_each(|(place, found)| lattice.evaluate(place, found));
        });
        self.ensemble.device.upload(&found, out);
    }

    fn levels(&self) -> Vec<f64> {
        self.lattices.iter().map(|lattice| lattice.level).collect()
    }

    fn for_judging(&self) -> Result<Box<dyn Fit>> {
        Ok(Box::new(self.clone()))
    }

    fn rounds(&self) -> Rounds {
        Rounds { count: 0, updates: usize::MAX }
    }
}

impl Persist for BoundedFit {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.numbers(&format!("{prefix}.shares"), &mut self.shares)
    }
}
