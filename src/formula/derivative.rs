//! Exact derivatives, by reverse accumulation on the graph.

use super::operation::Slope;
use super::{Binary, Graph, Id, Node};
use std::collections::{HashMap, HashSet};

/// The derivative of the result with respect to one node.
#[derive(Clone, Copy)]
struct Adjoint {
    id: Id,
    /// The node lies in a branch that may not be taken, where its own slope may be NaN.
    gated: bool,
}

impl Graph {
    /// The gradient of Σ weight · output with respect to `variables`, the weights being held fixed.
    pub fn gradient(&mut self, weighted_outputs: &[(Id, Id)], variables: &[Id]) -> Vec<Id> {
        let outputs: Vec<Id> = weighted_outputs.iter().map(|&(_, output)| output).collect();
        let mut varying: HashSet<Id> = variables.iter().copied().collect();
        let mut order = self.reachable(&outputs, |id| !varying.contains(&id));
        order.retain(|&id| {
            !varying.contains(&id)
                && self.node(id).arguments().any(|a| varying.contains(&a))
                && varying.insert(id)
        });

        let mut adjoints = HashMap::new();
        for &(weight, output) in weighted_outputs {
            self.accumulate(&mut adjoints, output, Adjoint { id: weight, gated: false });
        }
        for &id in order.iter().rev() {
            let Some(&adjoint) = adjoints.get(&id) else { continue };
            for (argument, share) in self.pull_back(id, adjoint) {
                if varying.contains(&argument) {
                    self.accumulate(&mut adjoints, argument, share);
                }
            }
        }
        let zero = self.constant(0.0);
        variables.iter().map(|variable| adjoints.get(variable).map_or(zero, |adjoint| adjoint.id)).collect()
    }

    fn accumulate(&mut self, adjoints: &mut HashMap<Id, Adjoint>, node: Id, mut share: Adjoint) {
        if let Some(earlier) = adjoints.get(&node) {
            share = Adjoint { id: self.add(earlier.id, share.id), gated: earlier.gated || share.gated };
        }
        adjoints.insert(node, share);
    }

    /// What a node's adjoint contributes to those of its arguments.
    fn pull_back(&mut self, id: Id, adjoint: Adjoint) -> Vec<(Id, Adjoint)> {
        let zero = self.constant(0.0);
        match self.node(id) {
            Node::Constant(_) | Node::Input(..) => Vec::new(),
            Node::Unary(operation, a) => self.through(&operation.slopes(), [a, a, id], adjoint),
            Node::Binary(operation, a, b) => {
                let gated = adjoint.gated || matches!(operation, Binary::Min | Binary::Max);
                self.through(&operation.slopes(), [a, b, id], Adjoint { gated, ..adjoint })
            }
            Node::Select(condition, a, b) => vec![
                (a, Adjoint { id: self.select(condition, adjoint.id, zero), gated: true }),
                (b, Adjoint { id: self.select(condition, zero, adjoint.id), gated: true }),
            ],
        }
    }

    /// `nodes` are an operation's two arguments and its value.
    fn through(&mut self, slopes: &[Slope], nodes: [Id; 3], adjoint: Adjoint) -> Vec<(Id, Adjoint)> {
        let slopes: Vec<Id> = slopes.iter().map(|slope| self.slope(slope, nodes)).collect();
        nodes
            .into_iter()
            .zip(slopes)
            .map(|(argument, slope)| (argument, self.chain(adjoint, slope)))
            .collect()
    }

    fn slope(&mut self, slope: &Slope, nodes: [Id; 3]) -> Id {
        match slope {
            Slope::A => nodes[0],
            Slope::B => nodes[1],
            Slope::Value => nodes[2],
            Slope::Constant(value) => self.constant(*value),
            Slope::OfOne(operation, a) => {
                let a = self.slope(a, nodes);
                self.unary(*operation, a)
            }
            Slope::OfTwo(operation, both) => {
                let [a, b] = both.each_ref().map(|argument| self.slope(argument, nodes));
                self.binary(*operation, a, b)
            }
        }
    }

    /// Constant factors move to the front of the product, where they merge.
    fn chain(&mut self, adjoint: Adjoint, slope: Id) -> Adjoint {
        let ((outer, left), (inner, right)) = (self.split_factor(adjoint.id), self.split_factor(slope));
        let left = self.scale(outer * inner, left);
        let operation = if adjoint.gated { Binary::Gate } else { Binary::Multiply };
        Adjoint { id: self.binary(operation, left, right), gated: adjoint.gated }
    }
}
