//! How good the learned field is: what it costs on fresh starts, and what a player saves by leaving it.

use super::{Subject, exploitability, far_deviations, residual, sampling, strays, time_grid};
use crate::base::{Metrics, Result, Warning, named};
use crate::device::Stack;
use crate::ensemble::Paths;
use crate::game::{Policy, Starts};
use crate::solver::best_response::BestResponse;
use crate::solver::costs::Costs;
use crate::solver::particles::Particles;

/// The most players who re-optimise. More do where that is cheap, since a few strays may hold most of the saving.
const DEVIATORS: usize = 1024;
const IF_CHEAP: usize = 8192;
/// The wider kernels under which a saving is looked for again.
const WIDENINGS: [f64; 2] = [1.5, 2.25];

/// What deviating saves a player on average, and the warnings that go with it.
type Saving = (f64, Vec<Warning>);

/// Fresh players who follow the field, with costs of their own.
pub struct Players {
    starts: Starts,
    rollout: Paths,
    /// The rollout at the nodes that the costs see.
    population: Particles,
    deviators: BestResponse,
}

impl Players {
    pub fn new(Subject { game, settings, key, particles, .. }: &Subject) -> Result<Self> {
        let (device, rows) = (&particles.costs.ensemble.device, settings.particles);
        let is_cheap = game.is_straight() && settings.learning.is_none();
        let fresh = match game.target().filter(|_| settings.mirror) {
            Some(source) => source.split()?.1,
            None => game.starts()?.1,
        };
        Ok(Self {
            starts: settings.starts(&particles.costs.ensemble, &fresh, rows)?,
            rollout: Paths::new(device, settings.grid())?,
            population: Particles::new(settings, particles.costs.for_judging(game, settings, *key)?)?,
            deviators: BestResponse::new(
                device,
                Stack { rows: rows.min(if is_cheap { IF_CHEAP } else { DEVIATORS }), ..settings.shape() },
                game.guess(),
            )?,
        })
    }
}

pub struct Verdict {
    pub certificate: Metrics,
    pub warnings: Vec<Warning>,
    pub rollout: Paths,
}

/// A mirrored game is judged on the stated game's players too. Each saves the same by leaving its path, whichever way time runs.
fn follow(subject: &mut Subject, paths: &mut Paths) -> Result<()> {
    match subject.settings.mirror {
        true => subject.matching.follow_from_ends(paths)?,
        false => subject.particles.costs.dynamics.roll_out(Policy::Follow(subject.matching), paths),
    }
    Ok(())
}

pub fn certify(subject: &mut Subject, is_converged: bool) -> Result<Verdict> {
    let Players { mut starts, mut rollout, mut population, mut deviators } = Players::new(subject)?;
    let (ensemble, dynamics) = (population.costs.ensemble.clone(), population.costs.dynamics.clone());
    let (key, settings, unit) = (subject.key, subject.settings, subject.game.cost_unit());
    starts.draw(key.purpose("rollout"), rollout.node_mut(0))?;
    follow(subject, &mut rollout)?;
    population.paths.take_all(rollout.cloud());
    population.adapt()?;
    population.costs.learners().try_for_each(|learner| learner.calibrate())?;
    population.freeze(0);
    let mut costs = population.costs.means(population.paths.cloud(), population.is_whole_population())?;

    // Of straight paths the costs see only the ends, but the effort is that of the real rollout.
    let mut efforts = ensemble.device.allocate(population.count())?;
    dynamics.efforts(rollout.cloud(), efforts.span_mut());
    let straight = std::mem::replace(&mut costs.kinetic, ensemble.mean(efforts.span())?);
    let detours = (costs.kinetic - straight).max(0.0);

    // Where nobody need move, what is at stake is how the players' costs differ.
    let each = population.costs.each(population.paths.cloud())?;
    let deviation =
        each.iter().map(|&cost| (f64::from(cost) - costs.total()).abs()).sum::<f64>() / each.len() as f64;
    let (scale, sampling_error) =
        (costs.scale().max(0.3 * deviation) + 1e-7, sampling::standard_error(&each));

    // The rollout's own players are judged, so that its strays count, unless each would feel its own part in the costs.
    let are_own = !subject.game.sums_over_pairs()
        && !settings.fits_density
        && deviators.trial.shape().rows == population.count();
    let mut deviate = |costs: &mut Costs| -> Result<Saving> {
        starts.draw(key.purpose(if are_own { "rollout" } else { "players" }), deviators.trial.node_mut(0))?;
        follow(subject, &mut deviators.trial)?;
        deviators.damping = subject.damping;
        let near = exploitability::measure(costs, &mut deviators)? + detours;
        let (far, far_warnings) = far_deviations::check(subject, costs, deviators.best(), scale)?;
        Ok((
            near + far,
            exploitability::check(unit * near, unit * scale).into_iter().chain(far_warnings).collect(),
        ))
    };
    let (mut saving, mut deviation_warnings) = beyond_noise(&mut population, &mut deviate)?;
    // A learned cost is rough where few players go, and is no judge of them.
    if !are_own && settings.learning.is_none() {
        let of_strays = strays::measure(subject, &mut population, &each)?;
        if of_strays > saving {
            saving = of_strays;
            deviation_warnings.retain(|warning| warning.kind != "exploitability");
            deviation_warnings.extend(strays::check(unit * saving, unit * scale));
        }
    }
    let (grid_error, grid_warning) = time_grid::check(subject, scale)?;

    let mut warnings: Vec<Warning> =
        subject.game.couplings().flat_map(|coupling| coupling.warnings()).collect();
    warnings.extend(residual::check(settings, is_converged));
    warnings.extend(deviation_warnings.into_iter().chain(grid_warning));
    // No more particles make a transport of files more certain than its points, which are judged apart.
    let of_particles =
        if settings.settles && subject.game.point_count().is_some() { 0.0 } else { sampling_error };
    warnings.extend(sampling::check(unit * of_particles, settings.particles, unit * scale));
    warnings.extend(population.costs.doubts(population.paths.cloud(), scale, unit)?);
    let errors = named([("time_grid_error", unit * grid_error), ("sampling_error", unit * sampling_error)]);
    let certificate =
        [named([("exploitability", unit * saving)]), costs.times(unit).named(), errors].concat();
    Ok(Verdict { certificate, warnings, rollout })
}

/// Players also profit from the ripples of an estimated density. That saving falls as the kernel widens, with at least
/// the cube of its width, while a real one stays. So the least saving counts.
fn beyond_noise(
    population: &mut Particles,
    deviate: &mut dyn FnMut(&mut Costs) -> Result<Saving>,
) -> Result<Saving> {
    let mut least = deviate(&mut population.costs)?;
    for factor in WIDENINGS {
        if least.1.is_empty() || !population.costs.widen(factor) {
            break;
        }
        population.freeze(0);
        let found = deviate(&mut population.costs)?;
        population.costs.widen(1.0);
        population.freeze(0);
        if found.0 < least.0 {
            least = found;
        }
    }
    Ok(least)
}
