//! What a simulation leaves for the policy to be improved from.

use super::players::{Players, Rate};
use crate::base::Result;
use crate::device::{Device, Span, SpanMut, Stack};
use crate::ensemble::Paths;
use crate::game::Motion;

/// All are [nodes, players, dimension] unless said.
pub struct Notes {
    device: Device,
    pub costates: Paths,
    /// The network's part of them.
    pub curves: Paths,
    pub drifts: Paths,
    pub slopes: Paths,
    /// The noise of the interval that starts at the node, and the part of the next costate that is odd in it.
    pub kicks: Paths,
    pub swings: Paths,
    /// Between walls: 0 where that interval touched one, and else 1.
    pub freedom: Option<Paths>,
    /// [nodes, players, 1]: the rates of effort and of a planner's toll; and what the interval's noise adds to the value, to
    /// first order.
    pub efforts: Paths,
    pub tolls: Paths,
    pub luck: Paths,
    /// The players' rows and shared inputs.
    rows: Paths,
    shared: Paths,
}

impl Notes {
    /// For these players on paths of this shape.
    pub(super) fn new(device: &Device, motion: &Motion, players: &Players, shape: Stack) -> Result<Self> {
        let paths = |width| Paths::new(device, Stack { width, ..shape });
        Ok(Self {
            device: device.clone(),
            costates: paths(shape.width)?,
            curves: paths(shape.width)?,
            drifts: paths(shape.width)?,
            slopes: paths(shape.width)?,
            kicks: paths(shape.width)?,
            swings: paths(shape.width)?,
            freedom: motion.domain().has_walls().then(|| paths(shape.width)).transpose()?,
            efforts: paths(1)?,
            tolls: paths(1)?,
            luck: paths(1)?,
            rows: paths(motion.hamiltonian.width)?,
            shared: Paths::new(device, Stack { rows: 1, width: players.sums.shared.len(), ..shape })?,
        })
    }

    /// Of players who have decided at a node.
    pub(super) fn take(&mut self, node: usize, players: &Players, [costates, drifts]: [Span; 2]) {
        self.device.copy(costates, self.costates.node_mut(node));
        self.device.copy(drifts, self.drifts.node_mut(node));
        self.device.copy(players.rows.span(), self.rows.node_mut(node));
        self.device.copy(players.sums.shared.span(), self.shared.node_mut(node));
        players.rate(Rate::Slopes, self.slopes.node_mut(node));
        players.rate(Rate::Effort, self.efforts.node_mut(node));
        players.toll(self.tolls.node_mut(node));
    }

    /// A costate from the end of the interval that starts at `node`, as its start feels it: a wall that was touched passes none.
    pub fn pass_back(&self, node: usize, costates: Span, out: SpanMut) {
        match &self.freedom {
            Some(freedom) => self.device.multiply(costates, freedom.node(node), 0.0, out),
            None => self.device.copy(costates, out),
        }
    }

    /// Puts the players back as they were at a node.
    pub fn revisit(&self, players: &mut Players, node: usize) {
        self.device.copy(self.rows.node(node), players.rows.span_mut());
        self.device.copy(self.shared.node(node), players.sums.shared.span_mut());
    }
}
