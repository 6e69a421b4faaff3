//! Finds where the crowd parts round something costly, such as a wall, and whether the field loses players there.

use super::particles::Particles;
use crate::base::{Array, Result};
use crate::device::{Device, Stack};
use crate::ensemble::Paths;
use crate::flow::{FlowMatching, Fringe};
use crate::game::Policy;

/// The particles among which a tear is looked for, and the most pairs that are taken across it.
const PROBES: usize = 512;
const PAIRS: usize = 32;
/// Two particles are torn apart if, run backward at their first velocities, they would meet within this time.
const MEETING_TIME: f32 = 1.0 / 16.0;
/// A gap matters if the way through it costs this many times the mean effort more than the ways round it.
const BARRIER: f64 = 8.0;
/// How far the outskirts are extended, as a share of their distance from the middle of their stream.
const BEYOND: f32 = 0.75;
/// What lost players may add to the mean cost, as a share of the mean effort.
const MOST_LOST: f64 = 0.003;
/// Two pairs cross the same gap if each reaches this far along the other.
const ALIKE: f32 = 0.9;

pub struct Tear {
    probes: Probes,
    /// Particles on its two sides.
    pairs: Vec<[usize; 2]>,
    /// The particles that start furthest out, each after an inner one of its own stream.
    outskirts: Vec<[usize; 2]>,
    /// The particles' mean effort.
    effort: f64,
}

impl Tear {
    /// Under the costs as frozen.
    pub fn find(Particles { paths, costs, .. }: &mut Particles) -> Result<Option<Self>> {
        if paths.steps() < 2 {
            return Ok(None);
        }
        let probes = Probes { paths: paths.download(PROBES, paths.steps())?, shape: paths.shape() };
        let torn = probes.torn_pairs();
        if torn.is_empty() {
            return Ok(None);
        }
        let effort = costs.mean_effort(paths.cloud())?;
        let mut costs_at = |share| {
            let places = Vec::from_iter(torn.iter().map(|&pair| (pair, share)));
            costs.each(probes.between(&costs.ensemble.device, &places)?.cloud())
        };
        let [first, middle, second] = [costs_at(0.0)?, costs_at(0.5)?, costs_at(1.0)?];
        let is_barred =
            |&pair: &usize| f64::from(middle[pair] - first[pair].max(second[pair])) > BARRIER * effort;
        let pairs = Vec::from_iter((0..torn.len()).filter(is_barred).map(|pair| torn[pair]));
        let Some(&across) = pairs.first() else { return Ok(None) };
        Ok(Some(Self { outskirts: probes.outskirts(across), probes, pairs, effort }))
    }

    /// Too few players go astray for a sample of all to show it. So these start between the pairs, and beyond the outskirts.
    pub fn loses_players(
        &self,
        Particles { costs, .. }: &mut Particles,
        field: &mut FlowMatching,
    ) -> Result<bool> {
        let (device, count) = (costs.ensemble.device.clone(), self.probes.paths.rows());
        let mut excess = |pairs: &[[usize; 2]], from: f32, length: f32| -> Result<f64> {
            let place =
                |row: usize| (pairs[row % pairs.len()], from + length * (row as f32 + 0.5) / count as f32);
            let places = Vec::from_iter((0..count).map(place));
            let mut players = self.probes.between(&device, &places)?;
            costs.dynamics.roll_out(Policy::Follow(field), &mut players);
            let nearest = Vec::from_iter(places.iter().map(|&(pair, share)| (pair, share.round().min(1.0))));
            Ok(costs.mean(players.cloud())? - costs.mean(self.probes.between(&device, &nearest)?.cloud())?)
        };
        // A pair's line passes a quarter as many probes as there are pairs, on average. About two players in as many
        // as the particles start beyond them all.
        let lost = excess(&self.pairs, 0.0, 1.0)? * self.pairs.len() as f64 / 4.0 / count as f64
            + excess(&self.outskirts, 1.0, BEYOND)? * 2.0 / self.probes.shape.rows as f64;
        Ok(!lost.is_finite() || lost > MOST_LOST * self.effort)
    }

    pub fn fringes(&self) -> Vec<Fringe> {
        let outer =
            |&pair: &[usize; 2]| Fringe { border: pair[1], ways: vec![pair], depth: BEYOND, widest: None };
        let gaps = self.pairs.iter().map(|&pair| self.probes.gap(pair, &self.pairs));
        gaps.chain(self.outskirts.iter().map(outer)).collect()
    }
}

/// The first few particles, as [particles, nodes, dimension], and the shape of all.
struct Probes {
    paths: Array,
    shape: Stack,
}

impl Probes {
    fn point(&self, row: usize, node: usize) -> &[f32] {
        &self.paths.row(row)[node * self.shape.width..][..self.shape.width]
    }

    fn difference(&self, [first, second]: [usize; 2], node: usize) -> impl Iterator<Item = f32> {
        self.point(first, node).iter().zip(self.point(second, node)).map(|(a, b)| b - a)
    }

    /// Positive for a torn pair, and greatest for the pairs nearest to a wide tear. A velocity that is a gradient jumps
    /// across its tear, so only the starts' distance along the jump counts.
    fn tornness(&self, pair: [usize; 2]) -> f32 {
        let (mut jump, mut apart) = (0.0, 0.0);
        for (start, next) in self.difference(pair, 0).zip(self.difference(pair, 1)) {
            let velocity = (self.shape.slices - 1) as f32 * (next - start);
            (jump, apart) = (jump + velocity * velocity, apart + start * velocity);
        }
        jump - apart.abs() / MEETING_TIME
    }

    /// The most torn first. Each particle is paired with the best of those before it.
    fn torn_pairs(&self) -> Vec<[usize; 2]> {
        let best_before = |row: usize| {
            let pairs = (0..row).map(|other| (self.tornness([row, other]), [row, other]));
            pairs.filter(|(score, _)| *score > 0.0).max_by(|a, b| a.0.total_cmp(&b.0))
        };
        let mut torn = Vec::from_iter((0..self.paths.rows()).filter_map(best_before));
        torn.sort_by(|a, b| b.0.total_cmp(&a.0));
        torn.into_iter().take(PAIRS).map(|(_, pair)| pair).collect()
    }

    /// For each pair and share, the path that keeps this share of the way from its first particle to its second.
    fn between(&self, device: &Device, places: &[([usize; 2], f32)]) -> Result<Paths> {
        let mut paths = Paths::new(device, Stack { rows: places.len(), ..self.shape })?;
        let mut values = Vec::with_capacity(paths.shape().len());
        for node in 0..self.shape.slices {
            for &(pair, share) in places {
                let sides = self.point(pair[0], node).iter().zip(self.difference(pair, node));
                values.extend(sides.map(|(first, difference)| first + share * difference));
            }
        }
        device.upload(&values, paths.span_mut());
        Ok(paths)
    }

    fn dot(&self, a: [usize; 2], b: [usize; 2], node: usize) -> f32 {
        self.difference(a, node).zip(self.difference(b, node)).map(|(a, b)| a * b).sum()
    }

    fn squared_distance(&self, pair: [usize; 2], node: usize) -> f32 {
        self.dot(pair, pair, node)
    }

    fn widest_node(&self, pair: [usize; 2]) -> usize {
        let by_distance = |&a: &usize, &b: &usize| {
            self.squared_distance(pair, a).total_cmp(&self.squared_distance(pair, b))
        };
        (1..self.shape.slices).max_by(by_distance).unwrap_or(1)
    }

    /// The gap as the pair's first particle sees it. Each pair also differs along the gap, so the way across is the mean
    /// of `all` that lie alike.
    fn gap(&self, pair: [usize; 2], all: &[[usize; 2]]) -> Fringe {
        let node = self.widest_node(pair);
        let is_alike = |&other: &[usize; 2]| {
            self.dot(pair, other, node)
                > ALIKE * self.squared_distance(pair, node).max(self.squared_distance(other, node))
        };
        let ways = all.iter().flat_map(|&[a, b]| [[a, b], [b, a]]).filter(is_alike).collect();
        Fringe {
            border: pair[0],
            ways,
            depth: 0.5,
            widest: Some(node as f32 / (self.shape.slices - 1) as f32),
        }
    }

    /// Two particles share a stream if they stay within half the distance `across` the gap, where that is widest.
    fn outskirts(&self, across: [usize; 2]) -> Vec<[usize; 2]> {
        let (count, node) = (self.paths.rows(), self.widest_node(across));
        let mut radii = vec![0.0; count];
        for coordinate in 0..self.shape.width {
            let starts = || (0..count).map(|row| f64::from(self.point(row, 0)[coordinate]));
            let mean = starts().sum::<f64>() / count as f64;
            let total = starts().map(|x| (x - mean).powi(2)).sum::<f64>().max(f64::MIN_POSITIVE);
            radii.iter_mut().zip(starts()).for_each(|(radius, x)| *radius += (x - mean).powi(2) / total);
        }
        let mut outward = Vec::from_iter(0..count);
        outward.sort_by(|&a, &b| radii[a].total_cmp(&radii[b]));
        let with_inner = |&outer: &usize| {
            let is_near = |&&inner: &&usize| {
                4.0 * self.squared_distance([inner, outer], node) < self.squared_distance(across, node)
            };
            [*outward.iter().find(is_near).unwrap_or(&outer), outer]
        };
        outward.iter().rev().take(PAIRS).map(with_inner).collect()
    }
}
