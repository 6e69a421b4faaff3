//! One proximal update: stop, or rescue the stragglers, or try a move and keep it or take it back.

use super::anderson::Anderson;
use super::record::Record;
use super::stiffness::Stiffness;
use crate::base::Result;
use crate::device::{Archive, Damping, Device, Persist, Stack};
use crate::ensemble::{Batch, Ensemble, Paths};
use crate::settings::Settings;
use crate::solver::best_response::BestResponse;
use crate::solver::judge::residual::Tolerance;
use crate::solver::particles::Particles;
use crate::solver::update::rule::{Moved, UNBOUNDED, Update};

/// A move is taken back if it multiplies the squared gradient by more than this.
const WORST_GROWTH: f64 = 4.0;
/// A move that multiplies the positions by more than this must also lower the cost. The gradient alone
/// would approve of flinging a particle far down a steep wall.
const LEAP: f64 = 2.0;
const RESCUE_EVALUATIONS: usize = 40;
/// The shared stiffness suits the stiffest particle, and more than this would hold all the others back when they descend alone.
const LONE_STIFFNESS: f64 = 30.0;
/// How far the population's own shift may raise the residual that a rescue leaves.
const UPSET: f64 = 1.5;

pub struct Proximal {
    device: Device,
    settings: Settings,
    stiffness: Stiffness,
    record: Record,
    anderson: Anderson,
    /// Where costs are not convex a few stragglers hold up the rest, and no shared α suits them all.
    /// Only the default method, with nothing fixed by the user, lets each descend alone.
    rescue: Option<BestResponse>,
    /// The particles' gradient is that of their paths. A restored solver's is not yet.
    is_assessed: bool,
    /// The move without acceleration from where the particles are, and, while that holds, its product with −gradient.
    /// At other times it is room to work in.
    plain: Paths,
    plain_size: Option<f64>,
    scratch: Paths,
}

/// Descending alone takes up to 22 arrays, so a large population does it in parts.
fn rescued_at_once(shape: Stack) -> usize {
    shape.rows.div_ceil(if shape.len() <= 1 << 20 { 1 } else { (shape.len() >> 16).min(64) })
}

impl Proximal {
    pub fn new(ensemble: &Ensemble, settings: &Settings) -> Result<Self> {
        let (device, shape) = (&ensemble.device, settings.shape());
        let (paths, first) = (|| Paths::new(device, shape), settings.rate.map_or(1.0, f64::recip));
        let memory = if settings.batch == shape.rows { settings.anderson } else { 0 };
        let rescues = memory > 0 && settings.rate.is_none();
        let rescued = Stack { rows: rescued_at_once(shape), ..shape };
        Ok(Self {
            device: device.clone(),
            settings: settings.clone(),
            stiffness: Stiffness { running: first, terminal: first },
            record: Record::default(),
            anderson: Anderson::new(device, shape, memory)?,
            rescue: rescues.then(|| BestResponse::new(device, rescued, None)).transpose()?,
            is_assessed: false,
            plain: paths()?,
            plain_size: None,
            scratch: paths()?,
        })
    }

    fn assess(&mut self, particles: &mut Particles) -> Result<f64> {
        (self.is_assessed, self.plain_size) = (true, None);
        particles.assess()
    }

    /// Fills `plain`, and returns the gradient's squared length in the update's norm.
    fn plain_move(&mut self, Particles { costs, gradient, .. }: &Particles) -> Result<f64> {
        if let Some(size) = self.plain_size {
            return Ok(size);
        }
        costs.dynamics.precondition(self.damping(), gradient.cloud(), self.plain.span_mut());
        Ok(*self.plain_size.insert(-costs.ensemble.dot(gradient.span(), self.plain.span())?))
    }

    fn is_within_tolerance(&mut self, particles: &Particles) -> Result<bool> {
        let residual = self.record.residual;
        if let Some(tolerance) = self.settings.tolerance {
            return Ok(residual <= tolerance);
        }
        let Tolerance { relative, rounding } = Tolerance::of(particles, self.damping(), &mut self.scratch)?;
        // Rounding noise is rough in time and can hide a smooth error, which the move still shows.
        Ok(residual <= relative
            || residual <= rounding
                && particles.costs.ensemble.squares(self.plain.cloud())?.length() <= particles.rounding()?)
    }

    /// Moves each particle toward its own best response, unless that upsets the population. Returns whether it did.
    fn rescue(&mut self, particles: &mut Particles) -> Result<bool> {
        let damping = self.lone_damping();
        let Some(response) = &mut self.rescue else { return Ok(false) };
        response.damping = damping;
        self.plain.take_all(particles.paths.cloud());
        let rows = rescued_at_once(self.plain.shape());
        for turn in 0..particles.count().div_ceil(rows) {
            let batch = Batch::in_turn(particles.count(), rows, turn);
            response.trial.take(self.plain.cloud(), batch);
            particles.paths.put(batch.first, response.run(&mut particles.costs, RESCUE_EVALUATIONS));
        }
        particles.costs.gradient(particles.paths.cloud(), false, self.scratch.span_mut());
        let against_frozen = particles.costs.ensemble.squares(self.scratch.cloud())?.residual();
        let residual = self.assess(particles)?;
        // Leaving a saddle raises the residual, and is right. Raising it by upsetting the population is not.
        let is_kept = residual < self.record.residual.max(UPSET * against_frozen);
        if is_kept {
            self.anderson.forget();
            self.record.accept(residual);
            // The particles that set the stiffness may have left their walls. If not, it soon returns.
            self.stiffness = self.stiffness.map(|own| own.min(own / 10.0 + 100.0));
        } else {
            particles.paths.take_all(self.plain.cloud());
            self.assess(particles)?;
        }
        Ok(is_kept)
    }

    /// Moves all particles at once, by the accelerated move where that is safe.
    fn move_together(&mut self, Particles { paths, costs, gradient, .. }: &mut Particles) -> Result<()> {
        let (damping, is_accelerated) = (self.damping(), self.anderson.held() > 0);
        if is_accelerated {
            let arrays = [self.scratch.span_mut(), self.plain.span_mut()];
            self.anderson.accelerate(costs, gradient.span(), damping, arrays)?;
        }
        self.anderson.begin_move(&self.device, [paths.span(), gradient.span()]);
        self.device.axpby(1.0, self.plain.span(), 1.0, paths.span_mut());
        if !is_accelerated {
            return Ok(());
        }
        let slope = costs.ensemble.dot(gradient.span(), self.plain.span())?;
        if slope < 0.0 {
            return Ok(());
        }
        // A move uphill is right where the population's own shift calls for it. It heads for a
        // saddle if the cost against the frozen population curves down along it.
        costs.gradient(paths.cloud(), false, self.scratch.span_mut());
        if costs.ensemble.dot(self.scratch.span(), self.plain.span())? > slope {
            return Ok(());
        }
        self.anderson.forget();
        paths.take_all(self.anderson.kept()[0]);
        costs.dynamics.precondition(damping, gradient.cloud(), self.plain.span_mut());
        self.device.axpby(1.0, self.plain.span(), 1.0, paths.span_mut());
        Ok(())
    }

    /// Moves each minibatch in turn, against a population that takes in the earlier ones' moves.
    fn sweep(&mut self, particles: &mut Particles) {
        let Settings { batch: rows, refresh_every, .. } = self.settings;
        self.anderson.begin_move(&self.device, [particles.paths.span(), particles.gradient.span()]);
        for turn in 0..particles.count().div_ceil(rows) {
            if turn > 0 && turn.is_multiple_of(refresh_every) {
                particles.freeze(turn);
            }
            let (batch, damping) = (Batch::in_turn(particles.count(), rows, turn), self.damping());
            let moved = &mut self.plain;
            moved.take(particles.paths.cloud(), batch);
            particles.costs.gradient(moved.cloud(), false, particles.gradient.span_mut());
            let gradient = crate::device::Cloud { points: particles.gradient.span(), ..moved.cloud() };
            particles.costs.dynamics.precondition(damping, gradient, self.scratch.span_mut());
            self.device.axpby(1.0, self.scratch.span(), 1.0, moved.span_mut());
            particles.paths.put(batch.first, moved.cloud());
        }
        // That gives it all its rows back.
        self.plain.take_all(particles.paths.cloud());
    }

    /// Makes a move. Returns the new residual, and whether the move did no harm.
    fn try_move(&mut self, particles: &mut Particles, magnitude: f64) -> Result<(f64, bool)> {
        let size_before = self.plain_move(particles)?;
        if self.settings.batch == particles.count() {
            self.move_together(particles)?
        } else {
            self.sweep(particles)
        }
        let is_wild = particles.magnitude()? > LEAP * magnitude && {
            let cost = particles.costs.mean(particles.paths.cloud())?;
            cost.partial_cmp(&particles.costs.mean(self.anderson.kept()[0])?)
                .is_none_or(|order| order.is_gt())
        };
        let residual = self.assess(particles)?;
        Ok((
            residual,
            !is_wild && residual.is_finite() && self.plain_move(particles)? <= WORST_GROWTH * size_before,
        ))
    }

    /// Adapts α to the change of force over the change of position, in the last move. Returns whether α changed.
    fn adapt(&mut self, Particles { costs, gradient, .. }: &Particles, was_too_long: bool) -> Result<bool> {
        let [moved, gradient_before] = self.anderson.kept();
        self.scratch.take_all(gradient_before);
        self.device.axpby(-1.0, gradient.span(), 1.0, self.scratch.span_mut());
        costs.dynamics.adjoint(moved, self.scratch.span_mut());
        let (moved, change) = (costs.ensemble.squares(moved)?, costs.ensemble.squares(self.scratch.cloud())?);
        let ratio = |change: f64, moved: f64| if moved > 0.0 { (change / moved).sqrt() } else { 0.0 };
        let met = Stiffness {
            running: moved.steps * ratio(change.interior, moved.interior),
            terminal: ratio(change.end, moved.end),
        };
        let adapted = self.stiffness.adapted(met, was_too_long);
        let has_changed = std::mem::replace(&mut self.stiffness, adapted) != adapted;
        self.plain_size.take_if(|_| has_changed);
        Ok(has_changed)
    }

    fn keep_move(&mut self, particles: &Particles, residual: f64, is_rescaled: bool) -> Result<Moved<'_>> {
        self.record.accept(residual);
        let (damping, new) = (self.damping(), self.anderson.record(&self.device, particles.gradient.span()));
        for slot in if is_rescaled { 0..self.anderson.held() } else { new } {
            self.anderson.measure(&particles.costs, slot, damping, self.scratch.span_mut())?;
        }
        Ok(Moved::All)
    }

    /// `plain` holds the paths from before it.
    fn take_move_back(&mut self, particles: &mut Particles, residual: f64) -> Result<Moved<'_>> {
        if !self.record.reject() {
            return if residual.is_finite() {
                Ok(Moved::Nothing { is_converged: false })
            } else {
                Err(particles.diverged(self.remedy()))
            };
        }
        self.anderson.forget();
        std::mem::swap(&mut particles.paths, &mut self.plain);
        particles.gradient.take_all(self.anderson.kept()[1]);
        particles.freeze(0);
        Ok(Moved::All)
    }
}

impl Update for Proximal {
    fn update(&mut self, particles: &mut Particles, turn: usize) -> Result<Moved<'_>> {
        let magnitude = particles.magnitude()?;
        if turn == 0 {
            self.restart(particles)?;
        } else if !self.is_assessed {
            self.assess(particles)?;
        }
        if self.record.has_diverged(magnitude) {
            return Err(particles.diverged(self.remedy()));
        }
        self.plain_move(particles)?;
        let is_converged = self.is_within_tolerance(particles)?;
        if is_converged || self.record.has_stalled() {
            self.anderson.forget();
            return Ok(Moved::Nothing { is_converged });
        }

        if self.record.is_stuck() && self.rescue(particles)? {
            return Ok(Moved::All);
        }
        let (residual, is_harmless) = self.try_move(particles, magnitude)?;
        // A plain move of the user's own α always stands.
        let (is_plain, is_fixed) = (self.anderson.held() == 0, self.settings.rate.is_some());
        let is_kept = is_harmless || is_fixed && is_plain;
        if !is_kept {
            self.plain_size = None;
            self.plain.take_all(self.anderson.kept()[0]);
        }
        self.anderson.end_move(&self.device, particles.paths.span());
        let is_rescaled = !is_fixed && self.adapt(particles, is_plain && !is_kept)?;
        if is_kept {
            self.keep_move(particles, residual, is_rescaled)
        } else {
            self.take_move_back(particles, residual)
        }
    }

    fn restart(&mut self, particles: &mut Particles) -> Result<()> {
        self.record = Record::new(self.assess(particles)?, particles.magnitude()?);
        self.anderson.forget();
        Ok(())
    }

    fn scratch(&mut self) -> Option<&mut Paths> {
        Some(&mut self.scratch)
    }

    fn retire(&mut self) -> Result<()> {
        (self.anderson, self.rescue) = (Anderson::new(&self.device, Stack::flat(1, 1), 0)?, None);
        for room in [&mut self.plain, &mut self.scratch] {
            *room = Paths::new(&self.device, Stack { rows: 1, ..room.shape() })?;
        }
        Ok(())
    }

    fn lone_damping(&self) -> Damping {
        self.stiffness.map(|own| own.min(LONE_STIFFNESS)).damping(self.plain.steps())
    }

    fn refreshes_itself(&self) -> bool {
        true
    }

    fn damping(&self) -> Damping {
        self.stiffness.damping(self.plain.steps())
    }

    fn remedy(&self) -> &'static str {
        self.settings
            .rate
            .map_or(UNBOUNDED, |_| "lower `rate` or leave it out, and check that the costs are bounded below")
    }

    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.number(&format!("{prefix}.running"), &mut self.stiffness.running)?;
        archive.number(&format!("{prefix}.terminal"), &mut self.stiffness.terminal)?;
        self.record.persist(archive, prefix)?;
        self.anderson.persist(archive, &format!("{prefix}.anderson"))
    }
}
