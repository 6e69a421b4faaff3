//! One PNG or JPEG file, told by its content and turned upright.

use super::format::MOST_PIXELS;
use image::metadata::Orientation;
use image::{DynamicImage, ImageDecoder, ImageFormat, ImageReader};
use std::error::Error;
use std::fs;
use std::io::{Cursor, Read};
use std::path::Path;

pub fn file(path: &Path) -> Result<DynamicImage, Box<dyn Error>> {
    let file = fs::File::open(path)?;
    stream(file.metadata()?.len(), file)
}

pub fn stream(length: u64, reader: impl Read) -> Result<DynamicImage, Box<dyn Error>> {
    // No image within the limit on pixels is longer, even at 16 bits with alpha.
    if length > 9 * MOST_PIXELS {
        return Err(format!("the file is too long for an image of at most {MOST_PIXELS} pixels").into());
    }
    let mut bytes = Vec::with_capacity(length as usize);
    reader.take(length + 1).read_to_end(&mut bytes)?;
    let format = image::guess_format(&bytes).ok().filter(ImageFormat::reading_enabled);
    let format = format.ok_or("it is not a PNG or JPEG image")?;
    // The decoder would fill the rest of a truncated JPEG with grey.
    if format == ImageFormat::Jpeg && !jpeg_is_whole(&bytes) {
        return Err("the file is truncated".into());
    }
    let mut decoder = ImageReader::with_format(Cursor::new(bytes), format).into_decoder()?;
    let (width, height) = decoder.dimensions();
    if !(1..=MOST_PIXELS).contains(&(u64::from(width) * u64::from(height))) {
        return Err(format!("it is {width} x {height}, and the limit is {MOST_PIXELS} pixels").into());
    }
    let orientation = decoder.orientation().unwrap_or(Orientation::NoTransforms);
    let mut image = DynamicImage::from_decoder(decoder)?;
    image.apply_orientation(orientation);
    Ok(image)
}

/// Whether the end marker follows the headers, which may hold a thumbnail with an end marker of its own.
fn jpeg_is_whole(bytes: &[u8]) -> bool {
    const START_OF_SCAN: u8 = 0xda;
    let mut rest = &bytes[2..];
    loop {
        rest = match *rest {
            [0xff, START_OF_SCAN, ..] => return rest.windows(2).rev().any(|pair| pair == [0xff, 0xd9]),
            [0xff, 0xc0..=0xfe, high, low, ..] => {
                rest.get(2 + usize::from(u16::from_be_bytes([high, low]))..).unwrap_or_default()
            }
            [_, ..] => &rest[1..],
            [] => return false,
        };
    }
}
