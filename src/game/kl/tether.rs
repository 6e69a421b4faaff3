//! Learning the cost G that brings a feedback policy's players to a target ν.
//!
//! At the equilibrium their ends have the law ν exp(G / weight). G is a quadratic plus a network. Each round, the quadratic
//! takes Newton's step toward that law's mean and covariance, and the network takes a step of Sinkhorn's iteration.

use super::bend::Bend;
use super::caution::Caution;
use super::learner::check_reach;
use super::miss::Samples;
use super::network::KlNetwork;
use super::suspects::Suspects;
use super::tilt::Tilt;
use crate::base::linalg::{Mat, column, log_mean_exp};
use crate::base::square::{Pattern, Square};
use crate::base::{Array, Metrics, Result, Warning, lock, named, warning};
use crate::device::random::Key;
use crate::device::{Archive, Cloud, Loss, Persist};
use crate::ensemble::Ensemble;
use crate::game::{
    Distribution, Estimate, Learner, Occasion, Outputs, Response, Sampler, Sampling, Site, Stakes,
};
use std::sync::{Arc, Mutex};

/// Of the players' own share, since they answer a round late.
const STEP: f64 = 0.25;

/// The network's updates in one round.
const UPDATES: usize = 24;
/// The network resolves nothing finer than this share of the target's variance, so with less noise it takes the same steps.
const FINEST: f64 = 0.05;
/// The most by which the ends may miss their law along any direction, in its standard deviations.
const MOST_MISS: f64 = 0.04;

#[derive(Clone)]
pub struct Tether {
    state: Arc<Mutex<State>>,
    /// What the slope gains against the population that it last met.
    pull: Vec<f64>,
}

struct State {
    ensemble: Ensemble,
    label: String,
    key: Key,
    network: KlNetwork,
    centre: Vec<f64>,
    hessian: Square,
    slope: Vec<f64>,
    offset: f64,
    /// The target, moved to where the players end if that is far from it, and its mean and covariance.
    target: Distribution,
    moments: (Vec<f64>, Square),
    /// Where only the diagonal of the ends' covariance is matched, so is all of it along these.
    suspects: Option<Suspects>,
    tilt: Option<Tilt>,
    response: Option<Response>,
    rounds: usize,
    caution: Caution,
    /// The ends' mean when G last learned, if the players heed each other.
    anchor: Vec<f64>,
}

/// Points of the target, with the network's part of G at each, and their weights in the law of the ends.
struct Goals {
    points: Array,
    learned: Vec<f64>,
    weights: Vec<f64>,
}

impl Tether {
    pub fn new(
        site: &Site,
        label: &str,
        mut network: KlNetwork,
        centre: Vec<f64>,
        target: &Distribution,
        tilt: Option<Tilt>,
    ) -> Result<Self> {
        let (hessian, slope) = (Pattern::Full.zeros(centre.len()), vec![0.0; centre.len()]);
        network.trainer.silence();
        let target = tilt.as_ref().map_or_else(|| target.clone(), |tilt| tilt.apply(target).0);
        let (pull, (mean, covariance)) = (vec![0.0; centre.len()], target.mean_and_covariance());
        let state = State {
            ensemble: site.ensemble.clone(),
            label: label.to_string(),
            key: site.key,
            moments: (mean, site.pattern.part_of(&covariance)),
            suspects: (site.pattern == Pattern::Diagonal).then(|| {
                let scales = (0..centre.len()).map(|i| covariance[(i, i)].sqrt().max(1e-30));
                Suspects::new(scales.collect(), site.key.purpose("suspects"))
            }),
            network,
            caution: Caution::new(centre.len(), site.pattern),
            anchor: Vec::new(),
            centre,
            hessian,
            slope,
            offset: 0.0,
            target,
            tilt,
            response: None,
            rounds: 0,
        };
        Ok(Self { state: Arc::new(Mutex::new(state)), pull })
    }
}

fn gap(a: &[f64], b: &[f64]) -> Mat<f64> {
    column(a) - column(b)
}

impl State {
    /// Also shifts G so that exp(G / weight) has mean one on the target, as a density ratio does.
    fn goals(&mut self, count: usize, key: Key) -> Result<Goals> {
        let (device, width, weight) = (&self.ensemble.device, self.centre.len(), self.network.weight);
        let mut drawn = device.allocate(count * width)?;
        Sampler::new(device, &self.target, count)?.draw_population(
            key,
            Sampling::Stratified,
            drawn.span_mut(),
        );
        let points = Array::new([count, width], device.to_vec(drawn.span())?);
        let learned = self.network.learned(&points)?;
        let centred =
            Mat::from_fn(width, count, |j, row| f64::from(points.values[row * width + j]) - self.centre[j]);
        let bent = self.hessian.apply(&centred);
        let exponent = |row: usize| {
            let quadratic: f64 =
                (0..width).map(|j| centred[(j, row)] * (bent[(j, row)] / 2.0 + self.slope[j])).sum();
            let point = Vec::from_iter(points.row(row).iter().copied().map(f64::from));
            quadratic + learned[row]
                - weight * self.tilt.as_ref().map_or(0.0, |tilt| tilt.log_ratio_at(&point))
        };
        let exponents = Vec::from_iter((0..count).map(exponent));
        self.offset = -log_mean_exp(&exponents, weight);
        let weights = exponents.iter().map(|exponent| ((exponent + self.offset) / weight).exp()).collect();
        Ok(Goals { points, learned, weights })
    }

    fn match_moments(&mut self, ends: &Array, goals: &Goals, response: &Response) -> Result<()> {
        // The sample only says what the weights change, which leaves most of its noise out.
        let pattern = self.moments.1.pattern;
        let (plain, weighted) = (
            pattern.moments(&goals.points, |_| 1.0),
            pattern.moments(&goals.points, |row| goals.weights[row]),
        );
        let wanted =
            Vec::from_iter((0..self.centre.len()).map(|i| self.moments.0[i] + weighted.0[i] - plain.0[i]));
        let (wanted_covariance, (mean, covariance)) =
            (&self.moments.1 + weighted.1 - plain.1, pattern.moments(ends, |_| 1.0));
        let softness = &self.moments.1 * self.network.weight.recip();
        let whiten = self.moments.1.eigenvalues()?.power(-0.5, 1e-6);
        let of_widths = &whiten * (&covariance - &wanted_covariance) * &whiten * 0.5;
        self.caution.watch(&whiten.apply(&gap(&mean, &wanted)), &of_widths, ends.rows());
        let step = STEP * self.caution.factor * response.readiness * response.share;
        let (reach, direct_reach) = (&response.reach + &softness, &response.direct_reach + &softness);
        let own = Bend { have: covariance, want: wanted_covariance, reach, direct_reach };
        let found = own.step()?;
        let mut bend = Pattern::Full.square(mean.len(), |i, j| found.at(i, j));
        if let Some(suspects) = &mut self.suspects {
            bend = bend + suspects.step(ends, (&goals.points, &goals.weights), &own, &self.hessian)?;
        }
        let bend = bend * step;
        let stiffness = match &response.reach_of_mean {
            Some(reach) => {
                self.anchor.clone_from(&mean);
                (reach + softness).eigenvalues()?.power(-1.0, 1e-6)
            }
            None => own.reach.eigenvalues()?.power(-1.0, 1e-6),
        };
        let push = stiffness.apply(&gap(&mean, &wanted)) * step + bend.apply(&gap(&self.centre, &mean));
        self.slope.iter_mut().zip(push.col(0).iter()).for_each(|(slope, push)| *slope += push);
        self.hessian = &self.hessian + bend;
        Ok(())
    }

    /// Least squares between the labels ±2 ε gives a change of 2 ε tanh(½ ln ρ/ν), which is Sinkhorn's where they are near.
    fn match_shape(&mut self, ends: &Array, goals: &Goals, response: &Response, rate: f64) -> Result<()> {
        let (device, width) = (self.ensemble.device.clone(), self.centre.len());
        let usual = self.moments.1.trace() / response.reach.trace();
        if self.network.trainer.updates() == 0 {
            self.network.gain = usual as f32;
        }
        let (network, key) = (&mut self.network, self.key.purpose("batches"));
        let step =
            2.0 * STEP * self.caution.factor * response.readiness * response.temperature.max(FINEST * usual);
        let of_ends = network.learned(ends)?.into_iter().map(|old| old + 2.0 * step);
        let of_goals =
            goals.learned.iter().zip(&goals.weights).map(|(old, weight)| old - 2.0 * step * weight.min(20.0));
        let labels =
            device.buffer_from_f64(of_ends.chain(of_goals).map(|label| label / f64::from(network.gain)))?;
        let (points, rows) =
            (device.buffer_from(&[&ends.values[..], &goals.points.values].concat())?, network.capacity());
        let mut targets = device.allocate(rows)?;
        for _ in 0..UPDATES {
            let key = key.at(network.trainer.updates());
            device.sample_rows(key, width, points.span(), network.points.span_mut());
            device.sample_rows(key, 1, labels.span(), targets.span_mut());
            network.forward(rows, false);
            let loss = Loss::Squared { targets: targets.span(), scale: 1.0 / rows as f32 };
            network.trainer.learn(rows, loss, network.settings.network.rate * rate);
        }
        network.trainer.end_epoch()
    }
}

impl Estimate for Tether {
    fn adapt(&mut self, population: Cloud, _: Cloud) -> Result<()> {
        self.renew(population)
    }

    /// A G that is concave enough to spread players who hold each other would drive their mean away. So its concave part moves with
    /// that mean.
    fn renew(&mut self, population: Cloud) -> Result<()> {
        let state = lock(&self.state);
        if state.anchor.len() == self.pull.len() {
            let [mean, _] = state.ensemble.moments(population)?;
            let shift = gap(&Vec::from_iter(mean.values.into_iter().map(f64::from)), &state.anchor);
            let pull = state
                .moments
                .1
                .pattern
                .part_of(&state.hessian.entries)
                .eigenvalues()?
                .map(|value| (-value).max(0.0))
                .apply(&shift);
            self.pull = pull.col(0).iter().copied().collect();
        }
        Ok(())
    }

    fn add(&mut self, at: Cloud, _: bool, outputs: Outputs) {
        let State { network, offset, hessian, slope, .. } = &mut *lock(&self.state);
        network.set_quadratic(
            hessian,
            &Vec::from_iter(slope.iter().zip(&self.pull).map(|(slope, pull)| slope + pull)),
        );
        network.add(at, *offset as f32, outputs);
    }

    fn for_judging(&self, _: &Site) -> Result<Box<dyn Estimate>> {
        Ok(Box::new(self.clone()))
    }

    fn doubts(&mut self, population: Cloud, _: Stakes) -> Result<Vec<Warning>> {
        let (state, rows) = (&mut *lock(&self.state), population.shape.rows);
        let ends = Array::new([rows, population.shape.width], state.ensemble.gather(population)?);
        let (offset, goals) = (state.offset, state.goals(4 * rows, state.key.purpose("judging"))?);
        state.offset = offset;
        let reach =
            goals.weights.len() as f64 / goals.weights.iter().map(|weight| weight * weight).sum::<f64>();
        let Goals { points, weights, .. } = &goals;
        let scales = (0..ends.width()).map(|i| state.moments.1.at(i, i).sqrt().max(1e-30)).collect();
        let samples =
            Samples { ends: &ends, goals: points, weights, scales, key: state.key.purpose("directions") };
        let clear = |miss: f64, rows: usize| {
            // What chance alone gives, in the worst of the directions.
            let chance = 3.0 * ((1.0 + 0.25 / reach) / rows as f64).sqrt();
            (miss > MOST_MISS.hypot(chance)).then_some(miss)
        };
        let misses = [clear(samples.in_general(), rows), clear(samples.in_correlation(), rows / 2)];
        let miss = misses.into_iter().flatten().reduce(f64::max);
        let missed = miss.map(|miss| warning!(
            "missed_target",
            "the players end {:.0}% of a standard deviation from where {} should bring them; raise `epochs`, or check \
             that the controls can reach the target",
            100.0 * miss,
            state.label
        ));
        Ok(check_reach(&state.label, reach).into_iter().chain(missed).collect())
    }

    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str, _: usize) -> Result<()> {
        let (state, prefix) = (&mut *lock(&self.state), format!("{prefix}.kl"));
        let width = state.centre.len();
        let mut numbers = vec![state.offset, state.network.gain.into(), state.rounds as f64];
        numbers.extend(state.slope.iter().copied().chain(state.hessian.numbers()));
        archive.exact_numbers(&format!("{prefix}.quadratic"), &mut numbers)?;
        (state.offset, state.network.gain, state.rounds) =
            (numbers[0], numbers[1] as f32, numbers[2] as usize);
        state.slope = numbers[3..][..width].to_vec();
        state.hessian = state.hessian.pattern.read(width, &numbers[3 + width..]);

        state.caution.persist(archive, &prefix)?;
        if !archive.predates(6) {
            archive.numbers(&format!("{prefix}.anchor"), &mut state.anchor)?;
        }
        if let Some(suspects) = &mut state.suspects {
            archive.exact_numbers(&format!("{prefix}.suspects"), &mut suspects.directions)?;
        }
        state.network.trainer.persist(archive, &prefix)
    }

    fn learner(&mut self) -> Option<&mut dyn Learner> {
        Some(self)
    }
}

impl Learner for Tether {
    fn lessons(&self, occasion: Occasion) -> usize {
        usize::from(occasion == Occasion::Moved)
    }

    fn expect(&mut self, response: Response) {
        lock(&self.state).response = Some(response);
    }

    fn learn(&mut self, ends: Cloud, _: f64) -> Result<()> {
        let (state, rows) = (&mut *lock(&self.state), ends.shape.rows);
        let Some(response) =
            state.response.take().filter(|response| response.reach.trace() * response.readiness > 0.0)
        else {
            return Ok(());
        };
        let ends = Array::new([rows, ends.shape.width], state.ensemble.gather(ends)?);
        state.slope.iter_mut().zip(&mut self.pull).for_each(|(slope, pull)| *slope += std::mem::take(pull));
        let goals = state.goals(rows, state.key.purpose("goals").at(state.rounds))?;
        state.rounds += 1;
        // A diagonal leaves the slighter correlations to the network.
        if !(response.is_gaussian && state.target.is_gaussian() && state.suspects.is_none()) {
            state.match_shape(&ends, &goals, &response, 0.5 * response.share * response.readiness)?;
        }
        state.match_moments(&ends, &goals, &response)
    }

    fn calibrate(&mut self) -> Result<()> {
        let state = &mut *lock(&self.state);
        state.goals(1 << 14, state.key.purpose("normalise")).map(drop)
    }

    fn metrics(&self) -> Result<Metrics> {
        Ok(named([]))
    }

    fn end_epoch(&mut self) -> Result<()> {
        Ok(())
    }
}
