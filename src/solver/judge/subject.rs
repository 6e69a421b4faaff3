//! What is judged.

use crate::device::Damping;
use crate::device::random::Key;
use crate::flow::FlowMatching;
use crate::game::Game;
use crate::settings::Settings;
use crate::solver::particles::Particles;

pub struct Subject<'a> {
    pub game: &'a Game,
    pub settings: &'a Settings,
    pub key: Key,
    /// These two are mutable for the sake of their working memory alone.
    pub particles: &'a mut Particles,
    pub matching: &'a mut FlowMatching,
    /// What the update has learned of the costs' stiffness.
    pub damping: Damping,
    pub lone_damping: Damping,
}
