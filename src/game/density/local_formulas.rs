//! The formulas of the density in a few dimensions. `local.rs` says what they compute.

use crate::base::Result;
use crate::device::{Program, Role};
use crate::ensemble::{Ensemble, Kernel, Lift, PairMeans};
use crate::formula::{Graph, Id, Pairing, Source, Tape, Unary};

/// Where the kernel covers fewer particles than about this, the mixture alone gives the density.
const FEWEST_NEIGHBOURS: f64 = 3.0;

/// A Gaussian takes `gaussian_width` numbers: its log-peak above the slice's level, its mean and its whitening.
pub fn gaussian_width(dimension: usize) -> usize {
    1 + dimension * (1 + dimension)
}

pub struct LocalFormulas {
    /// From a point and a row of two Gaussians: the gradient and the value of each.
    pub bumps: Program,
    /// From a point and the slice's kernel: the point in units of the kernel.
    pub features: Program,
    pub neighbours: PairMeans,
    /// From the sums of `bumps` and of `neighbours`, and the slice's kernel: the gradient and the value of ln ρ.
    pub logarithm: Program,
}

impl LocalFormulas {
    /// `own` is how much a particle overstates the density at itself, in neighbours.
    pub fn new(
        ensemble: &Ensemble,
        dimension: usize,
        [points, population]: [usize; 2],
        own: f64,
    ) -> Result<Self> {
        let device = &ensemble.device;
        let (mut graph, each) = (Graph::default(), gaussian_width(dimension));
        let (x, one) = (graph.inputs(Source::X, dimension), graph.constant(1.0));
        let mut bumps = Vec::new();
        for gaussian in graph.inputs(Source::Y, 2 * each).chunks(each) {
            let white = whitened(&mut graph, &x, gaussian);
            let square = graph.dot(&white, &white);
            let exponent = graph.sum_of_terms(&[(1.0, gaussian[0]), (-0.5, square)]);
            let height = graph.unary(Unary::Exp, exponent);
            bumps.extend(graph.gradient(&[(one, height)], &x).into_iter().chain([height]));
        }
        let kernel = graph.inputs(Source::Shared, each);
        let features = whitened(&mut graph, &x, &kernel);
        let exponent = graph.scale(-0.5, x[0]);
        let height = graph.unary(Unary::Exp, exponent);
        let neighbours = [graph.scale(-1.0, height), height];
        let neighbours = Kernel {
            pairing: Pairing::Distance,
            features: dimension,
            tape: Tape::new(&graph, &neighbours),
            lifts: [Lift::none(dimension), Lift::none(dimension)],
            is_relative: true,
        };
        let logarithm = logarithm(&mut graph, &kernel, dimension, population as f64, own);
        Ok(Self {
            bumps: device.compile(
                &Tape::new(&graph, &bumps),
                Role::Pairs { pairing: Pairing::General, features: dimension },
            )?,
            features: device.compile(&Tape::new(&graph, &features), Role::Map)?,
            neighbours: PairMeans::new(ensemble, &neighbours, [points, population])?,
            logarithm: device.compile(&Tape::new(&graph, &logarithm), Role::Map)?,
        })
    }
}

fn whitened(graph: &mut Graph, x: &[Id], gaussian: &[Id]) -> Vec<Id> {
    let (mean, whitening) = gaussian[1..].split_at(x.len());
    let offsets: Vec<_> = x.iter().zip(mean).map(|(&x, &mean)| graph.subtract(x, mean)).collect();
    whitening.chunks(x.len()).enumerate().map(|(i, row)| graph.dot(&row[..=i], &offsets[..=i])).collect()
}

fn logarithm(graph: &mut Graph, kernel: &[Id], dimension: usize, population: f64, own: f64) -> Vec<Id> {
    let (sums, pairs) = (graph.inputs(Source::X, 2 * dimension + 2), graph.inputs(Source::Y, dimension + 1));
    let (mixture, blurred) = sums.split_at(dimension + 1);
    let (peak, whitening) = (graph.unary(Unary::Exp, kernel[0]), &kernel[1 + dimension..]);
    let mut counted: Vec<Id> = (0..dimension)
        .map(|j| {
            let column: Vec<Id> = (j..dimension).map(|i| whitening[i * dimension + j]).collect();
            graph.dot(&column, &pairs[j..dimension])
        })
        .collect();
    counted.push(pairs[dimension]);
    counted.iter_mut().for_each(|sum| *sum = graph.multiply(peak, *sum));
    // Far from every bump the heights underflow.
    let least = graph.constant(1e-36);
    let floors = [
        graph.constant(0.0),
        graph.scale(FEWEST_NEIGHBOURS / population, peak),
        graph.scale((FEWEST_NEIGHBOURS + own) / population, peak),
    ];
    let mut terms = vec![Vec::new(); dimension + 1];
    for ((factor, floor), sign) in [mixture, &counted, blurred].into_iter().zip(floors).zip([1.0, 1.0, -1.0])
    {
        let total = graph.sum(&[factor[dimension], floor, least]);
        (0..dimension).for_each(|i| terms[i].push((sign, graph.divide(factor[i], total))));
        terms[dimension].push((sign, graph.unary(Unary::Ln, total)));
    }
    terms.iter().map(|terms| graph.sum_of_terms(terms)).collect()
}
