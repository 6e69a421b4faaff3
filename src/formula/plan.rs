//! How a coupling's formula is computed: statistics of the population, then at most one sum over
//! pairs, then a formula of each point.

use super::digits::{keep_digits, may_overflow};
use super::own_pair::{self, OwnPair};
use super::radial::Radial;
use super::statistics::Statistics;
use super::{Graph, Id, Node, Pairing, Reduction, Source, Tape, WEIGHT, radial, separable};
use std::collections::HashMap;

#[derive(Clone, Debug)]
pub struct PairStage {
    pub pairing: Pairing,
    /// The features u of a point, read as X.
    pub own_features: Tape,
    /// The features v of a member of the population, read as X, unless they are the same function as u.
    pub other_features: Option<Tape>,
    /// Its sums are the gradient with respect to u.
    pub slopes: Tape,
    /// Its sums are the gradient, then the value.
    pub slopes_and_value: Tape,
}

/// One pass over the population, which is read as X, that fills consecutive shared inputs.
#[derive(Clone, Debug)]
pub struct StatisticStage {
    pub reduction: Reduction,
    pub tape: Tape,
    pub first: usize,
}

#[derive(Clone, Debug)]
pub struct Plan {
    /// The number of shared inputs.
    pub shared: usize,
    pub statistics: Vec<StatisticStage>,
    pub pairs: Option<PairStage>,
    /// The weighted cost of the point X, whose pair sums are Y.
    pub value: Tape,
    pub gradient: Tape,
    /// The gradient reads the value of the pair sum, and not only its slopes.
    pub gradient_needs_value: bool,
}

/// A sum over pairs, before it is cut into tapes.
struct PairSum {
    pairing: Pairing,
    own: Vec<Id>,
    other: Vec<Id>,
    /// A function of the features as X and Y, or of the pair's number as X 0.
    kernel: Id,
}

/// Builds a plan. The formulas that it takes read the point as X and the population as Y.
pub struct Planner {
    pub graph: Graph,
    pub dimension: usize,
    statistics: Statistics,
    pairs: Option<PairSum>,
}

impl Plan {
    /// Whether the gradient is zero everywhere.
    pub fn is_flat(&self) -> bool {
        let is_zero = |tape: &Tape| tape.nodes == [Node::Constant(0)];
        let only_passes_slopes_on = || {
            let mut reads = self
                .gradient
                .nodes
                .iter()
                .filter_map(|node| if let Node::Input(source, _) = node { Some(source) } else { None });
            !self.gradient_needs_value && reads.all(|source| *source != Source::X)
        };
        is_zero(&self.gradient)
            || self.pairs.as_ref().is_some_and(|pairs| is_zero(&pairs.slopes) && only_passes_slopes_on())
    }

    pub fn builder(graph: Graph, dimension: usize) -> Planner {
        Planner { graph, dimension, statistics: Statistics::default(), pairs: None }
    }
}

impl Planner {
    /// The node that stands for the mean of a function of y.
    pub fn mean(&mut self, feature: Id) -> Id {
        let feature = self.with_digits(feature);
        self.statistics.of(&mut self.graph, Reduction::Mean, feature)
    }

    fn with_digits(&mut self, formula: Id) -> Id {
        keep_digits(&mut self.graph, &[formula], None)[0]
    }

    /// The node that stands for the mean of K(x, y) over y. A plan may ask for one such mean.
    /// If K is not finite at y = x, such pairs count as zero.
    pub fn kernel_mean(&mut self, kernel: Id) -> Id {
        if let Some(mean) = self.factored_mean(kernel) {
            return mean;
        }
        // Terms that factor are taken out, unless they are functions of the same distance as the rest.
        let (mut means, mut rest) = (Vec::new(), kernel);
        if radial::recognise(&mut self.graph, kernel).is_none() {
            let (mut others, careful) = (Vec::new(), self.with_digits(kernel));
            let is_singular = OwnPair::of(&mut self.graph, careful, self.dimension) == OwnPair::LeftOut;
            for (factor, term) in self.graph.terms(kernel) {
                // Statistics cannot leave a pair out.
                let may_factor = !is_singular || own_pair::vanishes(&mut self.graph, term, self.dimension);
                match may_factor.then(|| self.factored_mean(term)).flatten() {
                    Some(mean) => means.push((factor, mean)),
                    None => others.push((factor, term)),
                }
            }
            if !means.is_empty() {
                rest = self.graph.sum_of_terms(&others);
            }
        }
        means.push((1.0, if self.graph.sides(rest) == (true, true) { self.pair_mean(rest) } else { rest }));
        self.graph.sum_of_terms(&means)
    }

    fn factored_mean(&mut self, kernel: Id) -> Option<Id> {
        // Rewriting joins a product of exponentials into one, which factors without overflow.
        let (factors, statistics) = [self.with_digits(kernel), kernel].into_iter().find_map(|kernel| {
            let mut statistics = self.statistics.clone();
            Some((separable::factor(&mut self.graph, &mut statistics, kernel, self.dimension)?, statistics))
        })?;
        self.statistics = statistics;
        let (means, coefficients): (Vec<Id>, Vec<Id>) =
            factors.into_iter().map(|(b, a)| (self.mean(b), a)).unzip();
        Some(self.graph.dot(&coefficients, &means))
    }

    /// Like `kernel_mean`, but always as a sum over pairs.
    pub fn pair_mean(&mut self, kernel: Id) -> Id {
        let careful = self.with_digits(kernel);
        let own_pair = OwnPair::of(&mut self.graph, careful, self.dimension);
        let radial = radial::recognise(&mut self.graph, kernel);
        let pairs = radial.and_then(|radial| self.radial_sum(radial, own_pair)).unwrap_or_else(|| {
            let gap = own_pair::gap(&mut self.graph, careful, self.dimension);
            let kernel = own_pair.apply(&mut self.graph, careful, gap);
            self.hoist_features(kernel)
        });
        let value = self.graph.input(Source::Y, pairs.own.len());
        assert!(self.pairs.replace(pairs).is_none(), "a plan has one sum over pairs");
        value
    }

    /// A sum over one number of each pair, unless forming that number would lose what the kernel needs.
    fn radial_sum(&mut self, mut radial: Radial, mut own_pair: OwnPair) -> Option<PairSum> {
        let (graph, pairing) = (&mut self.graph, radial.pairing);
        let (number, is_distance) = (graph.input(Source::X, 0), pairing == Pairing::Distance);
        radial.profile = keep_digits(graph, &[radial.profile], is_distance.then_some(number))[0];
        let features: Vec<Id> = radial.terms.iter().flat_map(|&(_, u, v)| [u, v]).collect();
        let is_ordinary = own_pair == OwnPair::Ordinary;
        let loses_digits = match is_distance {
            true => radial.rounds_features(graph) && (!is_ordinary || radial.is_sharp(graph)),
            false => !is_ordinary || may_overflow(graph, &features),
        };
        if loses_digits {
            return None;
        }
        // A weight that overflows would turn the zero gap between coincident points into NaN.
        if is_distance && is_ordinary && radial.slope(graph)(0.0).abs() > 1e30 {
            own_pair = OwnPair::WithoutSlope;
        }
        let kernel = own_pair.apply(graph, radial.profile, number);
        let features = keep_digits(graph, &features, None);
        let weighted = radial.terms.iter().zip(features.as_chunks().0).map(|(&(weight, ..), &[u, v])| {
            if !is_distance {
                return (self.graph.scale(weight, u), v);
            }
            // Scaling rounds least near the origin, and a feature that needs none is best left exact.
            // Checkpoints hold a centre for every feature.
            let centre = self.mean(v);
            if weight == 1.0 {
                return (u, v);
            }
            let [u, v] = [u, v].map(|feature| self.graph.subtract(feature, centre));
            (self.graph.scale(weight.sqrt(), u), self.graph.scale(weight.sqrt(), v))
        });
        let (own, other) = weighted.unzip();
        Some(PairSum { pairing, own, other, kernel })
    }

    /// Takes out of the loop over pairs whatever depends on one point alone.
    fn hoist_features(&mut self, kernel: Id) -> PairSum {
        let graph = &mut self.graph;
        let nodes = graph.reachable(&[kernel], |id| graph.sides(id) == (true, true));
        let side = |sides| nodes.iter().copied().filter(|&id| graph.sides(id) == sides).collect::<Vec<_>>();
        let (own, other) = (side((true, false)), side((false, true)));
        let mut replacements: HashMap<Id, Id> =
            own.iter().copied().zip(graph.inputs(Source::X, own.len())).collect();
        replacements.extend(other.iter().copied().zip(graph.inputs(Source::Y, other.len())));
        PairSum {
            pairing: Pairing::General,
            own,
            other,
            kernel: graph.substitute(&[kernel], &replacements)[0],
        }
    }

    /// The plan for `cost`, a function of x and of the means asked for.
    pub fn finish(mut self, cost: Id) -> Plan {
        let (renaming, statistics) = self.statistic_stages();
        let (pairs, cost) = (self.pairs.take(), self.with_digits(cost));
        let graph = &mut self.graph;
        let (x, weight) = (graph.inputs(Source::X, self.dimension), graph.input(Source::Shared, WEIGHT));
        let mut seeds = vec![(weight, cost)];
        let mut sum = None;
        if let Some(pairs) = &pairs {
            // The chain rule through the pair sum, whose slopes in the features arrive as Y.
            let value = *sum.insert(graph.input(Source::Y, pairs.own.len()));
            let outer = graph.gradient(&seeds, &[value])[0];
            for (index, &feature) in pairs.own.iter().enumerate() {
                let slope = graph.input(Source::Y, index);
                seeds.push((graph.multiply(outer, slope), feature));
            }
        }
        let gradient = graph.gradient(&seeds, &x);
        let gradient_needs_value = sum.is_some_and(|sum| graph.reachable(&gradient, |_| true).contains(&sum));
        let value = graph.multiply(weight, cost);
        Plan {
            shared: WEIGHT + 1 + self.statistics.wanted.len(),
            statistics,
            value: self.tape(&[value], &renaming),
            gradient: self.tape(&gradient, &renaming),
            gradient_needs_value,
            pairs: pairs.map(|pairs| self.pair_stage(pairs, &renaming)),
        }
    }

    fn tape(&mut self, outputs: &[Id], renaming: &HashMap<Id, Id>) -> Tape {
        let outputs = self.graph.substitute(outputs, renaming);
        Tape::new(&self.graph, &outputs)
    }

    /// Functions of y as the same functions of x.
    fn as_functions_of_x(&mut self, features: &[Id]) -> Vec<Id> {
        let (x, y) =
            (self.graph.inputs(Source::X, self.dimension), self.graph.inputs(Source::Y, self.dimension));
        self.graph.substitute(features, &y.into_iter().zip(x).collect())
    }

    fn pair_stage(&mut self, pairs: PairSum, renaming: &HashMap<Id, Id>) -> PairStage {
        let variables = if pairs.pairing == Pairing::General { pairs.own.len() } else { 1 };
        let variables = self.graph.inputs(Source::X, variables);
        let factor = self.graph.constant(if pairs.pairing == Pairing::Distance { 2.0 } else { 1.0 });
        let slopes = self.graph.gradient(&[(factor, pairs.kernel)], &variables);
        let other = self.as_functions_of_x(&pairs.other);
        PairStage {
            pairing: pairs.pairing,
            own_features: self.tape(&pairs.own, renaming),
            other_features: (other != pairs.own).then(|| self.tape(&other, renaming)),
            slopes: self.tape(&slopes, renaming),
            slopes_and_value: self.tape(&[slopes, vec![pairs.kernel]].concat(), renaming),
        }
    }

    /// Groups the statistics into as few passes as their dependence on each other allows, and
    /// renumbers the shared inputs so that each pass fills a run of them.
    fn statistic_stages(&mut self) -> (HashMap<Id, Id>, Vec<StatisticStage>) {
        let wanted = self.statistics.wanted.clone();
        let features: Vec<Id> = wanted.iter().map(|&(_, feature)| feature).collect();
        let mut depths: Vec<usize> = Vec::new();
        for &feature in &features {
            let read = self.graph.reachable(&[feature], |_| true).into_iter();
            let earlier = read.filter_map(|id| match self.graph.node(id) {
                Node::Input(Source::Shared, index) if index > WEIGHT => Some(depths[index - WEIGHT - 1] + 1),
                _ => None,
            });
            depths.push(earlier.max().unwrap_or(0));
        }
        let mut order: Vec<usize> = (0..wanted.len()).collect();
        let pass = |&index: &usize| (depths[index], wanted[index].0 as u8);
        order.sort_by_key(pass);
        let mut input = |index| self.graph.input(Source::Shared, WEIGHT + 1 + index);
        let renaming = order.iter().enumerate().map(|(new, &old)| (input(old), input(new))).collect();

        let (mut stages, mut first) = (Vec::new(), WEIGHT + 1);
        for group in order.chunk_by(|a, b| pass(a) == pass(b)) {
            let outputs =
                self.as_functions_of_x(&group.iter().map(|&index| features[index]).collect::<Vec<_>>());
            stages.push(StatisticStage {
                reduction: wanted[group[0]].0,
                tape: self.tape(&outputs, &renaming),
                first,
            });
            first += group.len();
        }
        (renaming, stages)
    }
}
