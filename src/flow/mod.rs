//! The velocity field: its frame, its training by flow matching, and the flow that it drives.

mod field;
mod focus;
mod frame;
mod fringe;
mod integrator;
mod matching;
mod pacing;
mod settings;
#[cfg(test)]
mod tests;

pub use field::VelocityField;
pub use focus::aim;
pub use frame::Frame;
pub use fringe::Fringe;
pub use integrator::{Flow, Integrator};
pub use matching::{FlowMatching, grid};
pub use settings::{FlowSettings, UsualFlow, usual_network};
