//! The cubic stencil against functions whose values and slopes are known.

use crate::device::stencil;

/// The largest errors of the value and of the slope on [0, 1]. `truth` gives both at a time.
fn errors(steps: usize, truth: impl Fn(f64) -> [f64; 2]) -> [f64; 2] {
    let mut largest = [0.0f64; 2];
    for t in (0..=1024).map(|index| f64::from(index) / 1024.0) {
        let stencil = stencil(steps, t as f32);
        let at = |node: usize| truth((stencil.first + node) as f64 / steps as f64)[0];
        for ((weights, exact), largest) in
            [stencil.weights, stencil.slopes].iter().zip(truth(t)).zip(&mut largest)
        {
            let found: f64 = (0..stencil.nodes).map(|node| f64::from(weights[node]) * at(node)).sum();
            assert!(found.is_finite());
            *largest = largest.max((found - exact).abs());
        }
    }
    largest
}

#[test]
fn values_are_of_fourth_order_and_slopes_of_third() {
    let wave = |t: f64| [(8.0 * t + 1.0).sin(), 8.0 * (8.0 * t + 1.0).cos()];
    let (coarse, fine) = (errors(32, wave), errors(64, wave));
    let [values, slopes] = [0, 1].map(|kind| (coarse[kind] / fine[kind]).log2());
    assert!((values - 4.0).abs() < 0.1 && (slopes - 3.0).abs() < 0.1, "orders {values} and {slopes}");
}

#[test]
fn a_short_grid_is_exact_for_the_degree_that_its_nodes_allow() {
    for steps in 1..=3 {
        let power = |t: f64| [(t - 0.3).powi(steps), f64::from(steps) * (t - 0.3).powi(steps - 1)];
        let [value, slope] = errors(steps as usize, power);
        assert!(value < 1e-6 && slope < 1e-5, "{steps} steps: errors {value} and {slope}");
    }
}
