//! The proximal step with the couplings linearised: (L / Δt + M / α) δ = −gradient.
//!
//! 1 / α follows the stiffness that recent steps have met, apart for the running and the terminal
//! cost. A step that makes the gradient much worse is taken back.

use super::anderson::Anderson;
use super::window::Window;
use super::{Next, Turn, Update};
use crate::base::Result;
use crate::device::{Archive, Buffer, Cloud, Damping, Device, Persist, Stack};
use crate::solver::Settings;
use crate::solver::best_response::BestResponse;
use crate::solver::particles::Particles;

/// 1 / α aims at this share of the stiffness met: half would be the edge of stability.
const SHARE: f64 = 0.7;
/// A step is taken back if it multiplies the squared gradient by more than this.
const WORST_GROWTH: f64 = 4.0;
/// Updates that do not halve the residual, after which the residual is taken to have stalled.
const PATIENCE: usize = 240;
/// Such updates, after which each particle descends alone for this many evaluations.
/// Where costs are not convex a few stragglers hold up the rest, and no shared step suits them all.
const RESCUE_AFTER: usize = 25;
const RESCUE_EVALUATIONS: usize = 40;
/// Steps taken back in a row, after which no step is taken to exist.
const MOST_REJECTIONS: usize = 30;
/// A step that multiplies the positions by more than this must also lower the cost. The gradient alone
/// would approve of flinging a particle far down a steep wall.
const LEAP: f64 = 2.0;
/// The growth of the positions, in one epoch, that counts as divergence.
const RUNAWAY: f64 = 1e7;

pub struct Proximal {
    batch: usize,
    refresh_every: usize,
    tolerance: Option<f64>,
    /// The user chose α.
    is_fixed: bool,
    steps: f64,
    state: State,
    anderson: Anderson,
    /// Only the default method, with nothing fixed by the user, rescues stragglers.
    rescue: Option<BestResponse>,
    /// The plain step from the current positions.
    plain: Buffer,
    /// The positions and gradient from before a step.
    before: Buffer,
    gradient_before: Buffer,
    step: Buffer,
    sum: Buffer,
}

#[derive(Default)]
struct State {
    /// 1 / α for the running cost, and for the terminal one.
    stiffness: [f64; 2],
    residual: f64,
    best_residual: f64,
    since_best: usize,
    rejections: usize,
    first_magnitude: f64,
}

impl State {
    fn arrive(&mut self, residual: f64) {
        (self.residual, self.rejections) = (residual, 0);
        self.since_best += 1;
        if residual < 0.5 * self.best_residual {
            (self.best_residual, self.since_best) = (residual, 0);
        }
    }
}

impl Proximal {
    pub fn new(device: &Device, settings: &Settings, shape: Stack) -> Result<Self> {
        let array = || device.allocate(shape.len());
        Ok(Self {
            batch: settings.batch,
            refresh_every: settings.refresh_every,
            tolerance: settings.tolerance,
            is_fixed: settings.rate.is_some(),
            steps: (shape.slices - 1) as f64,
            state: State { stiffness: [settings.rate.map_or(1.0, f64::recip); 2], ..State::default() },
            anderson: Anderson::new(
                device,
                shape,
                if settings.batch == shape.rows { settings.anderson } else { 0 },
            )?,
            rescue: settings.rescues().then(|| BestResponse::new(device, shape, None)).transpose()?,
            plain: array()?,
            before: array()?,
            gradient_before: array()?,
            step: array()?,
            sum: device.allocate(1)?,
        })
    }

    fn dot(device: &Device, a: &Buffer, b: &Buffer, sum: &mut Buffer) -> Result<f64> {
        device.dots(a.span(), b.span(), sum.span_mut());
        Ok(device.read::<1>(sum.span())?[0])
    }

    fn damping_up_to(&self, most: f64) -> Damping {
        let [running, terminal] = self.state.stiffness.map(|stiffness| stiffness.min(most));
        Damping { interior: (running / self.steps) as f32, end: terminal as f32 }
    }

    /// Fills `plain`, and returns the gradient's squared length in the step's norm.
    fn plain_step(&mut self, particles: &Particles) -> Result<f64> {
        let device = &particles.device;
        device.kinetic_direction(
            particles.shape,
            self.damping(),
            particles.gradient.span(),
            self.plain.span_mut(),
        );
        Ok(-Self::dot(device, &particles.gradient, &self.plain, &mut self.sum)?)
    }

    fn is_done(&mut self, particles: &mut Particles) -> Result<bool> {
        if let Some(tolerance) = self.tolerance {
            return Ok(self.state.residual <= tolerance);
        }
        let [relative, rounding] = particles.tolerances(self.damping(), Some(self.step.span_mut()))?;
        if self.state.residual <= relative || self.state.residual > rounding {
            return Ok(self.state.residual <= relative);
        }
        // Rounding noise is rough in time and can hide a smooth error, which the step still shows.
        let step = particles.squares(self.plain.span())?;
        Ok(particles.length_of(step) <= particles.rounding()?)
    }

    /// Moves all particles at once, by the accelerated step where that is safe.
    fn move_together(&mut self, particles: &mut Particles) -> Result<()> {
        let (device, damping) = (particles.device.clone(), self.damping());
        if self.anderson.held() > 0 {
            let (gradient, scratch) = (self.gradient_before.span(), particles.gradient.span_mut());
            self.anderson.step(gradient, self.plain.span(), damping, scratch, self.step.span_mut())?;
            device.axpby(1.0, self.step.span(), 1.0, particles.positions.span_mut());
            let slope = Self::dot(&device, &self.gradient_before, &self.step, &mut self.sum)?;
            if slope < 0.0 {
                return Ok(());
            }
            // A step uphill is right where the population's own shift calls for it. It heads for a
            // saddle if the cost against the frozen population curves down along it.
            let at = Cloud { shape: particles.shape, points: particles.positions.span() };
            particles.costs.gradient(at, false, particles.gradient.span_mut());
            if Self::dot(&device, &particles.gradient, &self.step, &mut self.sum)? > slope {
                return Ok(());
            }
            self.anderson.forget();
            device.copy(self.before.span(), particles.positions.span_mut());
        }
        device.axpby(1.0, self.plain.span(), 1.0, particles.positions.span_mut());
        Ok(())
    }

    /// Moves each particle toward its own best response, unless that upsets the population. Returns whether it did.
    fn rescue(&mut self, particles: &mut Particles) -> Result<bool> {
        // The shared damping suits the stiffest particle, and would hold all the others back.
        let (device, damping) = (particles.device.clone(), self.damping_up_to(30.0));
        let Some(response) = &mut self.rescue else { return Ok(false) };
        response.damping = damping;
        device.copy(particles.positions.span(), response.trial.span_mut());
        let best = response.run(&mut particles.costs, particles.shape, RESCUE_EVALUATIONS);
        device.copy(best, particles.positions.span_mut());
        let at = Cloud { shape: particles.shape, points: particles.positions.span() };
        particles.costs.gradient(at, false, self.step.span_mut());
        let squares = particles.squares(self.step.span())?;
        let (against_frozen, residual) = (particles.residual_of(squares), particles.measure()?);
        // Leaving a saddle raises the residual, and is right. Raising it by upsetting the population is not.
        if residual < self.state.residual.max(1.5 * against_frozen) {
            self.anderson.forget();
            self.state.arrive(residual);
            // The particles that set the stiffness may have left their walls. If not, it soon returns.
            self.state.stiffness =
                self.state.stiffness.map(|stiffness| stiffness.min(stiffness / 10.0 + 100.0));
            return Ok(true);
        }
        device.copy(self.before.span(), particles.positions.span_mut());
        particles.measure()?;
        Ok(false)
    }

    /// Moves each minibatch in turn, against a population that takes in the earlier ones' moves.
    fn sweep(&mut self, particles: &mut Particles, turn: Turn) {
        let (device, damping) = (particles.device.clone(), self.damping());
        for index in 0..particles.shape.rows.div_ceil(self.batch) {
            if index > 0 && index.is_multiple_of(self.refresh_every) {
                particles.refresh(index);
            }
            let window = Window::at(particles.shape, self.batch, index);
            window.take(particles, self.step.span_mut());
            particles.costs.gradient(window.cloud(self.step.span()), false, particles.gradient.span_mut());
            device.kinetic_direction(window.shape, damping, particles.gradient.span(), self.plain.span_mut());
            device.axpby(1.0, self.plain.span(), 1.0, self.step.part_mut(0, window.shape.len()));
            window.put(particles, self.step.span(), turn);
        }
    }

    fn lowered_the_cost(&self, particles: &mut Particles) -> Result<bool> {
        let mut cost = |points| particles.costs.mean(Cloud { shape: particles.shape, points });
        Ok(cost(particles.positions.span())? <= cost(self.before.span())?)
    }

    /// The stiffness that the last step met, as the change of force over the change of position. Leaves
    /// the step in `step`.
    fn stiffness_met(&mut self, particles: &mut Particles) -> Result<[f64; 2]> {
        let device = particles.device.clone();
        device.copy(particles.positions.span(), self.step.span_mut());
        device.axpby(-1.0, self.before.span(), 1.0, self.step.span_mut());
        device.copy(self.gradient_before.span(), self.plain.span_mut());
        device.axpby(-1.0, particles.gradient.span(), 1.0, self.plain.span_mut());
        device.add_kinetic_gradient(particles.shape, self.step.span(), self.plain.span_mut());
        let (moved, change) = (particles.squares(self.step.span())?, particles.squares(self.plain.span())?);
        let ratio = |change: f64, moved: f64| if moved > 0.0 { (change / moved).sqrt() } else { 0.0 };
        Ok([self.steps * ratio(change.interior, moved.interior), ratio(change.end, moved.end)])
    }

    /// Returns whether the stiffness changed. Small changes are ignored, since each one costs the history its norm.
    fn adapt(&mut self, met: [f64; 2], was_rejected: bool) -> bool {
        let old = self.state.stiffness;
        for (stiffness, met) in self.state.stiffness.iter_mut().zip(met) {
            // After an overflow, or a step deep into a wall, the stiffness met says only "more".
            let wanted = (SHARE * met).min(10.0 * *stiffness + 10.0);
            if was_rejected {
                *stiffness = wanted.max(2.0 * *stiffness);
            } else if wanted > 1.3 * *stiffness {
                *stiffness = wanted;
            } else if wanted < 0.1 * *stiffness && *stiffness > 0.1 {
                *stiffness *= 0.7;
            }
        }
        self.state.stiffness != old
    }
}

impl Update for Proximal {
    fn refreshes_itself(&self) -> bool {
        true
    }

    fn update(&mut self, particles: &mut Particles, turn: Turn) -> Result<Next> {
        let device = particles.device.clone();
        if turn.update == 0 {
            let (residual, first_magnitude) = (particles.measure()?, particles.magnitude()?);
            self.state = State {
                stiffness: self.state.stiffness,
                residual,
                best_residual: residual,
                first_magnitude,
                ..State::default()
            };
            self.anderson.forget();
        }
        let magnitude = particles.magnitude()?;
        if !self.state.residual.is_finite() || magnitude > RUNAWAY * (1.0 + self.state.first_magnitude) {
            return Err(particles.diverged(self.remedy()));
        }
        let size_before = self.plain_step(particles)?;
        let has_stalled =
            self.state.since_best > PATIENCE && self.state.residual < 10.0 * self.state.best_residual;
        if has_stalled || self.is_done(particles)? {
            self.anderson.forget();
            return Ok(Next::Stop);
        }

        device.copy(particles.positions.span(), self.before.span_mut());
        device.copy(particles.gradient.span(), self.gradient_before.span_mut());
        let is_stuck = self.state.since_best > 0 && self.state.since_best.is_multiple_of(RESCUE_AFTER);
        if is_stuck && self.rescue(particles)? {
            return Ok(Next::Continue);
        }
        if self.batch == particles.shape.rows {
            self.move_together(particles)?
        } else {
            self.sweep(particles, turn)
        }
        let is_wild = particles.magnitude()? > LEAP * magnitude && !self.lowered_the_cost(particles)?;
        let residual = particles.measure()?;
        let is_better =
            !is_wild && self.plain_step(particles)? <= WORST_GROWTH * size_before && residual.is_finite();
        let is_accepted = is_better || (self.is_fixed && self.anderson.held() == 0);
        let met = self.stiffness_met(particles)?;
        let blames_stiffness = !is_accepted && self.anderson.held() == 0;
        let is_rescaled = !self.is_fixed && self.adapt(met, blames_stiffness);

        if !is_accepted {
            self.state.since_best += 1;
            self.state.rejections += 1;
            if self.state.rejections > MOST_REJECTIONS {
                return if residual.is_finite() {
                    Ok(Next::Stop)
                } else {
                    Err(particles.diverged(self.remedy()))
                };
            }
            self.anderson.forget();
            std::mem::swap(&mut particles.positions, &mut self.before);
            std::mem::swap(&mut particles.gradient, &mut self.gradient_before);
            particles.refresh(0);
            return Ok(Next::Continue);
        }
        self.state.arrive(residual);
        let damping = self.damping();
        device.axpby(1.0, particles.gradient.span(), -1.0, self.gradient_before.span_mut());
        self.anderson.record(
            self.step.span(),
            self.gradient_before.span(),
            damping,
            self.plain.span_mut(),
        )?;
        if is_rescaled {
            self.anderson.remeasure(damping, self.plain.span_mut())?;
        }
        Ok(Next::Continue)
    }

    fn damping(&self) -> Damping {
        self.damping_up_to(f64::INFINITY)
    }

    fn remedy(&self) -> &'static str {
        match self.is_fixed {
            true => "lower `rate` or leave it out, and check that the costs are bounded below",
            false => "check that the costs are bounded below, and weaken any that rewards running away",
        }
    }
}

impl Persist for Proximal {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        let State {
            stiffness: [running, terminal],
            residual,
            best_residual,
            since_best,
            rejections,
            first_magnitude,
        } = &mut self.state;
        let numbers = [
            ("running", running),
            ("terminal", terminal),
            ("residual", residual),
            ("best_residual", best_residual),
            ("first_magnitude", first_magnitude),
        ];
        for (name, number) in numbers {
            archive.number(&format!("{prefix}.{name}"), number)?;
        }
        archive.count(&format!("{prefix}.since_best"), since_best)?;
        archive.count(&format!("{prefix}.rejections"), rejections)?;
        self.anderson.persist(archive, &format!("{prefix}.anderson"))
    }
}
