//! H(x, u, p) = effort + p · drift, and all that is derived from it.
//!
//! Each tape reads a player's row: the columns of the formula's layout, the costate p, and the sums over pairs.

use super::minimiser::Objective;
use super::{Limit, Minimiser};
use crate::base::{Result, bad_input};
use crate::formula::{Expression, Graph, Id, Node, Passes, Planner, Source, Tape, Unary};
use crate::game::{Domain, Habitat};

/// How players move, as a script states it. The formulas read the time as a share of the horizon.
#[derive(Clone)]
pub struct Statement {
    pub expression: Expression,
    pub drift: Vec<Id>,
    /// A standard deviation for each coordinate.
    pub noise: Vec<Id>,
    pub effort: Id,
    pub limit: Limit,
    pub horizon: f64,
    pub discount: f64,
    pub domain: Domain,
    /// All the populations that are solved together, if there are several.
    pub others: Vec<Habitat>,
    /// A planner chooses for all.
    pub is_social: bool,
    /// Runs from before format 8 keep their more blurred densities on a domain.
    pub has_sharp_densities: bool,
}

impl Statement {
    /// What a player adds to the others' Hamiltonians, and the expression that it is a node of. It reads their costates.
    fn toll(&self) -> Result<Option<(Expression, Id)>> {
        let mut expression = self.expression.clone();
        if !self.is_social || !expression.populations().contains(&None) {
            return Ok(None);
        }
        let mut in_noise = expression.averages.iter().zip(expression.needed_averages(&self.noise));
        if expression.layout.places.iter().any(|place| place.whose.is_none())
            || in_noise.any(|(average, is_needed)| is_needed && average.whose.is_none())
        {
            return Err(bad_input!(
                "with `objective: \"social\"`, `noise` cannot read the players' own population, and `dynamics` and `effort` \
                 cannot read its density; in those two, `average` a kernel instead"
            ));
        }
        let (first, graph) = (expression.layout.width(), &mut expression.graph);
        let costate = graph.inputs(Source::X, first + self.drift.len()).split_off(first);
        let push = graph.dot(&costate, &self.drift);
        let value = graph.add(self.effort, push);
        let toll = expression.toll(value)?;
        Ok(Some((expression, toll)))
    }
}

pub struct Hamiltonian {
    /// The first column of the costate, and of the sums; and the width of a row.
    pub costate: usize,
    pub sums: usize,
    pub width: usize,
    /// After its own shared inputs come those of a jitter: more noise for each coordinate.
    pub passes: Passes,
    pub minimiser: Minimiser,
    /// An average reads the other players' controls.
    pub reads_controls: bool,
    /// The best control depends on sums that depend on the controls.
    pub is_circular: bool,
    pub drift: Tape,
    pub effort: Tape,
    /// A planner's players pay this beside their effort. It reads the others' costates.
    pub toll: Option<Tape>,
    /// The gradient of H in x, less the discount times p.
    pub slopes: Tape,
    pub noise: Tape,
    /// Where the noise depends on the state: σᵢ ∂σᵢ/∂xᵢ, and the gradient of Y · σ.
    pub noise_slopes: Option<[Tape; 2]>,
}

impl Hamiltonian {
    pub fn of(statement: &Statement) -> Result<Self> {
        let (Statement { expression, drift, noise, effort, limit, discount, .. }, tolled) =
            (statement, statement.toll()?);
        let (expression, toll) =
            tolled.as_ref().map_or((expression, None), |(expression, toll)| (expression, Some(*toll)));
        let (layout, dimension) = (&expression.layout, expression.layout.dimension);
        let (costate, sums) = (layout.width(), layout.width() + dimension);
        let mut planner = Planner::new(expression, true);
        toll.inspect(|_| planner.columns = sums);
        let roots = planner
            .resolve(&expression.averages, &[drift, noise, &[*effort][..], toll.as_slice()].concat())?;
        let (roots, mut passes) = planner.linearise(&roots, sums);
        let (graph, drift, noise, effort) =
            (&mut planner.graph, &roots[..dimension], &roots[dimension..][..dimension], roots[2 * dimension]);

        let (row, one) = (graph.inputs(Source::X, sums), graph.constant(1.0));
        let (control, p) = (&row[dimension..][..layout.controls], &row[costate..]);
        let push = graph.dot(p, drift);
        let toll = roots.get(2 * dimension + 1);
        let value = graph.add(effort, push);
        let value = toll.map_or(value, |&toll| graph.add(value, toll));
        let gradient = graph.gradient(&[(one, value)], control);
        let slopes = layout.gradient(graph, &[(one, value)]).into_iter().zip(p);
        let slopes =
            Vec::from_iter(slopes.map(|(slope, &p)| graph.sum_of_terms(&[(1.0, slope), (-discount, p)])));

        let is_control = |node: &Node| matches!(node, Node::Input(Source::X, index) if (dimension..dimension + layout.controls).contains(index));
        let has_own_control =
            passes.pairs.iter().any(|stage| stage.own_features.nodes.iter().any(is_control));
        let reads_population = graph.inputs_of(&gradient).iter().any(|&(_, source, index)| match source {
            Source::Shared => index > crate::formula::WEIGHT,
            _ => index >= sums,
        });
        let jitters = graph.inputs(Source::Shared, passes.shared + dimension).split_off(passes.shared);
        passes.shared += dimension;
        let jittered = Vec::from_iter(noise.iter().zip(jitters).map(|(&noise, jitter)| {
            // A noise that depends on the state often fades at the edge of its range, and a jitter would take players past that.
            let jitter = graph.scale(f64::from(!graph.depends_on(noise, Source::X)), jitter);
            let variance = graph.dot(&[noise, jitter], &[noise, jitter]);
            graph.unary(Unary::Sqrt, variance)
        }));
        let varies = noise.iter().any(|&item| graph.depends_on(item, Source::X));
        let noise_slopes = varies.then(|| {
            let own = |graph: &mut Graph, index: usize| {
                layout.gradient(graph, &[(noise[index], noise[index])])[index]
            };
            let own = Vec::from_iter((0..dimension).map(|index| own(graph, index)));
            let seeds = Vec::from_iter(graph.inputs(Source::Y, dimension).into_iter().zip(jittered.clone()));
            let pulled = layout.gradient(graph, &seeds);
            [Tape::new(graph, &own), Tape::new(graph, &pulled)]
        });
        Ok(Self {
            costate,
            sums,
            width: sums + passes.sum_columns(),
            passes,
            minimiser: Objective { control, value, gradient: &gradient, limit }.minimiser(graph),
            reads_controls: expression.reads_controls(),
            is_circular: has_own_control || reads_population && expression.reads_controls(),
            drift: Tape::new(graph, drift),
            effort: Tape::new(graph, &[effort]),
            toll: toll.map(|&toll| Tape::new(graph, &[toll])),
            slopes: Tape::new(graph, &slopes),
            noise: Tape::new(graph, &jittered),
            noise_slopes,
        })
    }
}
