//! A formula's passes over the population, on a device.

use crate::base::Result;
use crate::device::{Block, Buffer, Cloud, Device, Program, Role, Shared, SpanMut, Stack, Write};
use crate::ensemble::Ensemble;
use crate::formula::{Passes, TIME, Tape, WEIGHT};
use crate::game::Site;

pub struct Sums {
    ensemble: Ensemble,
    width: usize,
    /// [slices, width]: each slice's time, weight and statistics.
    pub shared: Buffer,
    statistics: Vec<(Program, usize)>,
    pairs: Vec<Pairs>,
}

struct Pairs {
    own: Features,
    other: Features,
    /// The population has the same features as a point, so its own pair sums are symmetric.
    same_features: bool,
    /// Absent where the value is always needed.
    slopes: Option<Program>,
    slopes_and_value: Program,
    sums: Buffer,
}

struct Features {
    program: Program,
    values: Buffer,
    shape: Stack,
}

impl Features {
    fn new(device: &Device, tape: &Tape, slices: usize, rows: usize) -> Result<Self> {
        let shape = Stack { slices, rows, width: tape.outputs.len() };
        Ok(Self { program: device.compile(tape, Role::Map)?, values: device.allocate(shape.len())?, shape })
    }

    fn compute(&mut self, device: &Device, points: Cloud, shared: Shared) {
        self.shape.rows = points.shape.rows;
        device.map_points(&self.program, points, None, shared, Write::Replace, self.values.span_mut());
    }

    fn cloud(&self) -> Cloud<'_> {
        Cloud { shape: self.shape, points: self.values.span() }
    }
}

impl Pairs {
    /// Returns the features of the points, and their sums.
    fn add_up(
        &mut self,
        ensemble: &Ensemble,
        (points, is_population): (Cloud, bool),
        shared: Shared,
        needs_value: bool,
    ) -> [Cloud<'_>; 2] {
        let symmetric = is_population && self.same_features;
        if !symmetric {
            self.own.compute(&ensemble.device, points, shared);
        }
        let own = if symmetric { self.other.cloud() } else { self.own.cloud() };
        let (program, width) = match &self.slopes {
            Some(slopes) if !needs_value => (slopes, own.shape.width),
            _ => (&self.slopes_and_value, own.shape.width + 1),
        };
        ensemble.pair_means(program, own, self.other.cloud(), shared, self.sums.span_mut());
        [own, Cloud { shape: Stack { width, ..points.shape }, points: self.sums.span() }]
    }
}

impl Sums {
    /// `always_needs_value` says that `only` will never be asked for the slopes alone.
    pub fn new(passes: &Passes, site: &Site, always_needs_value: bool) -> Result<Self> {
        let (device, slices) = (&site.ensemble.device, site.slices);
        let mut shared = vec![0.0; slices.len() * passes.shared];
        for (row, &(time, weight)) in shared.chunks_exact_mut(passes.shared).zip(slices) {
            (row[TIME], row[WEIGHT]) = (time as f32, weight as f32);
        }
        let statistics = passes
            .statistics
            .iter()
            .map(|stage| Ok((device.compile(&stage.tape, Role::Reduce(stage.reduction))?, stage.first)));
        let pairs = passes.pairs.iter().map(|stage| -> Result<Pairs> {
            let (features, count) = (stage.own_features.outputs.len(), slices.len());
            let role = Role::Pairs { pairing: stage.pairing, features };
            let other = stage.other_features.as_ref().unwrap_or(&stage.own_features);
            Ok(Pairs {
                own: Features::new(device, &stage.own_features, count, site.points)?,
                other: Features::new(device, other, count, site.population)?,
                same_features: stage.other_features.is_none(),
                slopes: (!always_needs_value).then(|| device.compile(&stage.slopes, role)).transpose()?,
                slopes_and_value: device.compile(&stage.slopes_and_value, role)?,
                sums: device.allocate(count * site.points * (features + 1))?,
            })
        });
        Ok(Self {
            ensemble: site.ensemble.clone(),
            shared: device.buffer_from(&shared)?,
            statistics: statistics.collect::<Result<_>>()?,
            pairs: pairs.collect::<Result<_>>()?,
            width: passes.shared,
        })
    }

    pub fn shared(&self) -> Shared<'_> {
        Shared { width: self.width, values: self.shared.span() }
    }

    pub fn freeze(&mut self, population: Cloud) {
        for (program, first) in &self.statistics {
            self.ensemble.statistics(program, population, self.width, *first, self.shared.span_mut());
        }
        let shared = Shared { width: self.width, values: self.shared.span() };
        self.pairs
            .iter_mut()
            .for_each(|pairs| pairs.other.compute(&self.ensemble.device, population, shared));
    }

    /// The slopes of the first pair sum, if there is one, and perhaps its value.
    pub fn only(
        &mut self,
        points: Cloud,
        is_population: bool,
        needs_value: bool,
    ) -> (Option<Cloud<'_>>, Shared<'_>) {
        let shared = Shared { width: self.width, values: self.shared.span() };
        let first = self.pairs.first_mut();
        (
            first.map(|pairs| pairs.add_up(&self.ensemble, (points, is_population), shared, needs_value)[1]),
            shared,
        )
    }

    /// Writes [slices, rows, `Passes::sum_columns`].
    pub fn all(&mut self, points: Cloud, is_population: bool, width: usize, mut out: SpanMut) {
        let (shared, rows) = (
            Shared { width: self.width, values: self.shared.span() },
            points.shape.slices * points.shape.rows,
        );
        for pairs in &mut self.pairs {
            let [features, sums] = pairs.add_up(&self.ensemble, (points, is_population), shared, true);
            for part in [sums, features] {
                let block = Block::rows(rows, part.shape.width).writing_every(width);
                self.ensemble.device.copy_block(block, part.points, out.lend());
                out = out.split(part.shape.width).1;
            }
        }
    }

    /// What `freeze` computed.
    pub fn frozen(&mut self) -> Vec<&mut Buffer> {
        [&mut self.shared]
            .into_iter()
            .chain(self.pairs.iter_mut().map(|pairs| &mut pairs.other.values))
            .collect()
    }
}
