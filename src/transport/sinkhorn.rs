//! Entropic transport between two equally weighted sets, by Sinkhorn's iteration in the log domain.

use crate::formula::fast;

/// The memory for problems of one size.
pub struct Sinkhorn {
    /// The plan is exp((rows[i] + columns[j] − cost) / ε) / size, so that each row of the exponentials sums to one.
    rows: Vec<f32>,
    columns: Vec<f32>,
    transposed: Vec<f32>,
    epsilon: f32,
}

impl Sinkhorn {
    pub fn new(size: usize) -> Self {
        Self { rows: vec![0.0; size], columns: vec![0.0; size], transposed: Vec::new(), epsilon: 1.0 }
    }

    /// Iterates until the columns' sums are right to `tolerance` on average, or for `most` rounds. The rows' are then exact.
    pub fn solve(&mut self, costs: &[f32], epsilon: f32, tolerance: f32, most: usize) {
        let size = self.rows.len();
        self.transposed.resize(size * size, 0.0);
        for (index, &cost) in costs.iter().enumerate() {
            self.transposed[index % size * size + index / size] = cost;
        }
        self.columns.fill(0.0);
        // Potentials travel about ε in a round, so ε starts at the costs' own size and shrinks.
        self.epsilon = (costs.iter().map(|cost| cost.abs()).sum::<f32>() / costs.len() as f32).max(epsilon);
        for _ in 0..most {
            fit(&mut self.rows, costs, &self.columns, self.epsilon);
            let change = fit(&mut self.columns, &self.transposed, &self.rows, self.epsilon);
            if self.epsilon == epsilon && change <= tolerance {
                break;
            }
            self.epsilon = epsilon.max(self.epsilon / 2.0);
        }
        self.epsilon = epsilon;
        fit(&mut self.rows, costs, &self.columns, epsilon);
    }

    /// The share of a row's mass that goes to each column.
    pub fn shares<'a>(&'a self, costs: &'a [f32], row: usize) -> impl Iterator<Item = f32> + 'a {
        let costs = &costs[row * self.rows.len()..];
        self.columns
            .iter()
            .zip(costs)
            .map(move |(column, cost)| ((column - cost + self.rows[row]) / self.epsilon).exp())
    }
}

/// Sets each of `own` so that its line of the plan has the right sum. Returns the mean change, in units of ε.
fn fit(own: &mut [f32], costs: &[f32], others: &[f32], epsilon: f32) -> f32 {
    let mut change = 0.0;
    for (own, costs) in own.iter_mut().zip(costs.chunks_exact(others.len())) {
        let new = -crate::device::cpu::dispatch(
            #[inline(always)]
            || {
                let peak =
                    fold(others, costs, f32::NEG_INFINITY, |gain| gain, |a, b| if a > b { a } else { b });
                let sharpness = epsilon.recip();
                let sum = fold(
                    others,
                    costs,
                    0.0,
                    #[inline(always)]
                    |gain| fast::exp((gain - peak) * sharpness),
                    |a, b| a + b,
                );
                peak + epsilon * sum.ln()
            },
        );
        change += (new - std::mem::replace(own, new)).abs();
    }
    change / (epsilon * own.len() as f32)
}

/// Combines term(potential − cost) over a line, in lanes so that it vectorises.
#[inline(always)]
fn fold(
    potentials: &[f32],
    costs: &[f32],
    neutral: f32,
    term: impl Fn(f32) -> f32,
    combine: impl Fn(f32, f32) -> f32,
) -> f32 {
    let ((potentials, last_potentials), (costs, last_costs)) =
        (potentials.as_chunks::<16>(), costs.as_chunks::<16>());
    let mut lanes = [neutral; 16];
    for (potentials, costs) in potentials.iter().zip(costs) {
        for lane in 0..16 {
            lanes[lane] = combine(term(potentials[lane] - costs[lane]), lanes[lane]);
        }
    }
    let rest = last_potentials.iter().zip(last_costs).map(|(potential, cost)| term(potential - cost));
    lanes.into_iter().chain(rest).fold(neutral, combine)
}
