//! A grid of Chebyshev nodes in a box. Its nodes stand in for the box's points: they take over the points' weights, and
//! what is computed at them is interpolated to the points.

use super::cells::{AXES, Bounds, Point};
use crate::device::cpu::widest;

const MOST_ORDER: usize = 12;
/// The points that are taken together.
const GROUP: usize = 16;
type Group = [f32; GROUP];

pub const MOST_GRIDS: usize = 5;
/// In each dimension, the nodes along an axis of each grid. Measured to be quickest at the default error, over smooth and pointed kernels.
const ORDERS: [&[usize]; AXES] = [&[MOST_ORDER], &[4, 6, 8], &[3, 4, 5, 6, 7]];

/// With the coarsest first.
pub fn grids(dimension: usize) -> Vec<Grid> {
    ORDERS[dimension - 1].iter().map(|&order| Grid::new(dimension, order)).collect()
}

pub fn most_nodes(dimension: usize) -> usize {
    ORDERS[dimension - 1].iter().fold(0, |most, order| order.pow(dimension as u32).max(most))
}

pub struct Grid {
    dimension: usize,
    len: usize,
    /// Along each axis, between 0 and 1.
    pub nodes: Vec<f32>,
    /// What makes each node's Lagrange polynomial 1 at that node.
    factors: Vec<f32>,
}

/// The Lagrange polynomials at a group of points. The axes that the grid lacks come first, with one polynomial, which is 1.
type Basis = [[Group; MOST_ORDER]; AXES];

impl Grid {
    fn new(dimension: usize, order: usize) -> Self {
        let node =
            |k: usize| (0.5 - 0.5 * (std::f64::consts::PI * (k as f64 + 0.5) / order as f64).cos()) as f32;
        let nodes = Vec::from_iter((0..order).map(node));
        let factor = |k: usize| {
            let gaps = (0..order)
                .filter(|&other| other != k)
                .map(|other| f64::from(nodes[k]) - f64::from(nodes[other]));
            gaps.product::<f64>().recip() as f32
        };
        Self { dimension, len: order.pow(dimension as u32), factors: (0..order).map(factor).collect(), nodes }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The weight of each node of an axis in the value at `share` of the way along it.
    pub fn weights_at(&self, share: f32) -> Vec<f32> {
        let mut values = [[0.0; GROUP]; MOST_ORDER];
        self.polynomials(&[share; GROUP], &mut values);
        values[..self.nodes.len()].iter().map(|value| value[0]).collect()
    }

    /// The same for the value that a `coarser` grid would give, from this one's values at its nodes.
    pub fn weights_through(&self, coarser: &Self, share: f32) -> Vec<f32> {
        let mut weights = vec![0.0; self.nodes.len()];
        for (&node, outer) in coarser.nodes.iter().zip(coarser.weights_at(share)) {
            weights
                .iter_mut()
                .zip(self.weights_at(node))
                .for_each(|(weight, inner)| *weight += outer * inner);
        }
        weights
    }

    /// The nodes in a box, with no weight.
    pub fn points(&self, bounds: &Bounds) -> Vec<Point> {
        let mut points = vec![[0.0; 4]; self.len()];
        for axis in 0..self.dimension {
            let alike = self.nodes.len().pow((self.dimension - 1 - axis) as u32);
            for (points, &node) in points.chunks_exact_mut(alike).zip(self.nodes.iter().cycle()) {
                let place = bounds.along(axis, node);
                points.iter_mut().for_each(|point| point[axis] = place);
            }
        }
        points
    }

    /// The nodes in a box, with the weights of all `parts`. A part's points either hold a weight, or each weigh 1.
    pub fn gather(&self, bounds: &Bounds, parts: &[(&[Point], bool)]) -> Vec<Point> {
        let ([outer, middle, inner], mut sums) = (self.orders(), vec![[0.0f32; GROUP]; self.len()]);
        let mut basis = [[[1.0; GROUP]; MOST_ORDER]; AXES];
        widest(
            #[inline(always)]
            || {
                for &(points, hold_weights) in parts {
                    for group in points.chunks(GROUP) {
                        self.fill_basis(bounds, group, &mut basis);
                        let mut weights = [0.0; GROUP];
                        for (weight, point) in weights.iter_mut().zip(group) {
                            *weight = if hold_weights { point[AXES] } else { 1.0 };
                        }
                        for (line, sums) in sums.chunks_exact_mut(inner).enumerate().take(outer * middle) {
                            let weights = product(
                                &product(&weights, &basis[0][line / middle]),
                                &basis[1][line % middle],
                            );
                            for (sum, polynomial) in sums.iter_mut().zip(&basis[2]) {
                                add_product(sum, &weights, polynomial);
                            }
                        }
                    }
                }
            },
        );
        let mut points = self.points(bounds);
        points.iter_mut().zip(sums).for_each(|(point, sums)| point[AXES] = sums.iter().sum());
        points
    }

    /// Adds to `out`, which is [points, width], the interpolation of `values`, which is [nodes, width].
    pub fn interpolate(&self, bounds: &Bounds, values: &[f32], points: &[Point], out: &mut [f32]) {
        let ([_, middle, inner], width) = (self.orders(), values.len() / self.len());
        let mut basis = [[[1.0; GROUP]; MOST_ORDER]; AXES];
        widest(
            #[inline(always)]
            || {
                for (group, out) in points.chunks(GROUP).zip(out.chunks_mut(GROUP * width)) {
                    self.fill_basis(bounds, group, &mut basis);
                    for column in 0..width {
                        let mut total = [0.0; GROUP];
                        for (plane, outer) in values.chunks_exact(middle * inner * width).zip(&basis[0]) {
                            for (line, between) in plane.chunks_exact(inner * width).zip(&basis[1]) {
                                let mut sum = [0.0; GROUP];
                                for (node, polynomial) in basis[2][..inner].iter().enumerate() {
                                    add_product(&mut sum, &[line[node * width + column]; GROUP], polynomial);
                                }
                                add_product(&mut total, &sum, &product(outer, between));
                            }
                        }
                        out.chunks_exact_mut(width).zip(total).for_each(|(row, total)| row[column] += total);
                    }
                }
            },
        );
    }

    fn orders(&self) -> [usize; AXES] {
        std::array::from_fn(|place| if place + self.dimension < AXES { 1 } else { self.nodes.len() })
    }

    #[inline(always)]
    fn fill_basis(&self, bounds: &Bounds, group: &[Point], basis: &mut Basis) {
        for (axis, values) in basis[AXES - self.dimension..].iter_mut().enumerate() {
            // A box with no width has all its nodes in one place, so any weights will do that add up to 1.
            let (low, side) = (bounds.low[axis], bounds.side(axis).max(f32::MIN_POSITIVE));
            let mut places = [low; GROUP];
            places.iter_mut().zip(group).for_each(|(place, point)| *place = point[axis]);
            places.iter_mut().for_each(|place| *place = (*place - low) / side);
            self.polynomials(&places, values);
        }
    }

    /// Each is the product of the gaps to the nodes before its own, and to those after it.
    #[inline(always)]
    fn polynomials(&self, places: &Group, values: &mut [Group; MOST_ORDER]) {
        let values = &mut values[..self.nodes.len()];
        let mut before = [1.0; GROUP];
        for ((value, &node), &factor) in values.iter_mut().zip(&self.nodes).zip(&self.factors) {
            *value = product(&before, &[factor; GROUP]);
            (0..GROUP).for_each(|lane| before[lane] *= places[lane] - node);
        }
        let mut after = [1.0; GROUP];
        for (value, &node) in values.iter_mut().zip(&self.nodes).rev() {
            *value = product(value, &after);
            (0..GROUP).for_each(|lane| after[lane] *= places[lane] - node);
        }
    }
}

#[inline(always)]
fn product(a: &Group, b: &Group) -> Group {
    let mut out = *a;
    (0..GROUP).for_each(|lane| out[lane] *= b[lane]);
    out
}

#[inline(always)]
fn add_product(sums: &mut Group, a: &Group, b: &Group) {
    for lane in 0..GROUP {
        sums[lane] = a[lane].mul_add(b[lane], sums[lane]);
    }
}
