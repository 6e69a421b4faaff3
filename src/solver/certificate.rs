//! How good the learned field is: what it costs on fresh starts, and what a player saves by leaving it.

use super::best_response::BestResponse;
use super::flow::VelocityField;
use super::particles::Particles;
use super::{Ending, Outcome, Solver, Trajectories};
use crate::base::{Result, failed};
use crate::device::{Block, Cloud, Damping, Descent, Stack};
use crate::game::{Reference, Sampler};

/// The most players who re-optimise, and the evaluations that they may take.
const PLAYERS: usize = 1024;
const EVALUATIONS: usize = 400;
/// The descent ends when this many evaluations add less than a hundredth to the saving.
const ROUND: usize = 10;

impl Solver {
    /// Rolls the field out on fresh starts, and measures what a player would save by leaving it.
    pub fn certify(&mut self) -> Result<Outcome> {
        let (device, shape, steps) = (self.device.clone(), self.particles.shape, self.settings.steps);
        let kept = self.settings.saving.keep.unwrap_or(shape.rows);
        let particles = self.trajectories(kept)?;
        let mut fresh = Sampler::new(&device, &self.held_out.0, shape.rows)?;

        let full = Stack { slices: steps + 1, ..shape };
        let mut rollout = device.allocate(full.len())?;
        fresh.draw_mirrored(self.key.purpose("rollout"), rollout.part_mut(0, shape.slice_len()));
        self.matching.roll_out(steps, rollout.span_mut());
        // Of straight paths the costs see only the ends, but the kinetic cost is that of the real rollout.
        let block = Block::rows(shape.slices, shape.slice_len())
            .reading_every(steps / (shape.slices - 1) * shape.slice_len());
        device.copy_block(block, rollout.span(), self.particles.positions.span_mut());
        if let (Some(kl), Some(target)) = (&mut self.particles.costs.kl, &self.held_out.1) {
            kl.set_target(target)?;
            kl.normalise(4 * shape.rows)?;
        }
        self.particles.refresh(0);
        let is_population = self.particles.is_whole_population();
        let mut costs = self
            .particles
            .costs
            .means(Cloud { shape, points: self.particles.positions.span() }, is_population)?;
        let mut energies = device.allocate(shape.rows)?;
        device.kinetic_costs(full, rollout.span(), energies.span_mut());
        let kinetic =
            device.to_vec(energies.span())?.into_iter().map(f64::from).sum::<f64>() / shape.rows as f64;
        let detours = (kinetic - std::mem::replace(&mut costs.kinetic, kinetic)).max(0.0);

        let players = Stack { rows: shape.rows.min(PLAYERS), ..shape };
        let mut response = BestResponse::new(&device, players, self.gaussian.as_ref())?;
        fresh.draw(self.key.purpose("players"), response.trial.part_mut(0, players.slice_len()));
        self.matching.roll_out(shape.slices - 1, response.trial.span_mut());
        let saving = exploitability(&mut self.particles, &mut response, players, self.rule.damping())?;
        let exploitability = saving + if shape == full { 0.0 } else { detours };
        Ok(Outcome {
            status: if self.is_converged { Ending::Converged } else { Ending::Finished },
            particles,
            rollout: Trajectories { device: &device, cloud: Cloud { shape: full, points: rollout.span() } }
                .download(kept, steps)?,
            certificate: [("exploitability".to_string(), exploitability)]
                .into_iter()
                .chain(costs.named())
                .collect(),
            field: VelocityField {
                reference: Reference::choose(&self.held_out.0, self.held_out.1.as_ref()),
                ..self.matching.field()?
            },
        })
    }
}

/// The mean cost that the players of `response.trial` save against the population that `particles` has frozen.
fn exploitability(
    particles: &mut Particles,
    response: &mut BestResponse,
    shape: Stack,
    damping: Damping,
) -> Result<f64> {
    let device = particles.device.clone();
    let mut work = device.allocate(shape.rows + 2)?;
    let mut first_costs = device.allocate(shape.rows)?;
    response.damping = damping;
    response.step(&mut particles.costs, shape, true);
    device.copy(response.costs.part(0, shape.rows), first_costs.span_mut());
    let mut saving = 0.0;
    for _ in 0..EVALUATIONS / ROUND {
        (0..ROUND).for_each(|_| response.step(&mut particles.costs, shape, false));
        let (mut savings, moments) = work.span_mut().split(shape.rows);
        device.copy_block(
            Block::rows(shape.rows, 1).reading_every(Descent::STATE),
            response.state(),
            savings.lend(),
        );
        device.axpby(1.0, first_costs.span(), -1.0, savings.lend());
        let (mean, variance) = moments.split(1);
        device.column_moments(Stack::flat(shape.rows, 1), savings.span(), mean, variance);
        let before = std::mem::replace(&mut saving, device.read::<1>(work.span().skip(shape.rows))?[0]);
        if !saving.is_finite() {
            return Err(failed!(
                "a player who leaves the learned field can lower its cost without bound, so this is no equilibrium; \
                 check that the costs are bounded below"
            ));
        }
        if saving - before <= 0.01 * saving {
            break;
        }
    }
    Ok(saving)
}
