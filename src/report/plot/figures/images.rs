//! Held-out images: along their trajectories, and above their translations.

use super::Figure;
use crate::base::Result;
use crate::report::plot::canvas::{Anchor, Canvas, Shape, Text, font};
use crate::report::plot::panel::LABEL_SIZE;
use crate::store::{Contents, Pictures};
use image::{Rgb, RgbImage};

const MOST_IMAGES: usize = 10;
const MOST_STRIPS: usize = 6;
const TILE: f64 = 84.0;
const GAP: f64 = 4.0;
const MARGIN: f64 = 12.0;
const WIDEST_LABEL: f64 = 260.0;

pub fn draw(contents: &Contents) -> Result<Option<Figure>> {
    let mut sets = contents.pictures(MOST_IMAGES)?;
    // A named solve's sets are `NAME.source` and so on, and stay together.
    sets.sort_by_key(|(name, pictures)| {
        let solve = name.rsplit_once('.').map(|(solve, _)| solve.to_string());
        (solve, pictures.shape[1], !name.ends_with("source"))
    });
    let widest = sets.iter().map(|(name, _)| font::width(name, LABEL_SIZE)).fold(0.0, f64::max);
    let left = widest.min(WIDEST_LABEL).ceil() + 2.0 * MARGIN;
    let mut canvas = Canvas { size: [0.0, MARGIN], shapes: Vec::new() };
    for (name, pictures) in &sets {
        let [count, times, ..] = pictures.shape;
        if times == 1 {
            add_row(&mut canvas, name, left, (0..count).map(|index| tile(pictures, index)));
            continue;
        }
        canvas.size[1] += 28.0;
        for time in 0..times {
            let at = [left + (TILE + GAP) * time as f64 + TILE / 2.0, canvas.size[1] - 7.0];
            let label = format!("t = {:.2}", time as f64 / (times - 1) as f64);
            canvas.write(Text::new(label, at, LABEL_SIZE, Anchor::Middle));
        }
        for strip in 0..count.min(MOST_STRIPS) {
            let tiles = (0..times).map(|time| tile(pictures, strip * times + time));
            add_row(&mut canvas, if strip == 0 { name } else { "" }, left, tiles);
        }
        canvas.size[1] += MARGIN;
    }
    canvas.size[1] += MARGIN - GAP;
    Ok((!sets.is_empty())
        .then(|| Figure::still("The first held-out images, and what the flow makes of them.", canvas)))
}

/// Adds a row at the bottom of the canvas, which grows to hold it. Its tiles begin at `first`.
fn add_row(canvas: &mut Canvas, label: &str, first: f64, tiles: impl Iterator<Item = RgbImage>) {
    let (top, mut left, mut height) = (canvas.size[1], first, 0.0);
    for pixels in tiles {
        height =
            (TILE * f64::from(pixels.height()) / f64::from(pixels.width())).round().clamp(20.0, 4.0 * TILE);
        canvas.shapes.push(Shape::Image { corner: [left, top], size: [TILE, height], pixels });
        left += TILE + GAP;
    }
    let label = font::fit(label, LABEL_SIZE, WIDEST_LABEL);
    canvas.write(Text::new(label, [first - 8.0, top + height / 2.0 + 4.0], LABEL_SIZE, Anchor::End));
    canvas.size = [canvas.size[0].max(left - GAP + MARGIN), top + height + GAP];
}

/// A small image's pixels are repeated, since a browser would blur them.
fn tile(pictures: &Pictures, index: usize) -> RgbImage {
    let [_, _, height, width, channels] = pictures.shape;
    let zoom = (2 * TILE as usize).div_ceil(width.max(height));
    RgbImage::from_fn((width * zoom) as u32, (height * zoom) as u32, |x, y| {
        let pixel =
            &pictures.bytes[((index * height + y as usize / zoom) * width + x as usize / zoom) * channels..];
        Rgb(if channels >= 3 { [pixel[0], pixel[1], pixel[2]] } else { [pixel[0]; 3] })
    })
}
