//! The costate's affine part and its network's frame, at each node of a time grid.

use crate::base::Array;
use crate::base::linalg::column;
use crate::base::square::{Pattern, Square};

/// p = offset + (x − centre) · slopes + gains ∘ network((x − mean) / scale, time)
#[derive(Clone, Debug, PartialEq)]
pub struct Piece {
    pub centre: Vec<f32>,
    pub offset: Vec<f32>,
    pub mean: Vec<f32>,
    pub scale: Vec<f32>,
    /// [dimension, dimension], or only its diagonal.
    pub slopes: Vec<f32>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Timeline {
    /// Rising from 0 to 1, and not always evenly.
    pub times: Vec<f64>,
    pub pieces: Vec<Piece>,
}

/// The interval of a grid that holds a time, by its first node, and the share of it that lies before that time.
pub fn locate(times: &[f64], time: f64) -> (usize, f64) {
    let left = times.partition_point(|&node| node <= time).clamp(1, times.len() - 1) - 1;
    (left, (time - times[left]) / (times[left + 1] - times[left]))
}

impl Piece {
    pub fn len(dimension: usize, pattern: Pattern) -> usize {
        (4 + pattern.row_len(dimension)) * dimension
    }

    pub fn pattern(&self) -> Pattern {
        Pattern::of_len(self.slopes.len(), self.centre.len())
    }

    pub fn matrix(&self) -> Square {
        self.pattern().read(self.centre.len(), &self.slopes)
    }

    /// Its fields in their order.
    pub fn values(&self) -> Vec<f32> {
        [&self.centre[..], &self.offset, &self.mean, &self.scale, &self.slopes].concat()
    }

    fn of(values: &[f32], dimension: usize) -> Self {
        let [centre, offset, mean, scale] =
            [0, 1, 2, 3].map(|part| values[part * dimension..][..dimension].to_vec());
        Self { centre, offset, mean, scale, slopes: values[4 * dimension..].to_vec() }
    }

    /// The weights sum to one.
    pub fn blend(parts: &[(f64, &Self)]) -> Self {
        let (first, dimension) = (parts[0].1.values(), parts[0].1.centre.len());
        let mut sum = first.clone();
        for (weight, part) in &parts[1..] {
            sum.iter_mut()
                .zip(part.values())
                .zip(&first)
                .for_each(|((sum, own), first)| *sum += *weight as f32 * (own - first));
        }
        Self::of(&sum, dimension)
    }

    /// The same function, written about another centre.
    pub fn recentre(&mut self, centre: &[f32]) {
        let shifts = Vec::from_iter(centre.iter().zip(&self.centre).map(|(new, old)| f64::from(new - old)));
        let rises = self.matrix().transpose().apply(&column(&shifts));
        self.offset.iter_mut().zip(rises.col(0).iter()).for_each(|(offset, &rise)| *offset += rise as f32);
        self.centre = centre.to_vec();
    }
}

impl Timeline {
    /// Of the costate 0.
    pub fn idle(times: &[f64], dimension: usize, pattern: Pattern) -> Self {
        let piece = Piece {
            scale: vec![1.0; dimension],
            ..Piece::of(&vec![0.0; Piece::len(dimension, pattern)], dimension)
        };
        Self { times: times.to_vec(), pieces: vec![piece; times.len()] }
    }

    pub fn dimension(&self) -> usize {
        self.pieces[0].centre.len()
    }

    /// The values of one piece.
    pub fn piece_len(&self) -> usize {
        Piece::len(self.dimension(), self.pieces[0].pattern())
    }

    /// [nodes, `Piece::len`]
    pub fn table(&self) -> Array {
        let values = self.pieces.iter().flat_map(Piece::values).collect();
        Array::new([self.times.len(), self.piece_len()], values)
    }

    pub fn of_table(times: Vec<f64>, values: &[f32], dimension: usize) -> Self {
        let rows = values.chunks_exact(values.len() / times.len());
        Self { times, pieces: rows.map(|row| Piece::of(row, dimension)).collect() }
    }

    /// Cubic between the nodes, with a scale kept above half of the smaller of its two neighbours.
    pub fn at(&self, time: f64) -> Piece {
        let (left, count) = (locate(&self.times, time).0, self.times.len().min(4));
        if let Some(node) = (left..=left + 1).find(|&node| self.times[node] == time) {
            return self.pieces[node].clone();
        }
        let first = left.saturating_sub(1).min(self.times.len() - count);
        let nodes = || first..first + count;
        let weight = |node: usize| -> f64 {
            let others = nodes().filter(|&other| other != node).map(|other| self.times[other]);
            others.map(|other| (time - other) / (self.times[node] - other)).product()
        };
        let mut piece = Piece::blend(&Vec::from_iter(nodes().map(|node| (weight(node), &self.pieces[node]))));
        let neighbours = self.pieces[left].scale.iter().zip(&self.pieces[left + 1].scale);
        piece
            .scale
            .iter_mut()
            .zip(neighbours)
            .for_each(|(scale, (a, b))| *scale = scale.max(a.min(*b) / 2.0));
        piece
    }

    pub fn on(&self, times: &[f64]) -> Self {
        Self { times: times.to_vec(), pieces: times.iter().map(|&time| self.at(time)).collect() }
    }
}
