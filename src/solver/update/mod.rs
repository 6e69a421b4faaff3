//! The rules that move particles.

mod adam;
mod fictitious;
mod gradient;
mod jump;
mod proximal;
mod response;
mod rule;

pub use jump::Jump;
pub use rule::{Moved, Update};

use crate::base::Result;
use crate::ensemble::Ensemble;
use crate::game::Guess;
use crate::settings::{Settings, UpdateRule};

pub fn rule(ensemble: &Ensemble, settings: &Settings, guess: Option<&Guess>) -> Result<Box<dyn Update>> {
    let device = &ensemble.device;
    Ok(match settings.update {
        UpdateRule::Proximal => Box::new(proximal::Proximal::new(ensemble, settings)?),
        UpdateRule::Gradient => Box::new(gradient::Gradient::new(device, settings)?),
        UpdateRule::Adam | UpdateRule::DenseAdam => {
            Box::new(adam::AdamOnParticles::new(device, settings, guess)?)
        }
        UpdateRule::Fictitious => Box::new(fictitious::Fictitious::new(device, settings)?),
        UpdateRule::BestResponse => Box::new(response::Response::new(device, settings, guess)?),
    })
}
