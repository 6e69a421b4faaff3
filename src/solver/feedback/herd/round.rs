//! What one round has seen.

use crate::feedback::{Notes, Walk};
use crate::solver::feedback::findings::Findings;
use crate::solver::feedback::improver::Improver;
use crate::solver::feedback::world::World;

#[derive(Clone, Copy)]
pub struct Round<'a> {
    pub walk: &'a Walk,
    pub notes: &'a Notes,
    pub world: &'a World,
    /// Its costate is affine, so the equations hold far from where they were measured.
    pub is_flat: bool,
}

impl<'a> Round<'a> {
    pub fn of(
        Improver { walk, notes, costate, .. }: &'a Improver,
        world: &'a World,
        found: &Findings,
    ) -> Self {
        Self { walk, notes, world, is_flat: !costate.is_curved() && Improver::is_flat(found) }
    }
}
