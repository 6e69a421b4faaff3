//! Bringing an image to the size and channels that a network takes.

use crate::base::{Result, bad_input};
use image::imageops::FilterType;
use image::{DynamicImage, GrayImage, RgbImage};

/// Larger images are left out, since every thread may be decoding one.
pub const MOST_PIXELS: u64 = 64_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Format {
    pub height: usize,
    pub width: usize,
    /// 1 or 3.
    pub channels: usize,
    /// The side of a central square to cut out first. Without it the largest central part of the right
    /// proportions is used, which for CelebA is the usual 178.
    pub crop: Option<usize>,
}

impl Format {
    /// The bytes of one image.
    pub fn len(self) -> usize {
        self.height * self.width * self.channels
    }

    pub(super) fn validate(self) -> Result<()> {
        let Self { height, width, channels, crop } = self;
        if ![1, 3].contains(&channels) {
            Err(bad_input!("images have 1 or 3 channels, not {channels}"))
        } else if height == 0 || width == 0 || height.max(width) > i32::MAX as usize {
            Err(bad_input!("images cannot have a size of {width} x {height}"))
        } else if crop == Some(0) {
            Err(bad_input!("an image's crop must be at least 1 pixel"))
        } else {
            Ok(())
        }
    }

    /// Cuts out the centre and resizes it with the antialiased cubic filter that Pillow calls bicubic.
    pub(super) fn apply(self, image: &DynamicImage) -> Result<Vec<u8>, String> {
        let (full_width, full_height) = (image.width() as usize, image.height() as usize);
        let (most_width, most_height) = match self.crop {
            Some(side) if side > full_width.min(full_height) => {
                return Err(format!("it is {full_width} x {full_height}, smaller than the crop of {side}"));
            }
            Some(side) => (side, side),
            None => (full_width, full_height),
        };
        let width = (most_height * self.width / self.height).clamp(1, most_width);
        let height = (most_width * self.height / self.width).clamp(1, most_height);
        let (left, top) = ((full_width - width) / 2, (full_height - height) / 2);
        let mut centre = self.recolour(image.crop_imm(left as u32, top as u32, width as u32, height as u32));
        if (width, height) != (self.width, self.height) {
            centre = centre.resize_exact(self.width as u32, self.height as u32, FilterType::CatmullRom);
        }
        Ok(centre.into_bytes())
    }

    /// The stored values of an image with `[height, width, channels]` bytes, in this format.
    pub(super) fn apply_raw(
        self,
        pixels: &[u8],
        [height, width, channels]: [usize; 3],
    ) -> Result<Vec<u8>, String> {
        let (width, height, pixels) = (width as u32, height as u32, pixels.to_vec());
        let image = match channels {
            1 => GrayImage::from_raw(width, height, pixels).map(DynamicImage::from),
            _ => RgbImage::from_raw(width, height, pixels).map(DynamicImage::from),
        };
        self.apply(&image.ok_or("some of its pixels are missing")?)
    }

    fn recolour(self, image: DynamicImage) -> DynamicImage {
        let (width, height) = (image.width(), image.height());
        let rgb = if image.has_alpha() {
            // What lies under transparent pixels is arbitrary, so show them on white as a viewer would.
            let rgba = image.into_rgba8();
            RgbImage::from_fn(width, height, |x, y| {
                let [red, green, blue, alpha] = rgba[(x, y)].0.map(u32::from);
                [red, green, blue]
                    .map(|value| ((value * alpha + 255 * (255 - alpha) + 127) / 255) as u8)
                    .into()
            })
        } else {
            image.into_rgb8()
        };
        if self.channels == 3 {
            return rgb.into();
        }
        // The luma of ITU-R 601, as in Pillow and torchvision.
        let grey = GrayImage::from_fn(width, height, |x, y| {
            let [red, green, blue] = rgb[(x, y)].0.map(u32::from);
            [((299 * red + 587 * green + 114 * blue + 500) / 1000) as u8].into()
        });
        grey.into()
    }
}

/// Refuses a shape `[height, width, channels]` that the images of an array cannot have.
pub fn check_stored_shape([height, width, channels]: [usize; 3]) -> Result<()> {
    let pixels = (height as u64).saturating_mul(width as u64);
    if (1..=MOST_PIXELS).contains(&pixels) && [1, 3].contains(&channels) {
        return Ok(());
    }
    Err(bad_input!(
        "each image has the shape {:?}; store them as [images, height, width, channels], with 1 or 3 channels \
         and at most {MOST_PIXELS} pixels",
        [height, width, channels]
    ))
}
