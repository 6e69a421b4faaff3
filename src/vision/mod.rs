//! Translating images: the autoencoder and its latents, the way back to pictures, and Inception for FID.
//!
//! Images and latents are [height, width, channels], and an image's values run from −1 to 1.

mod assessment;
mod autoencoder;
mod course;
mod domain;
mod frechet;
mod frozen;
mod import;
mod inception;
mod latents;
pub mod pixels;
mod sheet;
mod shelf;
#[cfg(test)]
mod tests;
mod translator;

pub use assessment::{Assessment, Trial, thumbnail_distance};
pub use autoencoder::{Autoencoder, AutoencoderTrainer, Checkpoint, Design, Losses};
pub use course::{Course, Material, Regimen};
pub use domain::{Domain, Skips};
pub use frechet::{FeatureStatistics, frechet_distance};
pub use inception::Inception;
pub use latents::{Encoded, encode};
pub use sheet::write_sheet;
pub use shelf::Shelf;
pub use translator::{AUTOENCODER_FILE, Bridge, Translator};
