//! The linear equations of a change m of the mean state, and p of the mean costate:
//!
//! m′ = drift · m + mobility · p from m = 0, and −p′ = curvature · m + carry · p + force back from p = terminal · m + force.

use crate::base::linalg::Mat;
use crate::base::square::{Pattern, Square};
use faer::linalg::solvers::Solve;
use std::ops::Range;

#[derive(Clone)]
pub struct Rates {
    pub drift: Square,
    pub mobility: Square,
    pub curvature: Square,
    pub carry: Square,
}

pub struct Equations {
    /// The lengths of the intervals, and the rates at the nodes.
    pub steps: Vec<f64>,
    pub rates: Vec<Rates>,
    pub terminal: Square,
}

impl Rates {
    pub fn all(&self) -> [&Square; 4] {
        [&self.drift, &self.mobility, &self.curvature, &self.carry]
    }

    pub fn of([drift, mobility, curvature, carry]: [Square; 4]) -> Self {
        Self { drift, mobility, curvature, carry }
    }
}

impl Equations {
    /// [m, p] at each node, by the trapezoid rule. `forces` are what each interval adds to p, and then the end, with a column
    /// for each case.
    pub fn solve(&self, forces: &[Mat<f64>]) -> Vec<[Mat<f64>; 2]> {
        let width = self.terminal.width();
        if self.terminal.pattern == Pattern::Full {
            return self.solve_within(0..width, forces);
        }
        let each = Vec::from_iter((0..width).map(|i| self.solve_within(i..i + 1, forces)));
        let joined = |node: usize, part: usize| {
            Mat::from_fn(width, forces[0].ncols(), |i, case| each[i][node][part][(0, case)])
        };
        (0..forces.len()).map(|node| [0, 1].map(|part| joined(node, part))).collect()
    }

    /// For some coordinates that no others act on.
    fn solve_within(&self, rows: Range<usize>, forces: &[Mat<f64>]) -> Vec<[Mat<f64>; 2]> {
        let (width, last, cases) = (rows.len(), self.steps.len(), forces[0].ncols());
        let (one, forces) = (
            Mat::<f64>::identity(width, width),
            Vec::from_iter(forces.iter().map(|force| force.get(rows.clone(), ..))),
        );
        let rates = |node: usize| self.rates[node].all().map(|rate| rate.entries.get(rows.clone(), ..));
        let terminal = self.terminal.entries.get(rows.clone(), ..);
        // Going back, p = slopes · m + offsets at the later node. Each interval gives its later m and its earlier p, as
        // affine functions of its earlier m.
        let (mut slopes, mut offsets, mut maps) = (terminal.to_owned(), forces[last].to_owned(), Vec::new());
        for node in (0..last).rev() {
            let ([drift, mobility, curvature, carry], half) = (rates(node), self.steps[node] / 2.0);
            let [next_drift, next_mobility, next_curvature, next_carry] = rates(node + 1);
            let unknown = faer::concat![
                [&one - (next_drift + next_mobility * &slopes) * half, mobility * -half],
                [-&slopes - (next_curvature + next_carry * &slopes) * half, &one - carry * half]
            ];
            let known = faer::concat![
                [&one + drift * half, next_mobility * &offsets * half],
                [curvature * half, &offsets + next_carry * &offsets * half + forces[node]]
            ];
            let map: Mat<f64> = unknown.partial_piv_lu().solve(&known);
            (slopes, offsets) = (map.get(width.., ..width).to_owned(), map.get(width.., width..).to_owned());
            maps.push(map);
        }
        let (mut shift, mut changes) = (Mat::zeros(width, cases), Vec::new());
        for map in maps.iter().rev() {
            let both = map.get(.., ..width) * &shift + map.get(.., width..);
            let later = both.get(..width, ..).to_owned();
            changes.push([std::mem::replace(&mut shift, later), both.get(width.., ..).to_owned()]);
        }
        let costate = terminal * &shift + forces[last];
        changes.push([shift, costate]);
        changes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// m′ = −p and −p′ = 4 m + 1, with p = 2 at the end, in the second of two coordinates.
    fn error(pattern: Pattern, steps: usize) -> f64 {
        let of = |value: f64| pattern.diagonal(2, |i| [-0.3, value][i]);
        let force = |value: f64| Mat::from_fn(2, 1, |i, _| [5.0, value][i]);
        let (rates, step) = (
            Rates { drift: of(0.0), mobility: of(-1.0), curvature: of(4.0), carry: of(0.0) },
            1.0 / steps as f64,
        );
        let equations =
            Equations { steps: vec![step; steps], rates: vec![rates; steps + 1], terminal: of(0.0) };
        let forces = [vec![force(step); steps], vec![force(2.0)]].concat();
        let odd = -(2.0 + 2f64.sinh() / 2.0) / (2.0 * 2f64.cosh());
        let miss = |(node, [shift, costate]): (usize, [Mat<f64>; 2])| {
            let (cosh, sinh) = ((2.0 * node as f64 * step).cosh(), (2.0 * node as f64 * step).sinh());
            (shift[(1, 0)] - (cosh - 1.0) / 4.0 - odd * sinh)
                .hypot(costate[(1, 0)] + sinh / 2.0 + 2.0 * odd * cosh)
        };
        equations.solve(&forces).into_iter().enumerate().map(miss).fold(0.0, f64::max)
    }

    #[test]
    fn the_solution_nears_the_closed_form_at_second_order() {
        for pattern in [Pattern::Full, Pattern::Diagonal] {
            let [coarse, fine] = [20, 40].map(|steps| error(pattern, steps));
            assert!(fine < 1e-3 && (coarse / fine - 4.0).abs() < 0.1, "{coarse}, {fine}");
        }
    }
}
