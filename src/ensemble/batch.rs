//! Some of the particles, by their indices among all.

/// Particle `row` of the batch is particle `first + row · stride` of the ensemble.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Batch {
    pub first: usize,
    pub rows: usize,
    pub stride: usize,
}

impl Batch {
    pub fn leading(rows: usize) -> Self {
        Self { first: 0, rows, stride: 1 }
    }

    /// Particles are drawn independently, so a minibatch is a run of them, and the runs take turns.
    pub fn in_turn(particles: usize, rows: usize, turn: usize) -> Self {
        let first = turn % particles.div_ceil(rows) * rows;
        Self { first, rows: rows.min(particles - first), stride: 1 }
    }

    /// Evenly spread over all, and others at each turn.
    pub fn spread(particles: usize, rows: usize, turn: usize) -> Self {
        Self { first: turn % (particles / rows), rows, stride: particles / rows }
    }
}
