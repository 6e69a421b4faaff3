//! H(x, u, p) = effort + p · drift, and all that is derived from it.
//!
//! Each tape reads a player's row: the columns of the formula's layout, the costate p, and the sums over pairs.

use super::minimiser::Objective;
use super::{Limit, Minimiser};
use crate::base::Result;
use crate::formula::{Expression, Graph, Id, Node, Passes, Planner, Source, Tape, Unary};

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
    /// The gradient of H in x, less the discount times p.
    pub slopes: Tape,
    pub noise: Tape,
    /// Where the noise depends on the state: σᵢ ∂σᵢ/∂xᵢ, and the gradient of Y · σ.
    pub noise_slopes: Option<[Tape; 2]>,
}

impl Hamiltonian {
    pub fn of(statement: &Statement) -> Result<Self> {
        let Statement { expression, drift, noise, effort, limit, discount, .. } = statement;
        let (layout, dimension) = (&expression.layout, expression.layout.dimension);
        let (costate, sums) = (layout.width(), layout.width() + dimension);
        let mut planner = Planner::new(expression, true);
        let roots = planner.resolve(&expression.averages, &[drift, noise, &[*effort][..]].concat())?;
        let (roots, mut passes) = planner.linearise(&roots, sums);
        let (graph, drift, noise, effort) =
            (&mut planner.graph, &roots[..dimension], &roots[dimension..][..dimension], roots[2 * dimension]);

        let (row, one) = (graph.inputs(Source::X, sums), graph.constant(1.0));
        let (control, p) = (&row[dimension..][..layout.controls], &row[costate..]);
        let push = graph.dot(p, drift);
        let value = graph.add(effort, push);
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
            slopes: Tape::new(graph, &slopes),
            noise: Tape::new(graph, &jittered),
            noise_slopes,
        })
    }
}
