//! A formula in the form that devices compile: just the nodes that its outputs need, in order.

use super::{Binary, Graph, Id, Node, Source, Unary};

#[derive(Clone, Debug)]
pub struct Tape {
    /// Each node's arguments are indices of earlier nodes.
    pub nodes: Vec<Node>,
    pub outputs: Vec<Id>,
}

impl Tape {
    /// Nodes are ordered depth first, each just before its first use, which keeps few values live.
    pub fn new(graph: &Graph, outputs: &[Id]) -> Self {
        let mut placed: Vec<Option<Id>> = vec![None; graph.size()];
        let mut nodes = Vec::new();
        let mut stack: Vec<Id> = outputs.iter().rev().copied().collect();
        while let Some(&id) = stack.last() {
            let node = graph.node(id);
            if let Some(missing) = node.arguments().find(|argument| placed[argument.index()].is_none()) {
                stack.push(missing);
                continue;
            }
            stack.pop();
            if placed[id.index()].is_none() {
                nodes.push(node.map_arguments(|argument| placed[argument.index()].expect("placed above")));
                placed[id.index()] = Some(Id(nodes.len() as u32 - 1));
            }
        }
        Self { nodes, outputs: outputs.iter().filter_map(|output| placed[output.index()]).collect() }
    }

    /// Copies these coordinates of X.
    pub fn picking(columns: &[usize]) -> Self {
        let nodes = columns.iter().map(|&column| Node::Input(Source::X, column)).collect();
        Self { nodes, outputs: (0..columns.len() as u32).map(Id).collect() }
    }

    /// Its outputs as nodes of `graph`, at these X and Y. Nothing is simplified again.
    pub fn inline(&self, graph: &mut Graph, [x, y]: [&[Id]; 2]) -> Vec<Id> {
        let mut ids: Vec<Id> = Vec::with_capacity(self.nodes.len());
        for &node in &self.nodes {
            ids.push(match node {
                Node::Input(Source::X, index) => x[index],
                Node::Input(Source::Y, index) => y[index],
                _ => graph.intern(node.map_arguments(|argument| ids[argument.index()])),
            });
        }
        self.outputs.iter().map(|output| ids[output.index()]).collect()
    }

    /// The same formula of a point that has only the coordinates that it reads.
    pub fn narrowed(&self) -> Self {
        let columns = self.reads(Source::X);
        let narrow = |&node: &Node| match node {
            Node::Input(Source::X, index) => {
                Node::Input(Source::X, columns.partition_point(|&column| column < index))
            }
            _ => node,
        };
        Self { nodes: self.nodes.iter().map(narrow).collect(), outputs: self.outputs.clone() }
    }

    /// The indices that it reads of `source`, in rising order.
    pub fn reads(&self, source: Source) -> Vec<usize> {
        let index = |node: &Node| match *node {
            Node::Input(from, index) if from == source => Some(index),
            _ => None,
        };
        Vec::from_iter(std::collections::BTreeSet::from_iter(self.nodes.iter().filter_map(index)))
    }

    /// Whether each output is a polynomial in X of at most this degree.
    pub fn has_degree(&self, most: u32) -> bool {
        const ANY: u32 = u32::MAX;
        let mut degrees: Vec<u32> = Vec::with_capacity(self.nodes.len());
        for &node in &self.nodes {
            let of = |id: Id| degrees[id.index()];
            degrees.push(match node {
                Node::Input(source, _) => u32::from(source == Source::X),
                _ if node.arguments().all(|argument| of(argument) == 0) => 0,
                Node::Unary(Unary::Square, a) => of(a).saturating_mul(2),
                Node::Binary(Binary::Add | Binary::Subtract, a, b) => of(a).max(of(b)),
                Node::Binary(Binary::Multiply, a, b) => of(a).saturating_add(of(b)),
                Node::Binary(Binary::Divide, a, b) if of(b) == 0 => of(a),
                _ => ANY,
            });
        }
        self.outputs.iter().all(|output| degrees[output.index()] <= most)
    }

    /// The plain f64 evaluation that every fast one is compared with.
    pub fn evaluate(&self, x: &[f64], y: &[f64], shared: &[f64]) -> Vec<f64> {
        let mut values: Vec<f64> = Vec::with_capacity(self.nodes.len());
        for node in &self.nodes {
            values.push(match *node {
                Node::Constant(bits) => f64::from_bits(bits),
                Node::Input(Source::X, index) => x[index],
                Node::Input(Source::Y, index) => y[index],
                Node::Input(Source::Shared, index) => shared[index],
                Node::Unary(operation, a) => operation.exact(values[a.index()]),
                Node::Binary(operation, a, b) => operation.exact(values[a.index()], values[b.index()]),
                Node::Select(condition, a, b) => {
                    values[if values[condition.index()] != 0.0 { a } else { b }.index()]
                }
            });
        }
        self.outputs.iter().map(|output| values[output.index()]).collect()
    }
}
