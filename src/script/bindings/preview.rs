//! The option `preview`: a picture and a cheap score of an image translation, after each epoch.

use super::latents::Sides;
use crate::base::{Result, bad_input, files, lock, named};
use crate::data::images::Split;
use crate::device::Device;
use crate::options::read;
use crate::script::run::recorder::Watcher;
use crate::vision::{Domain, Translator, pixels, thumbnail_distance, write_sheet};
use rhai::Dynamic;
use std::path::Path;

/// The validation images of each side, and the longest side of the thumbnails on which they are scored.
const IMAGES: usize = 512;
const THUMBNAIL: usize = 8;
/// The picture's images and time intervals.
const ROWS: usize = 6;
const STEPS: usize = 7;

pub struct Preview {
    sides: Sides,
    images: [Domain; 2],
}

impl Preview {
    pub fn read(given: &Dynamic, dimension: usize) -> Result<Self> {
        let Ok([source, target]) = <[_; 2]>::try_from(read::list(read::anything)(given).unwrap_or_default())
        else {
            return Err(bad_input!(
                "`preview` needs two results of `autoencoder.encode(images)`: [source, target]"
            ));
        };
        let sides = Sides::read([&source, &target], dimension).map_err(|error| error.within("`preview`"))?;
        let [source, target] = sides.0.each_ref().map(|side| side.domain.split(Split::Validation));
        let images = [source?.at_most(IMAGES), target?.at_most(IMAGES)];
        match images.iter().find(|side| side.len() < 2) {
            Some(side) => Err(bad_input!("{} has one validation image; leave `preview` out", side.label)),
            None => Ok(Self { sides, images }),
        }
    }

    /// A rehearsal has none.
    pub fn watcher(self, device: &Device, stage: &Path) -> Option<Watcher> {
        let (networks, bridge) = (self.sides.coder().networks.clone()?, self.sides.bridge());
        let (device, folder, shape) = (device.clone(), stage.join("previews"), self.images[0].shape());
        Some(Box::new(move |epoch, field| {
            let mut translator =
                Translator { device: &device, autoencoder: &mut lock(&networks), field, bridge };
            let [source, target] = self.images.each_ref().map(|side| side.batch(0, IMAGES));
            let (source, target) = (source?.pixels, target?.pixels);
            // Unreadable images have been named in the log, and must not stop the solve.
            if source.len().min(target.len()) < 2 * shape.len() {
                return Ok(Vec::new());
            }
            let shown = &source[..source.len().min(ROWS * shape.len())];
            files::create_folder(&folder)?;
            write_sheet(
                &folder.join(format!("{epoch:06}.png")),
                shown,
                &translator.trajectories(shown, STEPS)?,
                shape,
            )?;
            let [made, real] = [pixels::from_values(&translator.translate(&source, 0.0, 1.0)?), target]
                .map(|set| pixels::to_values(&set));
            Ok(named([("preview_distance", thumbnail_distance([&made, &real], shape, THUMBNAIL)?)]))
        }))
    }
}
