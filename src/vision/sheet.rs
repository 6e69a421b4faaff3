//! The picture of images along their trajectories.

use crate::base::Result;
use crate::data::images;
use crate::device::ImageShape;
use std::path::Path;

/// The white between two images, in pixels.
const GAP: usize = 2;

/// Writes a PNG with a row for each image: its source, and then the frames of its trajectory.
pub fn write_sheet(path: &Path, sources: &[u8], frames: &[u8], image: ImageShape) -> Result<()> {
    let (rows, times) = (sources.len() / image.len(), frames.len() / sources.len());
    let (down, across) = (image.height + GAP, image.width + GAP);
    let (height, width) = (rows * down - GAP, (1 + times) * across - GAP);
    let mut sheet = vec![u8::MAX; height * width * image.channels];
    let strips = sources.chunks(image.len()).zip(frames.chunks(times * image.len()));
    for (row, (source, frames)) in strips.enumerate() {
        for (column, pixels) in [source].into_iter().chain(frames.chunks(image.len())).enumerate() {
            for (y, line) in (row * down..).zip(pixels.chunks(image.width * image.channels)) {
                sheet[(y * width + column * across) * image.channels..][..line.len()].copy_from_slice(line);
            }
        }
    }
    images::write_png(path, &sheet, [height, width, image.channels])
}
