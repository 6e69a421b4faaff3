//! A few paths on the host, and ways to change them.

use crate::base::Result;
use crate::device::random::{Key, below, unit};
use crate::device::{Cloud, Stack};
use crate::solver::costs::Costs;

/// [node, row, coordinate]
pub struct Sketch {
    pub shape: Stack,
    pub values: Vec<f32>,
}

impl Sketch {
    pub fn of(costs: &Costs, paths: Cloud) -> Result<Self> {
        Ok(Self { shape: paths.shape, values: costs.ensemble.device.to_vec(paths.points)? })
    }

    pub fn places(&self, row: usize) -> impl Iterator<Item = usize> + use<> {
        let Stack { slices, rows, width } = self.shape;
        (0..slices).flat_map(move |node| (node * rows + row) * width..(node * rows + row + 1) * width)
    }

    pub fn path(&self, row: usize) -> Vec<f32> {
        self.places(row).map(|place| self.values[place]).collect()
    }

    /// The widest range of any coordinate, over all times.
    pub fn extent(&self) -> f32 {
        let range = |column: usize| {
            let values = || self.values[column..].iter().step_by(self.shape.width).copied();
            values().fold(f32::MIN, f32::max) - values().fold(f32::MAX, f32::min)
        };
        (0..self.shape.width).map(range).fold(0.0, f32::max)
    }

    /// The change by which a player, from its own start, merges into another path.
    pub fn toward(&self, row: usize, other: &[f32]) -> Vec<f32> {
        let (Stack { slices, width, .. }, gap) = (self.shape, difference(other, &self.path(row)));
        let left = |index: usize| 1.0 - (index / width) as f32 / (slices - 1) as f32;
        gap.iter().enumerate().map(|(index, value)| value - left(index) * gap[index % width]).collect()
    }

    /// Each path with its own change.
    pub fn changed(&self, change: impl Fn(usize) -> Vec<f32>) -> Self {
        let mut values = self.values.clone();
        for row in 0..self.shape.rows {
            self.places(row).zip(change(row)).for_each(|(place, change)| values[place] += change);
        }
        Self { values, ..*self }
    }

    /// A random change of one player's path: toward another's, or out to some distance, at the end or on the way.
    pub fn detour(&self, row: usize, extent: f32, key: Key) -> Vec<f32> {
        let (Stack { slices, rows, width }, [kind, choice, size, sparsity]) = (self.shape, key.words(0));
        let time = |index: usize| (index / width) as f32 / (slices - 1) as f32;
        if below(kind, 8) == 0 {
            return self.toward(row, &self.path(below(choice, rows)));
        }
        // A crowd at one point has no extent, and a small one says little of the landscape's.
        let level = unit(size);
        let length = if below(kind, 8) == 1 || extent == 0.0 {
            1e6f32.powf(level - 0.5)
        } else {
            extent * 100f32.powf(level - 0.6)
        };
        let mut direction: Vec<f32> = (1..).flat_map(|block| key.normals(block)).take(width).collect();
        // In high dimension, what matters may be one coordinate.
        if below(sparsity, 2) == 0 && width > 2 {
            let kept = below(sparsity.rotate_left(8), width);
            direction
                .iter_mut()
                .enumerate()
                .filter(|(column, _)| *column != kept)
                .for_each(|(_, value)| *value *= 0.1 / width as f32);
        }
        let profile = |t: f32| match below(choice, 4) {
            1 | 2 if slices > 2 => 4.0 * t * (1.0 - t),
            3 => (4.0 * t).min(1.0),
            _ => t,
        };
        (0..slices * width).map(|index| length * profile(time(index)) * direction[index % width]).collect()
    }
}

pub fn difference(a: &[f32], b: &[f32]) -> Vec<f32> {
    a.iter().zip(b).map(|(a, b)| a - b).collect()
}

pub fn size(values: &[f32]) -> f32 {
    values.iter().fold(0.0, |largest, value| largest.max(value.abs()))
}
