//! Flow matching: regressing the field on the velocities of trajectories.

use super::focus::focus;
use super::fringe::{Fringe, FringePoints};
use super::pacing::Pacing;
use super::{Flow, FlowSettings, Frame, Integrator, VelocityField};
use crate::base::{Array, Result, failed};
use crate::device::random::Key;
use crate::device::{Archive, Buffer, Cloud, Device, FlowBatch, Interpolant, Loss, Persist, Product, Stack};
use crate::ensemble::{Ensemble, Paths};
use crate::game::{Distribution, Dynamics, Field, Reference, Velocity};
use crate::nn::{Architecture, Trainer};

pub struct FlowMatching {
    ensemble: Ensemble,
    pub settings: FlowSettings,
    key: Key,
    pub trainer: Trainer,
    pub frame: Frame,
    is_framed: bool,
    keeps_lines_straight: bool,
    /// It is given the two ends of straight lines, and draws the nodes between at even steps of the network's time.
    is_along_lines: bool,
    /// The paths that it is given, and those that it fills, run backward. The field itself never does.
    is_mirrored: bool,
    /// Where the frame has axes.
    pacing: Option<Pacing>,
    fringe_points: Option<FringePoints>,
    pub flow: Flow,
    /// The trajectories being matched, in the frame's coordinates.
    shape: Stack,
    trajectories: Buffer,
    /// [slices, 2]: the weights that draw a straight line between two ends.
    line: Buffer,
    /// The velocities of one batch, in units of the frame's gain.
    pub targets: Buffer,
    means: Buffer,
    scales: Buffer,
    energies: Buffer,
}

/// Evenly spaced times from 0 to 1.
pub fn grid(steps: usize) -> Vec<f64> {
    (0..=steps).map(|node| node as f64 / steps as f64).collect()
}

fn line_weights(times: &[f64]) -> Vec<f32> {
    times.iter().flat_map(|&t| [1.0 - t as f32, t as f32]).collect()
}

fn turn(device: &Device, trajectories: Cloud, axes: &Array) -> Result<Paths> {
    let (mut turned, Stack { slices, rows, width }) =
        (Paths::new(device, trajectories.shape)?, trajectories.shape);
    let product = Product::new(slices * rows, width, width);
    device.matmul(product, trajectories.points, device.buffer_from(&axes.values)?.span(), turned.span_mut());
    Ok(turned)
}

impl FlowMatching {
    /// Matches trajectories of `shape`, and can roll out on a grid of `steps` intervals. Paths of
    /// one step get the frame that keeps lines straight.
    pub fn new(
        ensemble: &Ensemble,
        settings: &FlowSettings,
        shape: Stack,
        steps: usize,
        key: Key,
    ) -> Result<Self> {
        let (device, training) = (&ensemble.device, settings.network.training(settings.average));
        let (model, rows) =
            (settings.network.architecture.velocity(shape.width)?, settings.rows(shape.slices - 1));
        let rollouts = Stack { slices: steps + 1, ..shape };
        Ok(Self {
            ensemble: ensemble.clone(),
            settings: settings.clone(),
            key: key.purpose("batches"),
            trainer: Trainer::new(device, model.clone(), rows, training, key.purpose("weights"))?,
            frame: Frame::identity(shape.width),
            is_framed: false,
            keeps_lines_straight: shape.slices == 2,
            is_along_lines: false,
            is_mirrored: false,
            pacing: None,
            fringe_points: None,
            flow: Flow::new(device, model, rollouts, settings.integrator, settings.steps.unwrap_or(steps))?,
            shape,
            trajectories: device.allocate(shape.len())?,
            line: device.buffer_from(&line_weights(&grid(shape.slices - 1)))?,
            targets: device.allocate(rows * shape.width)?,
            means: device.allocate(shape.slices * shape.width)?,
            scales: device.allocate(shape.slices * shape.width)?,
            energies: device.allocate(shape.rows)?,
        })
    }

    /// Matches straight lines, whose ends have `shape`, in a frame that gives each column or each of `axes` its own stretch.
    pub fn along_lines(
        ensemble: &Ensemble,
        settings: &FlowSettings,
        shape: Stack,
        steps: usize,
        key: Key,
        is_mirrored: bool,
        axes: Option<Array>,
    ) -> Result<Self> {
        /// The frame bends lines, unless each of its axes has its own pace.
        const NODES: usize = 9;
        let slices = if axes.is_some() { 2 } else { NODES };
        let plain = Self::new(ensemble, settings, Stack { slices, ..shape }, steps, key)?;
        let pacing =
            axes.as_ref().map(|_| Pacing::new(&ensemble.device, settings.batch, shape.width)).transpose()?;
        let frame = Frame { axes, ..plain.frame };
        Ok(Self {
            is_along_lines: true,
            is_mirrored,
            pacing,
            flow: plain.flow.for_frame(&frame)?,
            frame,
            ..plain
        })
    }

    /// Takes the trajectories to match. The frame is fitted to them at first, and again only if they
    /// have left it, since a new frame changes what the network's weights mean.
    pub fn load(&mut self, trajectories: Cloud) -> Result<()> {
        let (device, shape) = (self.ensemble.device.clone(), self.shape);
        let mut reversed = self.is_mirrored.then(|| Paths::new(&device, trajectories.shape)).transpose()?;
        reversed.iter_mut().for_each(|reversed| reversed.take_reversed(trajectories));
        let trajectories = reversed.as_ref().map_or(trajectories, Paths::cloud);
        let turned = self.frame.axes.as_ref().map(|axes| turn(&device, trajectories, axes)).transpose()?;
        let trajectories = turned.as_ref().map_or(trajectories, Paths::cloud);
        let draw_lines = |matching: &mut Self| {
            let product = Product::new(shape.slices, shape.slice_len(), 2);
            device.matmul(
                product,
                matching.line.span(),
                trajectories.points,
                matching.trajectories.span_mut(),
            );
        };
        match trajectories.shape == shape {
            true => device.copy(trajectories.points.part(0, shape.len()), self.trajectories.span_mut()),
            false => draw_lines(self),
        }
        if !self.settings.standardise {
            return Ok(());
        }
        let nodes = if self.is_along_lines {
            trajectories
        } else {
            Cloud { shape, points: self.trajectories.span() }
        };
        let [means, variances] = self.ensemble.moments(nodes)?;
        let fresh = match (self.is_along_lines, self.keeps_lines_straight) {
            (true, _) if self.frame.axes.is_some() => {
                Frame::stretching(means, &variances, self.clock_rate()).weighed()
            }
            (true, _) => Frame::stretching(means, &variances, self.clock_rate()),
            (_, true) => Frame::straight(means, &variances),
            _ => Frame::following(means, &variances),
        };
        let is_new = !self.is_framed || self.frame.is_far_from(&fresh);
        if is_new {
            (self.frame, self.is_framed) = (Frame { axes: self.frame.axes.take(), ..fresh }, true);
        }
        let mut tables = [self.frame.means.values.clone(), self.frame.scales.values.clone()];
        if self.is_along_lines {
            let times: Vec<f64> = grid(shape.slices - 1).into_iter().map(|s| self.frame.unpaced(s)).collect();
            device.upload(&line_weights(&times), self.line.span_mut());
            draw_lines(self);
            tables = self.frame.at(&times);
        }
        device.upload(&tables[0], self.means.span_mut());
        device.upload(&tables[1], self.scales.span_mut());
        device.whiten(shape, [&self.means, &self.scales], self.trajectories.span_mut());

        let speed = (self.squared_speed()? / shape.width as f64).sqrt().max(1e-6);
        if is_new || speed > 3.0 * self.frame.gain {
            self.frame.gain = speed;
        }
        Ok(())
    }

    /// Where a map tears the source, its field changes fastest just after the start. A perceptron resolves that only if the
    /// time weighs as much among its inputs as all the coordinates do.
    fn clock_rate(&self) -> f32 {
        match self.settings.network.architecture {
            Architecture::Mlp { .. } => 4.0 * (self.shape.width as f32).sqrt(),
            Architecture::Convolutional { .. } => 4.0,
        }
    }

    /// The mean over the loaded trajectories.
    fn squared_speed(&mut self) -> Result<f64> {
        let trajectories = Cloud { shape: self.shape, points: self.trajectories.span() };
        Velocity(self.ensemble.device.clone()).efforts(trajectories, self.energies.span_mut());
        Ok(2.0 * self.ensemble.mean(self.energies.span())?)
    }

    /// Turns an untrained perceptron toward the directions in which the loaded trajectories move.
    pub fn focus(&mut self) -> Result<()> {
        let Architecture::Mlp { hidden, .. } = &self.settings.network.architecture else { return Ok(()) };
        let is_worthwhile = self.is_framed && self.trainer.updates() == 0 && self.shape.width > 4;
        let Some(outputs) = hidden.first().filter(|_| is_worthwhile) else { return Ok(()) };
        let framed = Cloud { shape: self.shape, points: self.trajectories.span() };
        focus(
            &self.ensemble,
            framed,
            &self.frame,
            self.trainer.weights.part_mut(0, (self.shape.width + 1) * outputs),
        )
    }

    /// Later updates also teach the field in these fringes of the loaded trajectories.
    pub fn cover(&mut self, fringes: &[Fringe]) -> Result<()> {
        let framed = Cloud { shape: self.shape, points: self.trajectories.span() };
        self.fringe_points = FringePoints::new(
            &self.ensemble.device,
            framed,
            &self.frame,
            fringes,
            self.key.purpose("fringes"),
        )?;
        Ok(())
    }

    /// One update on a random batch of the trajectories, at this share of the full rate.
    pub fn update(&mut self, interpolant: Interpolant, rate_factor: f64) -> Result<()> {
        let batch = FlowBatch {
            key: self.key.at(self.trainer.updates()),
            rows: if interpolant == Interpolant::Smooth {
                self.settings.batch
            } else {
                self.trainer.network.capacity()
            },
            interpolant,
            favours_start: self.is_along_lines,
            clock: self.frame.clock,
            velocity_scale: self.frame.gain.recip() as f32,
        };
        let Self { pacing, fringe_points, trainer, targets, .. } = self;
        let turn = trainer.updates();
        let inputs = pacing.as_mut().map_or(&mut trainer.network.input, |pacing| &mut pacing.even);
        self.ensemble.device.flow_batch(
            self.shape,
            batch,
            self.trajectories.span(),
            inputs.span_mut(),
            targets.span_mut(),
        );
        if let Some(points) = fringe_points {
            points.mix_into(batch.rows, turn, inputs.span_mut(), targets.span_mut());
        }
        if let Some(pacing) = pacing {
            pacing.apply(&self.frame, batch.rows, targets.span(), trainer.network.input.span_mut());
        }
        self.learn(batch.rows, rate_factor)
    }

    /// One update on the batch in the trainer's input and in `targets`.
    pub fn learn(&mut self, rows: usize, rate_factor: f64) -> Result<()> {
        let per_row = if self.settings.standardise { self.shape.width } else { 1 };
        let loss = Loss::Squared { targets: self.targets.span(), scale: 1.0 / (rows * per_row) as f32 };
        self.trainer.train(rows, loss, self.settings.network.rate * rate_factor);
        match self.trainer.mean_loss()?.is_finite() {
            true => Ok(()),
            false => Err(failed!(
                "the velocity field's training diverged at update {}; lower `rate` in `flow`, or set its `clip`",
                self.trainer.updates()
            )),
        }
    }

    /// Of this epoch's updates, as a share of the mean square of the velocities that the network is given.
    pub fn mean_loss(&mut self) -> Result<f64> {
        let unit = if self.settings.standardise { 1.0 } else { self.squared_speed()?.max(1e-12) };
        Ok(self.trainer.mean_loss()? / unit)
    }

    /// Fills mirrored paths from their ends, which are given as the first node.
    pub fn follow_from_ends(&mut self, paths: &mut Paths) -> Result<()> {
        let mut forward = Paths::new(&self.ensemble.device, paths.shape())?;
        forward.take_all(paths.cloud());
        self.flow.carry(self.trainer.result(), &self.frame, &grid(paths.steps()), forward.span_mut(), None);
        paths.take_reversed(forward.cloud());
        Ok(())
    }

    /// Lends the field with only a few evaluations: enough for a best response to start from.
    pub fn roughly(&mut self, work: impl FnOnce(&mut Self)) {
        let usual = (self.flow.integrator, self.flow.steps);
        (self.flow.integrator, self.flow.steps) =
            if self.is_along_lines { (Integrator::Rk4, 1) } else { (Integrator::Euler, 2) };
        work(self);
        (self.flow.integrator, self.flow.steps) = usual;
    }

    pub fn field(&self, initial: &Distribution, target: Option<&Distribution>) -> Result<VelocityField> {
        Ok(VelocityField {
            architecture: self.settings.network.architecture.clone(),
            weights: self.ensemble.device.to_vec(self.trainer.result())?,
            frame: self.frame.clone(),
            integrator: self.flow.integrator,
            steps: self.flow.steps,
            horizon: 1.0,
            reference: Reference::choose(initial, target),
            columns: [Some(initial), target]
                .map(|side| side.map_or(Vec::new(), |side| side.names().to_vec())),
        })
    }
}

impl Field for FlowMatching {
    fn follow(&mut self, paths: &mut Paths) {
        let mut times = grid(paths.steps());
        if self.is_mirrored {
            times.reverse();
        }
        self.flow.carry(self.trainer.result(), &self.frame, &times, paths.span_mut(), None);
    }
}

impl Persist for FlowMatching {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        let frame = &mut self.frame;
        let mut numbers = vec![f64::from(self.is_framed), frame.pace, frame.gain];
        numbers.extend(
            [&frame.clock[..], &frame.means.values, &frame.scales.values].concat().into_iter().map(f64::from),
        );
        archive.numbers(&format!("{prefix}.frame"), &mut numbers)?;
        if let Some(axes) = &mut frame.axes {
            let mut stored = self.ensemble.device.buffer_from(&axes.values)?;
            archive.buffer(&format!("{prefix}.axes"), &mut stored)?;
            axes.values = self.ensemble.device.to_vec(stored.span())?;
        }
        let (width, misfit) = (self.shape.width, failed!("the checkpoint's frame does not fit this game"));
        let [is_framed, pace, gain, clock_scale, clock_shift, ref tables @ ..] = numbers[..] else {
            return Err(misfit);
        };
        if ![2, self.shape.slices].iter().any(|nodes| tables.len() == 2 * nodes * width) {
            return Err(misfit);
        }
        let (means, scales) = tables.split_at(tables.len() / 2);
        let table = |values: &[f64]| {
            Array::new([values.len() / width, width], values.iter().map(|&v| v as f32).collect())
        };
        *frame = Frame {
            means: table(means),
            scales: table(scales),
            pace,
            gain,
            clock: [clock_scale as f32, clock_shift as f32],
            axes: frame.axes.take(),
        };
        self.is_framed = is_framed != 0.0;
        archive.buffer(&format!("{prefix}.trajectories"), &mut self.trajectories)?;
        self.trainer.persist(archive, prefix)
    }
}
