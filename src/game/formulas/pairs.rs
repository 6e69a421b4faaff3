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
            shape.rows = points.shape.rows;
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
        let sizes = [site.points, site.population];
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
        let points = |side: usize| -> Result<Points> {
            let columns = |tape: &Tape| Columns::new(device, tape, slices, sizes[side]);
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
            sums: device.allocate(slices * site.points * (features + 1))?,
        })
    }

    pub fn freeze(&mut self, population: Cloud, shared: Shared) {
        self.other.compute(&self.device, population, shared);
    }

    pub fn frozen(&mut self) -> impl Iterator<Item = &mut Buffer> {
        self.other.columns().map(|columns| &mut columns.values)
    }

    /// Returns the features of the points, and their sums.
    pub fn add_up(
        &mut self,
        points: Cloud,
        is_population: bool,
        shared: Shared,
        needs_value: bool,
    ) -> [Cloud<'_>; 2] {
        let symmetric = is_population && self.same_features;
        if !symmetric {
            self.own.compute(&self.device, points, shared);
        }
        let own = if symmetric { self.other.side() } else { self.own.side() };
        let (means, width) = match &self.slopes {
            Some(slopes) if !needs_value => (slopes, own.features.shape.width),
            _ => (&self.slopes_and_value, own.features.shape.width + 1),
        };
        means.compute([own, self.other.side()], shared, width, self.sums.span_mut());
        [own.features, Cloud { shape: Stack { width, ..points.shape }, points: self.sums.span() }]
    }
}
