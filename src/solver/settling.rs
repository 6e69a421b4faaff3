//! The epochs of a pure transport: first those that learn its cost, and then those that only fit the field to it.

use super::state::{Phase, Solver};
use super::stopping::Course;
use super::{Observer, start};
use crate::base::Result;
use crate::base::linalg::{Mat, Spectrum, row_major};
use crate::device::random::Key;
use crate::device::{Device, Product, SpanMut, Stack};
use crate::ensemble::Paths;
use crate::game::{Distribution, Policy};

/// Of a settling epoch's particles, one in this many searches for its best end; fewer where the game is mirrored, since
/// the others then come from the source.
const SEARCHING: [usize; 2] = [2, 8];

impl Solver {
    /// Lets trials on folds of a small set say for how many epochs the cost is learned.
    pub(super) fn cross_validate(&mut self, observer: &mut dyn Observer) -> Result<()> {
        let epochs = Course::most_lessons(&self.settings);
        let kept = loop {
            let Some(trials) = self.trials()? else { return Ok(()) };
            match trials.advance(epochs).map_err(|error| error.within("cross-validation"))? {
                Some(kept) => break kept,
                None => observer.pause(self, 0.0)?,
            }
        };
        (self.trials, self.phase) = (None, Phase::Resample);
        match kept {
            0 => tracing::info!("held-out points show no gain over the Gaussian map, so that is the answer"),
            _ => tracing::info!("held-out points gain from {kept} epochs of learning"),
        }
        self.course.iter_mut().for_each(|course| course.stop_after(kept));
        Ok(())
    }

    /// The epochs that learn the cost, where the later ones do not.
    pub(super) fn lessons(&self) -> Option<usize> {
        self.course.as_ref().map(|course| course.lessons(&self.settings))
    }

    pub(super) fn is_settling(&self) -> bool {
        self.lessons().is_some_and(|lessons| self.epoch >= lessons)
    }

    pub(super) fn planned_epochs(&self) -> usize {
        self.course.as_ref().map_or(self.settings.epochs, |course| course.epochs(&self.settings))
    }

    /// The last epoch's particles are stored, so they all start from the source's own points.
    fn is_last(&self) -> bool {
        self.epoch + 1 >= self.planned_epochs()
    }

    /// The leading batches of a settling epoch, whose particles need best responses.
    pub(super) fn answering_batches(&self) -> usize {
        let (all, mirror) = (self.settings.particles.div_ceil(self.settings.batch), self.settings.mirror);
        match self.is_last() {
            true => {
                if mirror {
                    0
                } else {
                    all
                }
            }
            false => all.div_ceil(SEARCHING[usize::from(mirror)]),
        }
    }

    /// Draws paths for the field to learn from, under the best cost. Some start like any epoch's. The others are drawn from
    /// their ends, which takes no search: under a terminal cost G alone, the best path to y starts at y + ∇G(y).
    pub(super) fn draw_settled(&mut self, key: Key) -> Result<()> {
        if let Some((lessons, course)) =
            self.lessons().zip(self.course.as_mut()).filter(|_| self.settings.seconds.is_some())
        {
            // These epochs are quicker, so a budget of time finds room for more, of which none must go back to learning.
            course.stop_after(lessons);
        }
        let (is_last, answering) = (self.is_last(), self.answering_batches() * self.settings.batch);
        let Self { course: Some(course), target: Some(target), game, particles, matching, initial, .. } =
            self
        else {
            return Ok(());
        };
        let Some((guess, goal)) = game.guess().zip(game.target()) else { return Ok(()) };
        let (device, shape) = (particles.costs.ensemble.device.clone(), particles.paths.shape());
        let count = |side: &Distribution| side.point_count().filter(|_| !is_last);
        course.restore(&mut particles.costs)?;

        target.draw(key.child(0), particles.paths.node_mut(0));
        if let Some(points) = count(goal) {
            blur(
                &device,
                (&guess.end, &guess.covariance_of_ends()),
                points,
                key.child(1),
                particles.paths.node_mut(0),
            )?;
        }
        particles.costs.dynamics.roll_out(Policy::Rest, &mut particles.paths);
        particles.costs.forces(particles.paths.cloud(), false, particles.gradient.span_mut());
        device.axpby(1.0, particles.gradient.cloud().ends().points, 1.0, particles.paths.node_mut(0));
        if answering > 0 {
            let (mut paths, dynamics) = (
                Paths::new(&device, Stack { rows: answering.min(shape.rows), ..shape })?,
                &particles.costs.dynamics,
            );
            initial.draw_any(key.child(2), paths.node_mut(0));
            if let Some(points) = count(&game.initial) {
                blur(&device, (&guess.start, &guess.covariance), points, key.child(3), paths.node_mut(0))?;
            }
            match course.kept_epoch {
                0 => start::along(guess, &particles.costs, &mut paths)?,
                _ => matching.roughly(|field| dynamics.roll_out(Policy::Follow(field), &mut paths)),
            }
            particles.paths.put(0, paths.cloud());
        }
        particles.adapt()?;
        particles.gauge_forces()
    }
}

/// The largest share of noise in a blurred point of a set of `count`.
fn blur_of(count: usize, covariance: &Mat<f64>) -> f64 {
    /// With this many points for each dimension, the most blurred are all noise.
    const SPARSE: f64 = 100.0;
    // Correlated columns count as fewer dimensions.
    let varying = Vec::from_iter((0..covariance.nrows()).filter(|&i| covariance[(i, i)] > 0.0));
    let square = |i: usize, j: usize| covariance[(i, j)].powi(2) / (covariance[(i, i)] * covariance[(j, j)]);
    let squares: f64 = varying.iter().flat_map(|&i| varying.iter().map(move |&j| square(i, j))).sum();
    (SPARSE * varying.len().pow(2) as f64 / (squares * count as f64)).min(1.0).sqrt()
}

/// Moves points part of the way to random points of their Gaussian. The field then learns what fresh points will meet,
/// and not just the points of a file.
fn blur(
    device: &Device,
    (mean, covariance): (&[f64], &Mat<f64>),
    count: usize,
    key: Key,
    mut points: SpanMut,
) -> Result<()> {
    const LEVELS: usize = 4;
    let (width, rows, widest) = (mean.len(), points.len() / mean.len(), blur_of(count, covariance));
    let (root, mut noise) =
        (device.buffer_from(&row_major(&Spectrum::of(covariance)?.root()))?, device.allocate(points.len())?);
    device.normal(key, noise.span_mut());
    for level in 0..LEVELS.min(rows) {
        let [first, end] = [level, level + 1].map(|level| rows * level / LEVELS.min(rows));
        let (share, len) = (widest * (level + 1) as f64 / LEVELS as f64, (end - first) * width);
        let (kept, mut own) = ((1.0 - share * share).sqrt(), points.part(first * width, len));
        let product =
            Product { beta: kept as f32, ..Product::new(end - first, width, width).scaled(share as f32) };
        device.matmul(product, noise.part(first * width, len), root.span(), own.lend());
        device.add_to_each_row(
            device.buffer_from_f64(mean.iter().map(|mean| (1.0 - kept) * mean))?.span(),
            own,
        );
    }
    Ok(())
}
