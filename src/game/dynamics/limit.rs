//! The controls that a player may use.

use crate::formula::{Binary, Graph, Id, Unary};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Limit {
    None,
    /// The most that |u| may be.
    Length(f64),
    /// The least and the most of each item.
    Bounds(Vec<[f64; 2]>),
}

impl Limit {
    /// The nearest control that is allowed.
    pub(super) fn project(&self, graph: &mut Graph, control: &[Id]) -> Vec<Id> {
        match self {
            Self::None => control.to_vec(),
            Self::Length(most) => {
                let (square, most) = (graph.dot(control, control), graph.constant(*most));
                let length = graph.unary(Unary::Sqrt, square);
                let length = graph.binary(Binary::Max, length, most);
                let share = graph.divide(most, length);
                control.iter().map(|&item| graph.multiply(share, item)).collect()
            }
            Self::Bounds(bounds) => {
                let clamp = |(&item, bounds): (&Id, &[f64; 2])| {
                    let [low, high] = bounds.map(|bound| graph.constant(bound));
                    let raised = graph.binary(Binary::Max, item, low);
                    graph.binary(Binary::Min, raised, high)
                };
                control.iter().zip(bounds).map(clamp).collect()
            }
        }
    }

    /// The same, of numbers.
    pub fn nearest(&self, control: &[f64]) -> Vec<f64> {
        let mut graph = Graph::default();
        let control = Vec::from_iter(control.iter().map(|&item| graph.constant(item)));
        self.project(&mut graph, &control).into_iter().filter_map(|item| graph.as_constant(item)).collect()
    }
}
