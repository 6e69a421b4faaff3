use super::{FlowMatching, FlowSettings};
use crate::device::random::Key;
use crate::device::{Stack, cpu};
use crate::ensemble::{Ensemble, Paths};
use crate::game::Field;
use crate::options::Given;

/// Lines between independent pairs cross. The matched flow must keep the two ends' distributions, keep
/// its own paths in order, and cost no more: here it is the optimal map x ↦ 3 + 2x.
#[test]
fn flow_matching_uncrosses_paths_at_no_higher_cost() {
    let (device, rows) = (cpu::open(), 20_000);
    let mut starts = Key::new(1).normal_vector(rows);
    starts.sort_by(f32::total_cmp);
    let ends: Vec<f32> = Key::new(2).normal_vector(rows).iter().map(|z| 3.0 + 2.0 * z).collect();
    let shape = Stack { slices: 2, rows, width: 1 };
    let mut lines = Paths::new(&device, shape).unwrap();
    device.upload(&[&starts[..], &ends].concat(), lines.span_mut());
    let settings = FlowSettings::read("flow", &Given::none(), 1, super::UsualFlow::transport(1)).unwrap();
    let ensemble = Ensemble::new(&device).unwrap();
    let mut matching = FlowMatching::new(&ensemble, &settings, shape, 10, Key::new(0)).unwrap();
    matching.load(lines.cloud()).unwrap();
    (0..3000).for_each(|update| {
        matching
            .update(settings.interpolant, settings.network.schedule.factor(f64::from(update) / 3000.0))
            .unwrap()
    });

    let mut paths = Paths::new(&device, Stack { slices: 11, ..shape }).unwrap();
    device.upload(&starts, paths.span_mut());
    matching.follow(&mut paths);
    let mean_cost = |slices: usize, positions: &Paths| {
        let mut costs = device.allocate(rows).unwrap();
        device.kinetic_costs(Stack { slices, ..shape }, positions.span(), costs.span_mut());
        device.to_vec(costs.span()).unwrap().iter().sum::<f32>() / rows as f32
    };
    let (crossing, matched) = (mean_cost(2, &lines), mean_cost(11, &paths));
    assert!(matched < crossing - 1.0, "{matched} against {crossing}");

    matching.follow(&mut lines);
    let mapped = device.to_vec(lines.cloud().ends().points).unwrap();
    assert!(mapped.windows(2).all(|pair| pair[0] <= pair[1] + 1e-4));
    let error =
        starts.iter().zip(&mapped).map(|(x, y)| (3.0 + 2.0 * x - y).powi(2)).sum::<f32>() / rows as f32;
    assert!(error.sqrt() < 0.08, "the map is off by {}", error.sqrt());
}
