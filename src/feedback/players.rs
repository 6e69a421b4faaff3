//! Players at one time, on a device: what each reads of the population, which control it chooses, and what follows.

use crate::base::Result;
use crate::device::random::Key;
use crate::device::{Archive, Block, Buffer, Cloud, Program, Role, Span, SpanMut, Stack, Write};
use crate::ensemble::Ensemble;
use crate::game::density::{LogDensities, refit};
use crate::game::formulas::Sums;
use crate::game::{Minimiser, Motion, Site};
use std::sync::Arc;

/// A search takes stock after this many steps, and gives up after so many times that.
const STEPS: usize = 6;
const MOST_STOCKS: usize = 40;
/// The most rounds in which controls that depend on each other are brought to agree.
const MOST_ROUNDS: usize = 40;
/// The squared change, as a share of the controls' own squares, at which both have converged.
const TOLERANCE: f64 = 1e-8;
/// A step toward that agreement is taken back if it multiplies the squared change by more than this.
const OVERSHOOT: f64 = 4.0;

/// Whom the players meet at one time.
#[derive(Clone, Copy)]
pub struct Company<'a> {
    /// The rows of their own population, unless they are that themselves.
    pub crowd: Option<Cloud<'a>>,
    pub others: &'a [Cloud<'a>],
}

#[derive(Clone, Copy)]
pub enum Rate {
    Drift,
    Effort,
    Slopes,
    Noise,
}

pub struct Players {
    ensemble: Ensemble,
    motion: Arc<Motion>,
    shape: Stack,
    /// The columns that `Hamiltonian` describes.
    pub rows: Buffer,
    pub sums: Sums,
    logs: Option<LogDensities>,
    /// The rows of a population that is not the players themselves.
    others: Buffer,
    pair_sums: Buffer,
    /// The last that were chosen, and room for three more sets.
    pub controls: Buffer,
    spare: [Buffer; 3],
    /// A formula for the control, or the start and the step of a search, with two of its states.
    minimiser: Vec<Program>,
    states: [Buffer; 2],
    rates: [Program; 4],
    toll: Option<Program>,
    noise_slopes: Option<[Program; 2]>,
}

impl Players {
    /// `population` is the size of the one that they will meet, which may be their own.
    pub fn new(ensemble: &Ensemble, motion: &Arc<Motion>, count: usize, population: usize) -> Result<Self> {
        let (device, hamiltonian, expression) =
            (&ensemble.device, &motion.hamiltonian, &motion.statement.expression);
        let site = Site {
            is_in_game: true,
            is_noisy: true,
            domain: motion.domain(),
            has_sharp_densities: motion.statement.has_sharp_densities,
            others: &motion.statement.others,
            ..Site::plain(ensemble, &[(0.5, 1.0)], [count, population], Key::new(0))
        };
        let compile = |tape| device.compile(tape, Role::Map);
        let minimiser = match &hamiltonian.minimiser {
            Minimiser::Formula(best) => vec![best],
            Minimiser::Search { start, step } => vec![start, step],
        };
        let state = || device.allocate(count * minimiser.get(1).map_or(0, |step| step.outputs.len()));
        let controls = || device.allocate(count * motion.controls());
        let logs =
            motion.fits_density().then(|| LogDensities::new("the players' motion", expression, &site, None));
        Ok(Self {
            ensemble: ensemble.clone(),
            motion: motion.clone(),
            shape: Stack::flat(count, hamiltonian.width),
            rows: device.allocate(count * hamiltonian.width)?,
            sums: Sums::new(&hamiltonian.passes, &site, true)?,
            logs: logs.transpose()?,
            others: device.allocate(usize::from(motion.reads(None)) * population * hamiltonian.sums)?,
            pair_sums: device.allocate(count * hamiltonian.passes.sum_columns())?,
            controls: controls()?,
            spare: [controls()?, controls()?, controls()?],
            states: [state()?, state()?],
            minimiser: minimiser.into_iter().map(compile).collect::<Result<_>>()?,
            rates: [
                compile(&hamiltonian.drift)?,
                compile(&hamiltonian.effort)?,
                compile(&hamiltonian.slopes)?,
                compile(&hamiltonian.noise)?,
            ],
            toll: hamiltonian.toll.as_ref().map(compile).transpose()?,
            noise_slopes: match &hamiltonian.noise_slopes {
                Some([own, pulled]) => Some([compile(own)?, compile(pulled)?]),
                None => None,
            },
        })
    }

    /// Readies them for the first node of a path, with this much more noise in each coordinate.
    pub fn begin(&mut self, jitter: &[f32]) {
        let (device, first) = (&self.ensemble.device, self.sums.shared.len() - self.motion.dimension());
        device.upload(jitter, self.sums.shared.part_mut(first, jitter.len()));
        let idle = self.motion.statement.limit.nearest(&vec![0.0; self.motion.controls()]);
        device.upload(
            &Vec::from_iter(idle.into_iter().map(|item| item as f32)).repeat(self.shape.rows),
            self.controls.span_mut(),
        );
    }

    fn write(&mut self, first: usize, columns: Span) {
        let block =
            Block::rows(self.shape.rows, columns.len() / self.shape.rows).writing_every(self.shape.width);
        self.ensemble.device.copy_block(block, columns, self.rows.span_mut().split(first).1);
    }

    /// Makes the players use `controls`.
    pub fn use_controls(&mut self) {
        let block = Block::rows(self.shape.rows, self.motion.controls()).writing_every(self.shape.width);
        self.ensemble.device.copy_block(
            block,
            self.controls.span(),
            self.rows.span_mut().split(self.motion.dimension()).1,
        );
    }

    /// Puts the players at some states, with their costates. `is_new` says that the populations may have another shape than
    /// at the last call.
    pub fn stand(
        &mut self,
        time: f64,
        [states, costates]: [Span; 2],
        company: Company,
        is_new: bool,
    ) -> Result<()> {
        let (device, motion, crowd) = (self.ensemble.device.clone(), self.motion.clone(), company.crowd);
        device.upload(&[time as f32], self.sums.shared.span_mut());
        self.write(0, states);
        self.use_controls();
        if !motion.reads_population() {
            return Ok(());
        }
        self.write(motion.hamiltonian.costate, costates);
        self.sums.meet(company.others);
        let others = crowd.map(|crowd| {
            let (shape, own) = (
                Stack { width: motion.hamiltonian.sums, ..crowd.shape },
                motion.dimension() + motion.controls(),
            );
            let block = |width| {
                Block::rows(shape.rows, width).reading_every(crowd.shape.width).writing_every(shape.width)
            };
            device.copy_block(block(own), crowd.points, self.others.span_mut());
            if crowd.shape.width > own {
                let costates = self.others.span_mut().split(motion.hamiltonian.costate).1;
                device.copy_block(block(motion.dimension()), crowd.points.skip(own), costates);
            }
            shape
        });
        if let Some(logs) = &mut self.logs {
            let population = crowd.unwrap_or(Cloud { shape: self.shape, points: self.rows.span() });
            logs.meet(company.others, is_new)?;
            logs.with_own(population, |estimate, states| refit(estimate, states, is_new))?;
            logs.fill(self.shape, self.sums.shared(), self.rows.span_mut());
            if let Some(shape) = others.filter(|_| !motion.statement.expression.averages.is_empty()) {
                logs.fill(shape, self.sums.shared(), self.others.span_mut());
            }
        }
        others.inspect(|&shape| self.sums.freeze(Cloud { shape, points: self.others.span() }));
        self.add_up(crowd.is_none());
        Ok(())
    }

    fn add_up(&mut self, are_population: bool) {
        let (rows, width) =
            (Cloud { shape: self.shape, points: self.rows.span() }, self.pair_sums.len() / self.shape.rows);
        if are_population {
            self.sums.freeze(rows);
        }
        if width > 0 {
            self.sums.all(rows, are_population, width, self.pair_sums.span_mut());
            let block = Block::rows(self.shape.rows, width).writing_every(self.shape.width);
            let sums = self.rows.span_mut().split(self.motion.hamiltonian.sums).1;
            self.ensemble.device.copy_block(block, self.pair_sums.span(), sums);
        }
    }

    /// Chooses the controls under these costates, against the sums as they stand. Returns whether there are best ones.
    pub fn respond(&mut self, costates: Span) -> Result<bool> {
        self.write(self.motion.hamiltonian.costate, costates);
        let (device, shared) = (&self.ensemble.device, self.sums.shared());
        let (rows, mut is_found) = (Cloud { shape: self.shape, points: self.rows.span() }, true);
        if let [start, step] = &self.minimiser[..] {
            let shape = Stack::flat(self.shape.rows, self.states[0].len() / self.shape.rows);
            let (count, [state, next]) = (self.motion.controls(), &mut self.states);
            let items = Block::rows(shape.rows, count).reading_every(shape.width);
            device.map_points(start, rows, None, shared, Write::Replace, state.span_mut());
            let (mut moved, mut size) = (f64::NAN, 0.0);
            for _ in 0..MOST_STOCKS {
                for _ in 0..STEPS {
                    device.map_points(
                        step,
                        rows,
                        Some(Cloud { shape, points: state.span() }),
                        shared,
                        Write::Replace,
                        next.span_mut(),
                    );
                    std::mem::swap(state, next);
                }
                device.copy_block(items, state.span().skip(shape.width - count), self.controls.span_mut());
                moved = self.ensemble.dot(self.controls.span(), self.controls.span())?;
                device.copy_block(items, state.span(), self.controls.span_mut());
                size = self.ensemble.dot(self.controls.span(), self.controls.span())?;
                if moved <= TOLERANCE * size + 1e-30 || !size.is_finite() {
                    break;
                }
            }
            is_found = moved <= 1e-4 * size + 1e-30 && size < 1e30;
        } else {
            device.map_points(
                &self.minimiser[0],
                rows,
                None,
                shared,
                Write::Replace,
                self.controls.span_mut(),
            );
        }
        self.use_controls();
        Ok(is_found)
    }

    /// The same, with the sums brought up to date with the controls.
    pub fn decide(&mut self, costates: Span, are_population: bool) -> Result<bool> {
        let (ensemble, is_circular) = (self.ensemble.clone(), self.motion.hamiltonian.is_circular);
        let (device, mut share) = (&ensemble.device, 1.0);
        if !is_circular {
            let is_found = self.respond(costates)?;
            if are_population && self.motion.hamiltonian.reads_controls {
                self.add_up(true);
            }
            return Ok(is_found);
        }
        let (mut last_moved, mut overshoot) = (f64::INFINITY, f64::INFINITY);
        for round in 0..MOST_ROUNDS {
            device.copy(self.controls.span(), self.spare[0].span_mut());
            let is_found = self.respond(costates)?;
            let ([tried, change, last], controls) = (&mut self.spare, &mut self.controls);
            device.copy(controls.span(), change.span_mut());
            device.axpby(-1.0, tried.span(), 1.0, change.span_mut());
            let (moved, size) = (
                ensemble.dot(change.span(), change.span())?,
                ensemble.dot(controls.span(), controls.span())?,
            );
            if round == 0 && !(is_found && moved.is_finite())
                || is_found && moved <= TOLERANCE * size
                || round + 1 == MOST_ROUNDS
            {
                return Ok(is_found && moved <= 1e-4 * size);
            }
            // A change that a shorter step does not lessen is no overshoot.
            if !is_found || !moved.is_finite() || moved > OVERSHOOT * last_moved && moved < 0.5 * overshoot {
                overshoot = if is_found && moved.is_finite() { moved } else { f64::INFINITY };
                device.axpby(-0.75 * share as f32, last.span(), 1.0, tried.span_mut());
                device.copy(tried.span(), controls.span_mut());
                share /= 4.0;
            } else {
                // Aitken's relaxation. The first change is mostly the costates' own, and says nothing of the coupling.
                if round > 1 {
                    device.axpby(1.0, change.span(), -1.0, last.span_mut());
                    let (along, turn) =
                        (ensemble.dot(change.span(), last.span())?, ensemble.dot(last.span(), last.span())?);
                    share =
                        Some(share * (turn - along) / turn).filter(|share| share.is_normal()).unwrap_or(1.0);
                }
                device.axpby(share as f32 - 1.0, change.span(), 1.0, controls.span_mut());
                std::mem::swap(change, last);
                (last_moved, overshoot) = (moved, f64::INFINITY);
            }
            self.use_controls();
            self.add_up(are_population);
        }
        Ok(false)
    }

    fn map(&self, program: &Program, beside: Option<Span>, write: Write, out: SpanMut) {
        let beside = beside
            .map(|points| Cloud { shape: Stack::flat(self.shape.rows, self.motion.dimension()), points });
        let rows = Cloud { shape: self.shape, points: self.rows.span() };
        self.ensemble.device.map_points(program, rows, beside, self.sums.shared(), write, out);
    }

    pub fn rate(&self, rate: Rate, out: SpanMut) {
        self.map(&self.rates[rate as usize], None, Write::Replace, out);
    }

    /// Does nothing unless a planner charges one.
    pub fn toll(&self, out: SpanMut) {
        if let Some(toll) = &self.toll {
            self.map(toll, None, Write::Replace, out);
        }
    }

    pub fn has_varying_noise(&self) -> bool {
        self.noise_slopes.is_some()
    }

    /// σᵢ ∂σᵢ/∂xᵢ, or with `weights` the gradient of weights · σ.
    pub fn noise_slopes(&self, weights: Option<Span>, out: SpanMut) {
        if let Some(programs) = &self.noise_slopes {
            self.map(&programs[usize::from(weights.is_some())], weights, Write::Replace, out);
        }
    }

    pub fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        self.logs.as_mut().map_or(Ok(()), |logs| logs.persist(archive, prefix, 0))
    }
}
