//! A formula's passes over the population, on a device.

use super::pairs::{Pairs, Summed};
use crate::base::Result;
use crate::device::{Block, Buffer, Cloud, Device, Program, Role, Shared, SpanMut, Stack, Write};
use crate::ensemble::{Ensemble, Paths};
use crate::formula::{Passes, TIME, WEIGHT, Whose};
use crate::game::Site;
use std::collections::BTreeMap;

pub struct Sums {
    ensemble: Ensemble,
    width: usize,
    /// [slices, width]: each slice's time, weight and statistics.
    pub shared: Buffer,
    statistics: Vec<(Program, usize, Whose)>,
    pairs: Vec<Pairs>,
    /// The rows of the other populations that it reads.
    others: BTreeMap<usize, Paths>,
    inner: Option<Inner>,
}

/// The population's rows, and after their first `columns` the sums over pairs that other averages read at them.
struct Inner {
    rows: Buffer,
    columns: usize,
    each: Vec<(Sums, usize, Program)>,
    pair_sums: Buffer,
    values: Buffer,
}

impl Inner {
    fn new(passes: &Passes, site: &Site) -> Result<Self> {
        let (device, count) = (&site.ensemble.device, site.slices.len() * site.population);
        let slices = Vec::from_iter(site.slices.iter().map(|&(time, _)| (time, 1.0)));
        let site = Site { slices: &slices, points: site.population, ..*site };
        let each = passes.inner.iter().map(|plan| {
            Ok((
                Sums::new(&plan.passes, &site, true)?,
                plan.passes.sum_columns(),
                device.compile(&plan.value, Role::Map)?,
            ))
        });
        let each = each.collect::<Result<Vec<_>>>()?;
        Ok(Self {
            rows: device.allocate(count * (passes.columns + each.len()))?,
            columns: passes.columns,
            pair_sums: device.allocate(count * each.iter().map(|inner| inner.1).max().unwrap_or(0))?,
            values: device.allocate(count)?,
            each,
        })
    }

    fn widen(&mut self, device: &Device, population: Cloud, outer: Shared) -> Cloud<'_> {
        let shape = Stack { width: self.columns + self.each.len(), ..population.shape };
        let block = |width| Block::rows(shape.slices * shape.rows, width).writing_every(shape.width);
        device.copy_block(
            block(self.columns).reading_every(population.shape.width),
            population.points,
            self.rows.span_mut(),
        );
        for (column, (sums, width, value)) in (self.columns..).zip(&mut self.each) {
            let times =
                Block::rows(shape.slices, TIME + 1).reading_every(outer.width).writing_every(sums.width);
            device.copy_block(times, outer.values, sums.shared.span_mut());
            sums.freeze(population);
            sums.all(population, true, *width, self.pair_sums.span_mut());
            let pair_sums = Cloud { shape: Stack { width: *width, ..shape }, points: self.pair_sums.span() };
            device.map_points(
                value,
                population,
                Some(pair_sums),
                sums.shared(),
                Write::Replace,
                self.values.span_mut(),
            );
            device.copy_block(block(1), self.values.span(), self.rows.span_mut().split(column).1);
        }
        Cloud { shape, points: self.rows.span() }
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
        let statistics = passes.statistics.iter().map(|stage| {
            Ok((device.compile(&stage.tape, Role::Reduce(stage.reduction))?, stage.first, stage.whose))
        });
        let pairs = passes.pairs.iter().map(|stage| Pairs::new(stage, site, always_needs_value));
        let read = passes
            .statistics
            .iter()
            .map(|stage| stage.whose)
            .chain(passes.pairs.iter().map(|stage| stage.whose));
        let others = std::collections::BTreeSet::from_iter(read.flatten()).into_iter().map(|index| {
            let width = site.others[index].dimension + site.others[index].controls;
            Ok((index, Paths::new(device, Stack { slices: slices.len(), rows: site.population, width })?))
        });
        Ok(Self {
            others: others.collect::<Result<_>>()?,
            inner: (!passes.inner.is_empty()).then(|| Inner::new(passes, site)).transpose()?,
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

    /// Takes the rows of all populations, for the next freeze.
    pub fn meet(&mut self, others: &[Cloud]) {
        for (&index, kept) in &mut self.others {
            let (shape, other) = (kept.shape(), others[index]);
            let block = Block::rows(shape.slices * shape.rows, shape.width).reading_every(other.shape.width);
            self.ensemble.device.copy_block(block, other.points, kept.span_mut());
        }
        self.inner.iter_mut().flat_map(|inner| &mut inner.each).for_each(|(sums, ..)| sums.meet(others));
    }

    pub fn freeze(&mut self, population: Cloud) {
        let (device, shared) =
            (&self.ensemble.device, Shared { width: self.width, values: self.shared.span() });
        let own = self.inner.as_mut().map_or(population, |inner| inner.widen(device, population, shared));
        let rows = |whose: Whose| whose.map_or(own, |index| self.others[&index].cloud());
        for (program, first, whose) in &self.statistics {
            self.ensemble.statistics(program, rows(*whose), self.width, *first, self.shared.span_mut());
        }
        let shared = Shared { width: self.width, values: self.shared.span() };
        self.pairs.iter_mut().for_each(|pairs| pairs.freeze(rows(pairs.whose), shared));
    }

    /// Gives `take` some slices at a time, by the first of them, with the slopes of the only pair sum and perhaps its value.
    pub fn only(
        &mut self,
        points: Cloud,
        is_population: bool,
        needs_value: bool,
        mut take: impl FnMut(usize, Option<Cloud>, Shared),
    ) {
        let shared = Shared { width: self.width, values: self.shared.span() };
        let Some(pairs) = self.pairs.first_mut() else { return take(0, None, shared) };
        pairs.add_up(points, is_population, shared, needs_value, |Summed { first, sums, .. }| {
            take(first, Some(sums), shared.slices(first, sums.shape.slices));
        });
    }

    /// Writes [slices, rows, `Passes::sum_columns`].
    pub fn all(&mut self, points: Cloud, is_population: bool, width: usize, mut out: SpanMut) {
        let (device, shared) =
            (&self.ensemble.device, Shared { width: self.width, values: self.shared.span() });
        let mut first_column = 0;
        for pairs in &mut self.pairs {
            pairs.add_up(points, is_population, shared, true, |Summed { first, features, sums }| {
                for (Cloud { shape, points }, column) in
                    [(sums, first_column), (features, first_column + sums.shape.width)]
                {
                    let block = Block::rows(shape.slices * shape.rows, shape.width).writing_every(width);
                    device.copy_block(block, points, out.lend().split(first * shape.rows * width + column).1);
                }
            });
            first_column += pairs.columns();
        }
    }

    /// What `freeze` computed.
    pub fn frozen(&mut self) -> Vec<&mut Buffer> {
        [&mut self.shared].into_iter().chain(self.pairs.iter_mut().flat_map(Pairs::frozen)).collect()
    }
}
