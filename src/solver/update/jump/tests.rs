use super::Jump;
use crate::solver::particles::Particles;
use crate::solver::tests::{solver, transport_game};

#[test]
fn particles_far_from_the_target_jump_to_it() {
    let mut solver = solver(&transport_game(), "particles: 64");
    solver.resample().unwrap();
    let Particles { costs, paths, .. } = &mut solver.particles;
    let device = costs.ensemble.device.clone();
    device.fill(40.0, paths.node_mut(paths.steps()));
    Jump::new(&device, paths.shape()).unwrap().apply(costs, paths);
    assert!(device.to_vec(paths.cloud().ends().points).unwrap().iter().all(|end| end.abs() < 5.0));
}
