//! Splitting a costate into its two parts in the policy's own chart, which on a torus is periodic.

use super::findings::Findings;
use super::regression::Regression;
use super::sweep::Sweep;
use crate::base::Result;
use crate::base::linalg::column;
use crate::device::{Buffer, Cloud, Product, Program, Role, Shared, SpanMut, Write};
use crate::feedback::{Costate, Notes, Piece, Walk, chart};
use crate::game::Domain;

/// The centres stay until players have moved this many radii from one, since moving them changes the affine part.
const ASTRAY: f64 = 0.3;
const RIDGE: f64 = 1e-3;

pub struct Chart {
    program: Program,
    centred: Buffer,
}

impl Chart {
    pub fn new(walk: &Walk, domain: &Domain) -> Result<Self> {
        let (device, shape) = (&walk.ensemble.device, walk.states.shape());
        let program = device.compile(&chart::centred(domain, shape.width), Role::Map)?;
        Ok(Self { program, centred: device.allocate(shape.slice_len())? })
    }

    fn centre(&mut self, walk: &Walk, node: usize, centre: &[f32]) -> Result<()> {
        let (device, points): (_, Cloud) = (&walk.ensemble.device, walk.states.cloud().slices(node, 1));
        let shared = device.buffer_from(centre)?;
        let shared = Shared { width: centre.len(), values: shared.span() };
        device.map_points(&self.program, points, None, shared, Write::Replace, self.centred.span_mut());
        Ok(())
    }

    /// Adds `factor` times a piece's affine part, at the states of a node.
    fn add(&mut self, walk: &Walk, node: usize, piece: &Piece, factor: f32, mut out: SpanMut) -> Result<()> {
        let (device, shape) = (&walk.ensemble.device, walk.states.shape());
        self.centre(walk, node, &piece.centre)?;
        let product = Product::new(shape.rows, shape.width, shape.width).scaled(factor).accumulating();
        device.transform(product, self.centred.span(), device.buffer_from(&piece.slopes)?.span(), out.lend());
        device.add_to_each_row(
            device.buffer_from(&Vec::from_iter(piece.offset.iter().map(|item| factor * item)))?.span(),
            out,
        );
        Ok(())
    }

    /// Fits a piece to the values at a node, about its centre, and leaves what that misses. Its slopes are the prior.
    pub fn fit(
        &mut self,
        walk: &Walk,
        node: usize,
        regression: &mut Regression,
        piece: &mut Piece,
        values: SpanMut,
    ) -> Result<()> {
        self.centre(walk, node, &piece.centre)?;
        regression.prepare(self.centred.span(), &piece.scale, None, RIDGE)?;
        let fit = regression.fit(values.span(), Some(&piece.matrix()))?;
        regression.add(&fit, -1.0, false, values);
        let rises = fit.slopes.transpose().apply(&column(&regression.mean));
        let offset = fit.offset.iter().zip(rises.col(0).iter()).map(|(offset, &rise)| offset - rise as f32);
        (piece.offset, piece.slopes) = (offset.collect(), fit.slopes.values());
        Ok(())
    }
}

/// A sweep fits lines to the unwrapped states, which neither part of a periodic costate can follow alone. This splits its
/// changes anew.
pub fn split_anew(
    walk: &Walk,
    notes: &mut Notes,
    sweep: &mut Sweep,
    costate: &mut Costate,
    found: &mut Findings,
) -> Result<()> {
    let (domain, means) = (walk.motion.domain(), &found.spread.means);
    let (mut straight, mut round) = (Chart::new(walk, &Domain::Space)?, Chart::new(walk, domain)?);
    let is_astray = |(node, piece): (usize, &Piece)| {
        domain.circles().any(|(i, circle)| {
            f64::from(piece.centre[i] - means.row(node)[i]).abs() > ASTRAY * circle.radius()
        })
    };
    let must_move = !costate.is_curved() || costate.timeline.pieces.iter().enumerate().any(is_astray);
    for (node, (piece, change)) in
        costate.timeline.pieces.iter_mut().zip(found.changes.iter_mut().rev()).enumerate()
    {
        straight.add(walk, node, change, 1.0, sweep.remainders.node_mut(node))?;
        if must_move {
            // The network takes up what the affine part loses.
            round.add(walk, node, piece, 1.0, notes.curves.node_mut(node))?;
            piece.recentre(means.row(node));
            round.add(walk, node, piece, -1.0, notes.curves.node_mut(node))?;
        }
        domain.circles().for_each(|(i, _)| change.centre[i] = piece.centre[i]);
        round.fit(walk, node, &mut sweep.regression, change, sweep.remainders.node_mut(node))?;
    }
    Ok(())
}
