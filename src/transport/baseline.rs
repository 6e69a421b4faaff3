//! The flow-matching baselines of the paper's table, on the solver's own networks and frame.

use super::interpolant::{PairPaths, Path};
use super::pairing::Pairer;
use super::{BaselineSettings, Method};
use crate::base::{Array, Result, Warning, bad_input, named};
use crate::device::random::Key;
use crate::device::{Archive, Block, Buffer, Cloud, Device, Interpolant, Persist, Stack};
use crate::ensemble::{Ensemble, Paths};
use crate::flow::{FlowMatching, VelocityField};
use crate::game::{Distribution, Field, Sampler};
use crate::solver::{Ending, Epoch, Observer, Outcome};
use std::time::Instant;

pub struct Baseline {
    device: Device,
    settings: BaselineSettings,
    key: Key,
    sides: [Sampler; 2],
    /// Of the two sides' files.
    warnings: Vec<Warning>,
    held_out: Distribution,
    target: Distribution,
    matching: FlowMatching,
    interpolant: PairPaths,
    pairing: Option<Pairer>,
    /// The frame at times 0 and 1, and each side's overall spread.
    means: Buffer,
    scales: Buffer,
    spreads: Buffer,
    /// [2, batch, dimension]: starts and ends in the frame, and as the pairing sees them.
    batch: Buffer,
    plain: Buffer,
    paired: Buffer,
    /// [2, particles, dimension]: starts with their images under the last round's weights.
    pairs: Buffer,
    teacher: Buffer,
    round: usize,
    /// The updates since `pairs` was drawn.
    uses: usize,
    epoch: usize,
    spent: f64,
}

/// How often a reflow uses each pair before it draws new ones.
const REUSE: usize = 16;

impl Baseline {
    pub fn new(
        device: &Device,
        source: &Distribution,
        target: &Distribution,
        settings: &BaselineSettings,
        key: Key,
    ) -> Result<Self> {
        if settings.flow.interpolant != Interpolant::Smooth {
            return Err(bad_input!("a baseline has its own paths; leave `interpolant` out of `flow`"));
        }
        let warnings = [source.warnings(), target.warnings()].concat();
        let ((source, held_out), (target, _)) = (source.split()?, target.split()?);
        let (rows, width) = (settings.flow.batch, source.dimension());
        let shape = Stack { slices: 2, rows: settings.particles, width };
        let capacity = rows.max(shape.rows);
        let mut sides = [Sampler::new(device, &source, capacity)?, Sampler::new(device, &target, capacity)?];
        let mut pairs = device.allocate(shape.len())?;
        for (side, sampler) in sides.iter_mut().enumerate() {
            sampler.draw(
                key.purpose("frame").at(side),
                pairs.part_mut(side * shape.slice_len(), shape.slice_len()),
            );
        }
        let mut matching = FlowMatching::new(
            &Ensemble::new(device)?,
            &settings.flow,
            shape,
            settings.steps,
            key.purpose("flow"),
        )?;
        matching.load(Cloud { shape, points: pairs.span() })?;
        let frame = &matching.frame;
        let spread = |side: usize| {
            (frame.scales.row(side).iter().map(|scale| scale * scale).sum::<f32>() / width as f32).sqrt()
        };
        let (path, pairing) = match settings.method {
            Method::RectifiedFlow => (Path::Line, None),
            Method::StochasticInterpolant => (Path::Arc, None),
            Method::OtCfm => (Path::Line, Some(Pairer::new(device, rows, None)?)),
            Method::SbCfm => (
                Path::Bridge(settings.sigma),
                Some(Pairer::new(device, rows, Some(2.0 * settings.sigma.powi(2) as f32))?),
            ),
        };
        Ok(Self {
            device: device.clone(),
            settings: settings.clone(),
            key,
            sides,
            warnings,
            held_out,
            target,
            interpolant: PairPaths::new(device, path, Stack::flat(rows, width), frame)?,
            pairing,
            means: device.buffer_from(&frame.means.values)?,
            scales: device.buffer_from(&frame.scales.values)?,
            spreads: device.buffer_from(&[vec![spread(0); width], vec![spread(1); width]].concat())?,
            batch: device.allocate(2 * rows * width)?,
            plain: device.allocate(2 * rows * width)?,
            paired: device.allocate(rows * width)?,
            pairs,
            teacher: device.allocate(usize::from(settings.rounds > 1) * matching.trainer.weights.len())?,
            matching,
            round: 0,
            uses: 0,
            epoch: 0,
            spent: 0.0,
        })
    }

    /// The bytes of memory that a baseline needs, with its results.
    pub fn memory(
        device: &Device,
        [source, target]: &[Distribution; 2],
        settings: &BaselineSettings,
    ) -> Result<f64> {
        let grid = Stack { slices: settings.steps + 1, rows: settings.particles, width: settings.dimension };
        settings.storage.memory(device, grid, |device| {
            Self::new(device, source, target, settings, Key::new(0)).and(Paths::new(device, grid))
        })
    }

    pub fn train(&mut self, observer: &mut dyn Observer) -> Result<Outcome> {
        let (mut clock, epochs, rounds) = (Instant::now(), self.settings.epochs, self.settings.rounds as f64);
        while self.epoch < epochs {
            let in_rounds = self.progress().min(1.0 - 1e-9) * rounds;
            if in_rounds as usize > self.round {
                self.device.copy(self.matching.trainer.result(), self.teacher.span_mut());
                (self.round, self.uses) = (in_rounds as usize, 0);
            }
            self.update(self.settings.flow.network.schedule.factor(in_rounds.fract()))?;
            if self.settings.seconds.is_some() {
                self.spent += std::mem::replace(&mut clock, Instant::now()).elapsed().as_secs_f64();
            }
            let done = self.progress();
            if done * epochs as f64 >= (self.epoch + 1) as f64 - 1e-9 {
                self.epoch += 1;
                let metrics = named([("flow_loss", self.matching.mean_loss()?)]);
                self.matching.trainer.end_epoch()?;
                let storage = self.settings.storage.clone();
                let kept = storage.of_epoch(self.epoch, (self.settings.steps + 1) * self.settings.dimension);
                // A baseline has no optimised trajectories, so a few of the field's own stand for them.
                let particles =
                    kept.map(|count| self.roll_out(count.min(storage.keep.unwrap_or(256)))).transpose()?;
                let field = observer.wants_field().then(|| self.field()).transpose()?;
                observer.epoch(Epoch { number: self.epoch, metrics, particles, field })?;
            }
            observer.pause(self, done.min(1.0))?;
        }
        let rollout = self.roll_out(self.settings.storage.keep.unwrap_or(usize::MAX))?;
        Ok(Outcome {
            status: Ending::Finished,
            particles: rollout.clone(),
            rollout,
            certificate: Vec::new(),
            warnings: self.warnings.clone(),
            controls: None,
            strategy: self.field()?.into(),
        })
    }

    fn field(&self) -> Result<VelocityField> {
        self.matching.field(&self.held_out, Some(&self.target))
    }

    fn progress(&self) -> f64 {
        let updates = self.settings.epochs as f64 * self.settings.flow.updates as f64;
        self.settings
            .seconds
            .map_or(self.matching.trainer.updates() as f64 / updates, |seconds| self.spent / seconds)
    }

    fn update(&mut self, rate_factor: f64) -> Result<()> {
        let (device, key) =
            (self.device.clone(), self.key.purpose("batches").at(self.matching.trainer.updates()));
        let shape = Stack { slices: 2, rows: self.settings.flow.batch, width: self.held_out.dimension() };
        let len = shape.slice_len();
        if self.round == 0 {
            for (side, sampler) in self.sides.iter_mut().enumerate() {
                sampler.draw(key.child(side as u64), self.batch.part_mut(side * len, len));
            }
        } else {
            self.draw_own_pairs(key, shape);
        }
        if self.pairing.is_some() {
            // Shifting or scaling a whole side leaves the best pairing as it is; scaling one column would not.
            device.copy_block(Block::rows(2, len), self.batch.span(), self.plain.span_mut());
            device.whiten(shape, [&self.means, &self.spreads], self.plain.span_mut());
        }
        device.whiten(shape, [&self.means, &self.scales], self.batch.span_mut());
        let mut ends = self.batch.part(len, len);
        if let Some(pairing) = &mut self.pairing {
            let (starts, goals) = (self.plain.part(0, len), self.plain.part(len, len));
            pairing.pair(key.child(2), starts, goals, ends, self.paired.span_mut())?;
            ends = self.paired.span();
        }
        let FlowMatching { trainer, frame, targets, .. } = &mut self.matching;
        let (pairs, inputs) = ([self.batch.part(0, len), ends], trainer.network.input.span_mut());
        self.interpolant.draw(key.child(3), frame, pairs, inputs, targets.span_mut());
        self.matching.learn(shape.rows, rate_factor)
    }

    /// A batch of starts with their images under the last round's field.
    fn draw_own_pairs(&mut self, key: Key, shape: Stack) {
        let (pool, len) = (self.pairs.len() / 2, shape.slice_len());
        if self.uses.is_multiple_of(REUSE * pool.div_ceil(len)) {
            let FlowMatching { flow, frame, .. } = &mut self.matching;
            self.sides[0].draw(key.child(0), self.pairs.part_mut(0, pool));
            flow.carry(self.teacher.span(), frame, &[0.0, 1.0], self.pairs.span_mut(), None);
        }
        self.uses += 1;
        for side in 0..2 {
            let (from, to) = (self.pairs.part(side * pool, pool), self.batch.part_mut(side * len, len));
            self.device.sample_rows(key.child(1), shape.width, from, to);
        }
    }

    fn roll_out(&mut self, count: usize) -> Result<Array> {
        let (device, steps) = (&self.device, self.settings.steps);
        let (rows, width) = (count.min(self.settings.particles), self.settings.dimension);
        let shape = Stack { slices: steps + 1, rows, width };
        let mut paths = Paths::new(device, shape)?;
        Sampler::new(device, &self.held_out, shape.rows)?
            .draw(self.key.purpose("rollout"), paths.node_mut(0));
        self.matching.follow(&mut paths);
        paths.download(shape.rows, steps)
    }
}

impl Persist for Baseline {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        for (name, count) in
            [("round", &mut self.round), ("uses", &mut self.uses), ("epoch", &mut self.epoch)]
        {
            archive.count(&format!("{prefix}.{name}"), count)?;
        }
        archive.number(&format!("{prefix}.spent"), &mut self.spent)?;
        if self.round > 0 {
            archive.buffer(&format!("{prefix}.teacher"), &mut self.teacher)?;
            archive.buffer(&format!("{prefix}.pairs"), &mut self.pairs)?;
        }
        self.matching.persist(archive, &format!("{prefix}.flow"))
    }
}
