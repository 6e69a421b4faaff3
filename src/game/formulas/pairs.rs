//! One of a formula's sums over pairs, on a device.

use crate::base::Result;
use crate::device::{Buffer, Cloud, Device, Program, Role, Shared, Stack, Write};
use crate::ensemble::{Kernel, Lift, PairMeans, Side};
use crate::formula::{PairStage, Source, Tape, Whose};
use crate::game::Site;
use crate::options::read::share;
use crate::options::{Edition, schema};

schema! {
    #[derive(Clone, Copy, serde::Serialize)]
    pub struct PairSettings(edition: Edition) {
        /// The relative error that sums over pairs may have, in return for linear time. It applies to kernels and densities of up
        /// to three coordinates, in crowds large enough to gain by it. 0 forces exact sums.
        pair_error: f64 = option(share(0.1), edition.default(7, 0.0, 1e-4) => "0.0001");
    }
}

/// The points of a large crowd are taken a few slices at a time, whose sums hold about this many values.
const MOST_SUMS: usize = 1 << 21;

pub struct Pairs {
    device: Device,
    pub whose: Whose,
    own: Points,
    other: Points,
    /// The population has the same features as a point, so its own pair sums are symmetric.
    same_features: bool,
    /// Absent where the value is always needed.
    slopes: Option<PairMeans>,
    slopes_and_value: PairMeans,
    sums: Buffer,
}

/// Of some slices, from the `first` on.
pub struct Summed<'a> {
    pub first: usize,
    pub features: Cloud<'a>,
    pub sums: Cloud<'a>,
}

/// What a sum reads of the points on one side.
struct Points {
    features: Columns,
    /// For a tree, where they are fewer than the features.
    coordinates: Option<Columns>,
}

struct Columns {
    program: Program,
    values: Buffer,
    shape: Stack,
}

impl Columns {
    fn new(device: &Device, tape: &Tape, slices: usize, rows: usize) -> Result<Self> {
        let shape = Stack { slices, rows, width: tape.outputs.len() };
        Ok(Self { program: device.compile(tape, Role::Map)?, values: device.allocate(shape.len())?, shape })
    }

    fn cloud(&self) -> Cloud<'_> {
        Cloud { shape: self.shape, points: self.values.span() }
    }
}

impl Points {
    fn columns(&mut self) -> impl Iterator<Item = &mut Columns> {
        [&mut self.features].into_iter().chain(&mut self.coordinates)
    }

    fn compute(&mut self, device: &Device, points: Cloud, shared: Shared) {
        for Columns { program, values, shape } in self.columns() {
            *shape = Stack { width: shape.width, ..points.shape };
            device.map_points(program, points, None, shared, Write::Replace, values.span_mut());
        }
    }

    fn side(&self) -> Side<'_> {
        Side {
            features: self.features.cloud(),
            coordinates: self.coordinates.as_ref().unwrap_or(&self.features).cloud(),
        }
    }
}

/// The coordinates that some features read, if they are fewer.
fn fewer_coordinates(features: &Tape) -> Option<Vec<usize>> {
    Some(features.reads(Source::X)).filter(|columns| columns.len() < features.outputs.len())
}

impl Pairs {
    /// `always_needs_value` says that the sums will never be asked for without their value, since a formula bends it.
    pub fn new(stage: &PairStage, site: &Site, always_needs_value: bool) -> Result<Self> {
        let (device, slices, features) =
            (&site.ensemble.device, site.slices.len(), stage.own_features.outputs.len());
        let tapes = [&stage.own_features, stage.other_features.as_ref().unwrap_or(&stage.own_features)];
        let lifts = tapes.map(|tape| match fewer_coordinates(tape) {
            Some(columns) => Lift { coordinates: columns.len(), tape: tape.narrowed() },
            None => Lift::none(tape.outputs.len()),
        });
        let (sizes, each) = ([site.points, site.population], site.points * (features + 1));
        let means = |tape: &Tape| {
            let (pairing, tape, lifts) = (stage.pairing, tape.clone(), lifts.clone());
            PairMeans::new(
                site.ensemble,
                &Kernel { pairing, features, tape, lifts, is_relative: always_needs_value },
                sizes,
            )
        };
        let (slopes, slopes_and_value) = (
            (!always_needs_value).then(|| means(&stage.slopes)).transpose()?,
            means(&stage.slopes_and_value)?,
        );
        let has_tree = slopes.iter().chain([&slopes_and_value]).any(PairMeans::has_tree);
        let together = (MOST_SUMS / each.max(1)).clamp(1, slices.max(1));
        let points = |side: usize| -> Result<Points> {
            let columns = |tape: &Tape| Columns::new(device, tape, [together, slices][side], sizes[side]);
            let coordinates = fewer_coordinates(tapes[side]).filter(|_| has_tree);
            Ok(Points {
                features: columns(tapes[side])?,
                coordinates: coordinates
                    .map(|coordinates| columns(&Tape::picking(&coordinates)))
                    .transpose()?,
            })
        };
        Ok(Self {
            device: device.clone(),
            whose: stage.whose,
            own: points(0)?,
            other: points(1)?,
            same_features: stage.other_features.is_none(),
            slopes,
            slopes_and_value,
            sums: device.allocate(each * together)?,
        })
    }

    /// Of the slopes, the value and the features.
    pub fn columns(&self) -> usize {
        2 * self.own.features.shape.width + 1
    }

    pub fn freeze(&mut self, population: Cloud, shared: Shared) {
        self.other.compute(&self.device, population, shared);
    }

    pub fn frozen(&mut self) -> impl Iterator<Item = &mut Buffer> {
        self.other.columns().map(|columns| &mut columns.values)
    }

    pub fn add_up(
        &mut self,
        points: Cloud,
        is_population: bool,
        shared: Shared,
        needs_value: bool,
        mut take: impl FnMut(Summed),
    ) {
        let (symmetric, features) = (is_population && self.same_features, self.own.features.shape.width);
        let (means, width) = match &self.slopes {
            Some(slopes) if !needs_value => (slopes, features),
            _ => (&self.slopes_and_value, features + 1),
        };
        let Stack { slices, rows, .. } = points.shape;
        let together = (self.sums.len() / (rows * (features + 1)).max(1)).max(1);
        for first in (0..slices).step_by(together) {
            let count = together.min(slices - first);
            let (other, shared) = (self.other.side().slices(first, count), shared.slices(first, count));
            if !symmetric {
                self.own.compute(&self.device, points.slices(first, count), shared);
            }
            let sides = [if symmetric { other } else { self.own.side() }, other];
            means.compute(sides, shared, width, self.sums.span_mut());
            let sums = Cloud { shape: Stack { slices: count, rows, width }, points: self.sums.span() };
            take(Summed { first, features: sides[0].features, sums });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::MOST_SUMS;
    use crate::base::testing::assert_close;
    use crate::device::random::Key;
    use crate::device::{Cloud, Span, SpanMut, Stack, cpu};
    use crate::ensemble::Ensemble;
    use crate::formula::{Average, Expression, Source, Unary};
    use crate::game::formulas::Term;
    use crate::game::{Coupling, Outputs, Site};

    /// The product of the means of tanh(k x y), for k from 1 to `count`.
    fn product_of_means(count: usize) -> Term {
        let mut expression = Expression::new(1, 0);
        let [x, y] = [Source::X, Source::Y].map(|source| expression.graph.input(source, 0));
        let (both, mut cost) = (expression.graph.multiply(x, y), expression.graph.constant(1.0));
        for k in 1..=count {
            let argument = expression.graph.scale(k as f64, both);
            let item = expression.graph.unary(Unary::Tanh, argument);
            let mean = expression.average(Average { depth: 0, item, whose: None });
            cost = expression.graph.multiply(cost, mean);
        }
        let (label, expression, warnings) = (String::new(), expression.into(), Vec::new());
        Term { label, weight: 1.0, expression, cost, bandwidth: None, is_toll: false, warnings }
    }

    #[test]
    fn a_crowd_that_is_summed_in_parts_agrees_with_a_plain_loop() {
        let (sizes, slices) = ([MOST_SUMS / 5, 2], [(0.0, 1.0), (0.5, 2.0), (1.0, 3.0)]);
        let [points, others] = sizes.map(|rows| Key::new(rows as u64).normal_vector(3 * rows));
        let cloud =
            |values, rows| Cloud { shape: Stack { slices: 3, rows, width: 1 }, points: Span::Host(values) };
        let ensemble = Ensemble::new(&cpu::open()).unwrap();
        for count in [1, 2] {
            let site = Site::plain(&ensemble, &slices, sizes, Key::new(0));
            let mut estimate = product_of_means(count).estimate(&site).unwrap();
            let [mut values, mut slopes] = [(); 2].map(|()| vec![0.0; points.len()]);
            estimate.freeze(cloud(&others, sizes[1]));
            let outputs = Outputs {
                gradient: Some(SpanMut::Host(&mut slopes)),
                value: Some(SpanMut::Host(&mut values)),
            };
            estimate.add(cloud(&points, sizes[0]), false, outputs);
            let truth = |shift: f64| {
                let at = |(place, &x): (usize, &f32)| {
                    let (slice, x) = (place / sizes[0], f64::from(x) + shift);
                    let mean = |k: usize| {
                        others[2 * slice..][..2]
                            .iter()
                            .map(|&y| (k as f64 * x * f64::from(y)).tanh() / 2.0)
                            .sum::<f64>()
                    };
                    slices[slice].1 * (1..=count).map(mean).product::<f64>()
                };
                Vec::from_iter(points.iter().enumerate().map(at))
            };
            let differences =
                truth(1e-5).into_iter().zip(truth(-1e-5)).map(|(above, below)| (above - below) / 2e-5);
            assert_close(&values, &truth(0.0), 1e-5, "the values");
            assert_close(&slopes, &Vec::from_iter(differences), 1e-5, "the slopes");
        }
    }
}
