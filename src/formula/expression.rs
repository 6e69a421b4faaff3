//! Formulas of a player and of the population, as they were written.
//!
//! X is the player's row: its state, its control, the log-densities that it reads, and their gradients. Y holds such a row
//! for the other player of each open average, and then a placeholder for each average's result.

use super::{Graph, Id, Node, Source, Unary};
use crate::base::{Result, bad_input};
use std::collections::HashMap;

/// How deep averages may be nested, and at how many places one formula may read the density.
pub const MOST_DEPTH: usize = 4;
pub const MOST_DENSITIES: usize = 4;

/// The columns of a player's row.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub dimension: usize,
    pub controls: usize,
    /// The points at which the density is read, as functions of the state and the time.
    pub places: Vec<Vec<Id>>,
}

/// The population's mean of `item`, inside `depth` other averages.
#[derive(Clone, Copy, Debug)]
pub struct Average {
    pub depth: usize,
    pub item: Id,
}

#[derive(Clone, Debug, Default)]
pub struct Expression {
    pub graph: Graph,
    pub layout: Layout,
    /// Each comes after those that it reads.
    pub averages: Vec<Average>,
}

impl Layout {
    pub fn log_density(&self, place: usize) -> usize {
        self.dimension + self.controls + place
    }

    /// The first column of that log-density's gradient.
    pub fn score(&self, place: usize) -> usize {
        self.log_density(self.places.len()) + place * self.dimension
    }

    pub fn width(&self) -> usize {
        self.score(self.places.len())
    }

    /// The inputs of Y that each depth takes.
    pub(super) fn stride(&self) -> usize {
        self.log_density(MOST_DENSITIES)
    }

    /// The input of Y that stands for a density which is estimated by a kernel. Those of the averages follow it.
    pub fn placeholder(&self) -> usize {
        MOST_DEPTH * self.stride()
    }

    /// The gradient in the state, also through the densities, of Σ weight · output.
    pub fn gradient(&self, graph: &mut Graph, weighted_outputs: &[(Id, Id)]) -> Vec<Id> {
        let state = graph.inputs(Source::X, self.dimension);
        let logs = (0..self.places.len()).map(|place| graph.input(Source::X, self.log_density(place)));
        let (logs, mut seeds) = (Vec::from_iter(logs), weighted_outputs.to_vec());
        if !logs.is_empty() {
            for (place, by_log) in graph.gradient(weighted_outputs, &logs).into_iter().enumerate() {
                for (index, &coordinate) in self.places[place].iter().enumerate() {
                    let score = graph.input(Source::X, self.score(place) + index);
                    seeds.push((graph.multiply(by_log, score), coordinate));
                }
            }
        }
        graph.gradient(&seeds, &state)
    }
}

impl Expression {
    pub fn new(dimension: usize, controls: usize) -> Self {
        Self { layout: Layout { dimension, controls, places: Vec::new() }, ..Self::default() }
    }

    /// The state and the control: the player's own, or the other player's in an average at this depth.
    pub fn columns(&self, depth: Option<usize>) -> [(Source, std::ops::Range<usize>); 2] {
        let (source, first) = depth.map_or((Source::X, 0), |depth| (Source::Y, depth * self.layout.stride()));
        let middle = first + self.layout.dimension;
        [(source, first..middle), (source, middle..middle + self.layout.controls)]
    }

    /// The node that stands for the mean of `item` over the other player at this depth.
    pub fn average(&mut self, depth: usize, item: Id) -> Id {
        self.averages.push(Average { depth, item });
        self.graph.input(Source::Y, self.layout.placeholder() + self.averages.len())
    }

    /// The node that stands for the density at a point, which is a function of one player's state.
    pub fn density_at(&mut self, point: &[Id]) -> Result<Id> {
        let (stride, dimension) = (self.layout.stride(), self.layout.dimension);
        let refusal = bad_input!(
            "`density_at` takes a point that depends on one player's state alone, as in `density_at(x)`"
        );
        let (mut owner, mut as_own) = (None, HashMap::new());
        for (id, source, index) in self.graph.inputs_of(point) {
            let row = (source, index - index % stride);
            if source != Source::Shared {
                if index % stride >= dimension
                    || row.1 >= MOST_DEPTH * stride
                    || *owner.get_or_insert(row) != row
                {
                    return Err(refusal);
                }
                as_own.insert(id, self.graph.input(Source::X, index % stride));
            }
        }
        let (point, places) = (self.graph.substitute(point, &as_own), &mut self.layout.places);
        let place = places.iter().position(|known| *known == point).unwrap_or(places.len());
        if place == MOST_DENSITIES {
            return Err(bad_input!(
                "one formula can read the density at {MOST_DENSITIES} places; for more, `average` a kernel"
            ));
        }
        if place == places.len() {
            places.push(point);
        }
        let (source, first) = owner.unwrap_or((Source::X, 0));
        let log = self.graph.input(source, first + self.layout.log_density(place));
        Ok(self.graph.unary(Unary::Exp, log))
    }

    pub fn items(&self) -> Vec<Id> {
        self.averages.iter().map(|average| average.item).collect()
    }

    pub fn reads_population(&self) -> bool {
        !self.averages.is_empty() || !self.layout.places.is_empty()
    }

    /// Whether an average reads the other players' controls.
    pub fn reads_controls(&self) -> bool {
        let (Layout { dimension, controls, .. }, stride) = (&self.layout, self.layout.stride());
        self.graph.inputs_of(&self.items()).into_iter().any(|(_, source, index)| {
            let is_member = source == Source::Y && index < MOST_DEPTH * stride;
            is_member && (*dimension..dimension + controls).contains(&(index % stride))
        })
    }

    /// Whether its one use of the population is the density at the player's own state.
    pub fn reads_own_density_alone(&self) -> bool {
        let is_own = |(index, &id): (usize, &Id)| self.graph.node(id) == Node::Input(Source::X, index);
        self.averages.is_empty()
            && matches!(&self.layout.places[..], [only] if only.iter().enumerate().all(is_own))
    }
}
