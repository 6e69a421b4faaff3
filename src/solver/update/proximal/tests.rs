use super::anderson::Anderson;
use super::record::Record;
use super::stiffness::Stiffness;
use crate::base::testing::{assert_close, widen};
use crate::device::Damping;
use crate::device::random::Key;
use crate::ensemble::Paths;
use crate::solver::tests::{quadratic_game, solver};

fn adapted(own: f64, met: f64, was_too_long: bool) -> f64 {
    let both = |value| Stiffness { running: value, terminal: value };
    both(own).adapted(both(met), was_too_long).running
}

/// With curvature k, a move multiplies the error by 1 − k / stiffness, so it is stable above k / 2.
#[test]
fn the_stiffness_settles_where_moves_are_stable_and_not_needlessly_short() {
    for (first, curvature) in [(1.0, 1e6), (1e6, 3.0), (1.0, 2.5)] {
        let settled = (0..100).fold(first, |own, _| adapted(own, curvature, false));
        assert!((0.5 * curvature..8.0 * curvature).contains(&settled), "{settled} for {curvature}");
        assert_eq!(adapted(settled, curvature, false), settled);
    }
}

#[test]
fn an_overflow_or_a_move_taken_back_shortens_the_next_within_bounds() {
    for met in [f64::INFINITY, f64::NAN, 0.0] {
        assert!((10.0..=60.0).contains(&adapted(5.0, met, true)), "after {met}");
    }
}

#[test]
fn only_a_residual_that_stops_halving_counts_as_stuck_and_then_as_stalled() {
    let (mut falling, mut level, mut climbing) =
        (Record::new(1.0, 1.0), Record::new(1.0, 1.0), Record::new(1.0, 1.0));
    let mut times_stuck = 0;
    for update in 1..=300 {
        falling.accept(0.9f64.powi(update));
        level.accept(0.9);
        climbing.accept(1.1f64.powi(update));
        assert!(!falling.is_stuck() && !falling.has_stalled() && !climbing.has_stalled());
        times_stuck += usize::from(level.is_stuck());
    }
    assert!(level.has_stalled() && times_stuck > 1);
    assert!((0..100).any(|_| !level.reject()));
    assert!(level.has_diverged(1e9) && !level.has_diverged(1e3));
}

/// On a linear problem of three unknowns, three moves span everything, and the fourth lands on the solution.
#[test]
fn anderson_solves_a_small_linear_problem_exactly() {
    let mut solver = solver(&quadratic_game(), "particles: 1, steps: 3");
    solver.resample().unwrap();
    let (particles, damping) = (&mut solver.particles, Damping { interior: 2.0, end: 5.0 });
    let (device, shape) = (particles.costs.ensemble.device.clone(), particles.paths.shape());
    let [mut moved, mut scratch] = [(); 2].map(|()| Paths::new(&device, shape).unwrap());
    let mut anderson = Anderson::new(&device, shape, 3).unwrap();
    particles.assess().unwrap();
    for slot in 0..3 {
        anderson.begin_move(&device, [particles.paths.span(), particles.gradient.span()]);
        device.normal(Key::new(slot as u64), moved.split_starts().1);
        device.axpby(1.0, moved.span(), 1.0, particles.paths.span_mut());
        particles.assess().unwrap();
        anderson.end_move(&device, particles.paths.span());
        anderson.record(&device, particles.gradient.span());
        anderson.measure(&particles.costs, slot, damping, scratch.span_mut()).unwrap();
    }
    particles.costs.dynamics.precondition(damping, particles.gradient.cloud(), moved.span_mut());
    let arrays = [scratch.span_mut(), moved.span_mut()];
    anderson.accelerate(&particles.costs, particles.gradient.span(), damping, arrays).unwrap();
    device.axpby(1.0, moved.span(), 1.0, particles.paths.span_mut());
    let found = device.to_vec(particles.paths.span()).unwrap();
    // The optimality conditions are 8 x₁ = 3 x₀ + 3 x₂, 8 x₂ = 3 x₁ + 3 x₃ and 10 x₃ = 3 x₂.
    let truth = [478.0, 213.0, 90.0, 27.0].map(|share| widen(&found)[0] * share / 478.0);
    assert_close(&found, &truth, 1e-3, "the path");
}
