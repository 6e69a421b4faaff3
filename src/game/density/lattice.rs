//! A log-density on a lattice over the part of a domain where the points are.
//!
//! A wide kernel gives a pilot q, and ρ ≈ q · K ∗ (points / q) takes its blur out (Jones, Linton and Nielsen, 1995). That is
//! done twice, which leaves less blur than a narrower kernel of the same noise.
//!
//! Kernels wrap round a circle. At a wall they are those of a local linear fit (Jones, 1993), so they neither leak nor flatten a slope.

use crate::game::{Circle, Domain};

/// In kernel widths: how far the lattice reaches past the points, and how much wider the pilot's kernel is.
const MARGIN: f64 = 3.0;
const PILOT: f64 = 1.5;
/// The most nodes along an axis, by the dimension.
const MOST_NODES: [usize; Lattice::MOST_AXES] = [1024, 128, 40];
/// In neighbours: where the pilot alone starts to give the density, and the least density.
const FEW: f32 = 1.0;
const LEAST: f32 = 1e-4;
/// In nats. A correction of second order means nothing where it is larger.
const MOST_SHARPENING: f32 = 0.2;

#[derive(Clone)]
struct Axis {
    first: f64,
    cell: f64,
    nodes: usize,
    /// The kernel's, in cells.
    width: f64,
    /// Points are wrapped into this first. The axis may go all the way round it.
    circle: Option<Circle>,
    is_closed: bool,
}

#[derive(Clone)]
pub struct Lattice {
    axes: Vec<Axis>,
    /// The log-density less its mean, which is `level`.
    logs: Vec<f32>,
    pub level: f64,
}

impl Axis {
    fn of(values: &[f64], circle: Option<Circle>, [low, high]: [f64; 2], factor: f64, most: usize) -> Self {
        // A circle is cut opposite the points' mean direction.
        let circle = circle.map(|circle| {
            let sum =
                |wave: fn(f64) -> f64| values.iter().map(|value| wave(value / circle.radius())).sum::<f64>();
            Circle {
                low: sum(f64::sin).atan2(sum(f64::cos)) * circle.radius() - circle.length / 2.0,
                ..circle
            }
        });
        let places =
            Vec::from_iter(values.iter().map(|&value| circle.map_or(value, |circle| circle.wrap(value))));
        let mean = places.iter().sum::<f64>() / places.len() as f64;
        let spread =
            (places.iter().map(|place| (place - mean).powi(2)).sum::<f64>() / places.len() as f64).sqrt();
        let width = (factor * spread).max(1e-5 * mean.abs()).max(1e-9);
        let first = (places.iter().copied().fold(f64::MAX, f64::min) - MARGIN * width).max(low);
        let last = (places.iter().copied().fold(f64::MIN, f64::max) + MARGIN * width).min(high);
        let closed = circle.filter(|circle| first < circle.low || last > circle.low + circle.length);
        let (first, length) = closed.map_or((first, last - first), |circle| (circle.low, circle.length));
        let cells = ((2.0 * length / width).ceil() as usize).clamp(4, most);
        let (cell, is_closed) = (length / cells as f64, closed.is_some());
        Self {
            first,
            cell,
            nodes: cells + usize::from(!is_closed),
            width: (width / cell).max(1.0),
            circle,
            is_closed,
        }
    }

    /// In cells.
    fn place(&self, value: f32) -> f64 {
        (self.circle.map_or(value.into(), |circle| circle.wrap(value.into())) - self.first) / self.cell
    }

    fn node(&self, index: isize) -> Option<usize> {
        let index = if self.is_closed { index.rem_euclid(self.nodes as isize) } else { index };
        usize::try_from(index).ok().filter(|&index| index < self.nodes)
    }

    /// The share of a cell that a node stands for.
    fn share(&self, node: usize) -> f64 {
        if self.is_closed || (1..self.nodes - 1).contains(&node) { 1.0 } else { 0.5 }
    }

    /// For each node, the weights that turn the masses of nodes into its density.
    fn kernel(&self, widening: f64, is_linear: bool) -> Vec<Vec<(usize, f32)>> {
        let (width, reach) = (widening * self.width, (4.0 * widening * self.width) as isize);
        let heights =
            Vec::from_iter((-reach..=reach).map(|gap| (gap, (-0.5 * (gap as f64 / width).powi(2)).exp())));
        let row = |centre: isize| {
            let near = || {
                heights
                    .iter()
                    .filter_map(move |&(gap, height)| Some((self.node(centre + gap)?, gap as f64, height)))
            };
            let [mass, lean, square] = [0, 1, 2].map(|power| {
                near().map(|(node, gap, height)| self.share(node) * height * gap.powi(power)).sum::<f64>()
            });
            let tilt = if is_linear { lean / square } else { 0.0 };
            near()
                .map(|(node, gap, height)| {
                    (node, (height * (1.0 - tilt * gap) / (mass - tilt * lean) / self.cell) as f32)
                })
                .collect()
        };
        (0..self.nodes as isize).map(row).collect()
    }

    /// The nodes of a quadratic spline at a value, each with its weight and that weight's slope.
    fn spline(&self, value: f32) -> [(usize, f32, f32); 3] {
        let place = self.place(value);
        let inside = if self.is_closed { place } else { place.clamp(0.0, (self.nodes - 1) as f64) };
        let slope = f64::from((inside - place).abs() < 0.01) / self.cell;
        // The outermost pieces go on to the ends, so that the slope there is kept.
        let centre =
            if self.is_closed { inside.round() } else { inside.round().clamp(1.0, (self.nodes - 2) as f64) };
        let gap = inside - centre;
        [
            (-1, (0.5 - gap).powi(2) / 2.0, gap - 0.5),
            (0, 0.75 - gap * gap, -2.0 * gap),
            (1, (0.5 + gap).powi(2) / 2.0, gap + 0.5),
        ]
        .map(|(step, weight, rise)| {
            (self.node(centre as isize + step).unwrap_or(0), weight as f32, (rise * slope) as f32)
        })
    }
}

/// Each point's mass, shared among the corners of its cell.
fn binned(points: &[f32], axes: &[Axis]) -> Vec<f32> {
    let mut masses = vec![0.0; axes.iter().map(|axis| axis.nodes).product()];
    for point in points.chunks(axes.len()) {
        let places: [f64; Lattice::MOST_AXES] =
            std::array::from_fn(|i| axes.get(i).map_or(0.0, |axis| axis.place(point[i]).max(0.0)));
        for corner in 0..1 << axes.len() {
            let (mut index, mut mass) = (0, axes.len() as f64 / points.len() as f64);
            for (i, (axis, place)) in axes.iter().zip(places).enumerate() {
                let side = corner >> i & 1;
                index = index * axis.nodes
                    + axis.node((place as isize).saturating_add(side)).unwrap_or(axis.nodes - 1);
                mass *= if side == 1 { place.fract() } else { 1.0 - place.fract() };
            }
            masses[index] += mass as f32;
        }
    }
    masses
}

fn smoothed(masses: &[f32], axes: &[Axis], widening: f64, is_linear: bool) -> Vec<f32> {
    let mut values = masses.to_vec();
    // Each pass moves its axis from the first place to the last, so that the next works on whole rows too.
    for axis in axes {
        let (run, mut turned) = (values.len() / axis.nodes, vec![0.0; values.len()]);
        for (node, weights) in axis.kernel(widening, is_linear).into_iter().enumerate() {
            let mut sums = vec![0.0; run];
            for (other, weight) in weights {
                sums.iter_mut().zip(&values[other * run..]).for_each(|(sum, value)| *sum += weight * value);
            }
            turned[node..].iter_mut().step_by(axis.nodes).zip(sums).for_each(|(out, sum)| *out = sum);
        }
        values = turned;
    }
    values
}

/// Takes out the lattice's own blur. Binning spreads the density by a variance of 1/6 of a squared cell, and the spline will
/// spread its logarithm by 1/4.
fn sharpened(logs: &[f32], axes: &[Axis]) -> Vec<f32> {
    let (mut sharp, mut stride) = (logs.to_vec(), logs.len());
    for axis in axes {
        stride /= axis.nodes;
        let ends = usize::from(!axis.is_closed);
        for (line, sharp) in logs.chunks(stride * axis.nodes).zip(sharp.chunks_mut(stride * axis.nodes)) {
            for (node, sharp) in sharp.chunks_mut(stride).enumerate() {
                let centre = node.clamp(ends, axis.nodes - 1 - ends) + axis.nodes;
                let [before, here, after] = [centre - 1, centre, centre + 1]
                    .map(|node| &line[node % axis.nodes * stride..][..stride]);
                for (place, sharp) in sharp.iter_mut().enumerate() {
                    let [rise, next] = [here[place] - before[place], after[place] - here[place]];
                    let (bend, slope) = (next - rise, (next + rise) / 2.0);
                    *sharp -=
                        ((bend + slope * slope) / 12.0 + bend / 8.0).clamp(-MOST_SHARPENING, MOST_SHARPENING);
                }
            }
        }
    }
    sharp
}

impl Lattice {
    pub const MOST_AXES: usize = 3;

    /// With a kernel of this share of Scott's width. Unless it `is_sharp`, it is corrected once and keeps the lattice's blur.
    pub fn of(points: &[f32], width: usize, domain: &Domain, share: f64, is_sharp: bool) -> Self {
        let count = (points.len() / width) as f64;
        let factor = share * (0.8 + 0.2 * width as f64) * count.powf(-1.0 / (width as f64 + 4.0));
        let axes = Vec::from_iter((0..width).map(|i| {
            let values = Vec::from_iter(points.iter().skip(i).step_by(width).copied().map(f64::from));
            Axis::of(&values, domain.circle(i), domain.walls(i), factor, MOST_NODES[width - 1])
        }));
        let room: f64 =
            axes.iter().map(|axis| std::f64::consts::TAU.sqrt() * axis.width * axis.cell).product();
        let (masses, neighbour) = (binned(points, &axes), (count * room).recip() as f32);

        // A linear fit can be negative, so it only bends the plain one (Jones and Foster, 1996).
        let [plain, linear] = [false, true].map(|is_linear| smoothed(&masses, &axes, PILOT, is_linear));
        let bent = |(plain, linear): (f32, f32)| {
            plain * (linear / plain.max(1e-30) - 1.0).clamp(-2.0, 1.0).exp() + LEAST * neighbour
        };
        let pilot = Vec::from_iter(plain.into_iter().zip(linear).map(bent));
        let corrected = |pilot: Vec<f32>| {
            let ratios = Vec::from_iter(masses.iter().zip(&pilot).map(|(mass, pilot)| mass / pilot));
            let each = |(pilot, ratio): (f32, f32)| {
                pilot * (ratio.max(0.1) * pilot + FEW * neighbour) / (pilot + FEW * neighbour)
            };
            Vec::from_iter(pilot.into_iter().zip(smoothed(&ratios, &axes, 1.0, true)).map(each))
        };
        let densities = if is_sharp { corrected(corrected(pilot)) } else { corrected(pilot) };

        let volume = |index: usize| {
            axes.iter()
                .rev()
                .fold((index, 1.0), |(rest, volume), axis| {
                    (rest / axis.nodes, volume * axis.cell * axis.share(rest % axis.nodes))
                })
                .1
        };
        let total: f64 =
            densities.iter().enumerate().map(|(index, &density)| volume(index) * f64::from(density)).sum();
        let logs = Vec::from_iter(densities.into_iter().map(f32::ln));
        let logs = if is_sharp { sharpened(&logs, &axes) } else { logs };
        let mean: f64 = masses.iter().zip(&logs).map(|(mass, log)| f64::from(mass * log)).sum();
        Self { logs: logs.into_iter().map(|log| log - mean as f32).collect(), level: mean - total.ln(), axes }
    }

    /// Writes the gradient of the log-density, and then its value less the level.
    pub fn evaluate(&self, point: &[f32], out: &mut [f32]) {
        let width = self.axes.len();
        let splines: [_; Self::MOST_AXES] = std::array::from_fn(|i| {
            self.axes.get(i).map_or([(0, 0.0, 0.0); 3], |axis| axis.spline(point[i]))
        });
        out.fill(0.0);
        for corner in 0..3usize.pow(width as u32) {
            let (mut index, mut rest, mut weights) = (0, corner, [1.0; Self::MOST_AXES + 1]);
            for (i, (axis, spline)) in self.axes.iter().zip(&splines).enumerate() {
                let (node, weight, slope) = spline[rest % 3];
                (index, rest) = (index * axis.nodes + node, rest / 3);
                weights
                    .iter_mut()
                    .enumerate()
                    .for_each(|(j, product)| *product *= if i == j { slope } else { weight });
            }
            out.iter_mut().zip(weights).for_each(|(sum, weight)| *sum += weight * self.logs[index]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Lattice;
    use crate::game::Domain;
    use std::f64::consts::TAU;

    /// The middles of 400 parts of [0, 1] that have equal masses.
    fn quantiles(density: fn(f64) -> f64) -> Vec<f32> {
        let (mut mass, mut found) = (0.0, Vec::new());
        for place in (0..1_000_000).map(|step| f64::from(step) / 1e6) {
            mass += density(place) / 1e6;
            if 400.0 * mass > found.len() as f64 + 0.5 {
                found.push(place as f32);
            }
        }
        found
    }

    fn check(domain: &Domain, [across, up]: [fn(f64) -> f64; 2]) {
        let (xs, ys) = (quantiles(across), quantiles(up));
        let points = Vec::from_iter(xs.iter().flat_map(|&x| ys.iter().flat_map(move |&y| [x, y])));
        let (lattice, mut found) = (Lattice::of(&points, 2, domain, 1.0, true), [0.0; 3]);
        for (x, y) in [(0.0, 0.0), (1.0, 1.0), (0.0, 0.5), (1.0, 0.3), (0.5, 0.5), (0.02, 0.97)] {
            lattice.evaluate(&[x as f32, y as f32], &mut found);
            let (value, slope) = ((across(x) * up(y)).ln(), (across(x + 1e-6) / across(x)).ln() / 1e-6);
            assert!(
                (f64::from(found[2]) + lattice.level - value).abs() < 0.04,
                "at {x}, {y}: {found:?}, not {value}"
            );
            assert!((f64::from(found[0]) - slope).abs() < 0.4, "at {x}, {y}: {found:?}, not {slope}");
        }
    }

    #[test]
    fn players_meet_as_much_density_as_there_is() {
        let xs = quantiles(|x| 1.0 + 0.8 * (TAU * x).sin());
        let points = Vec::from_iter(xs.iter().flat_map(|&x| xs.iter().flat_map(move |&y| [x, y])));
        let torus = Domain::Torus(vec![[Some(0.0), Some(1.0)]; 2]);
        let (lattice, mut found) = (Lattice::of(&points, 2, &torus, 1.0, true), [0.0; 3]);
        let density = |point: &[f32]| {
            lattice.evaluate(point, &mut found);
            (f64::from(found[2]) + lattice.level).exp()
        };
        let mean = points.chunks(2).map(density).sum::<f64>() / xs.len().pow(2) as f64;
        assert!((mean / (1.0 + 0.8 * 0.8 / 2.0f64).powi(2) - 1.0).abs() < 1e-3, "{mean}");
    }

    #[test]
    fn a_density_keeps_its_height_and_slope_at_walls_and_across_a_seam() {
        let bounds = vec![[Some(0.0), Some(1.0)]; 2];
        check(&Domain::Walls(bounds.clone()), [|x| 1.5 * (1.5 * x).exp() / 1.5f64.exp_m1(), |y| 0.5 + y]);
        check(
            &Domain::Torus(bounds),
            [|x| 1.0 + 0.5 * (TAU * (x + 0.1)).sin(), |y| 1.0 + 0.4 * (TAU * y).sin()],
        );
    }
}
