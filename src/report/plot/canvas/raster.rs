//! A canvas as pixels, drawn by tiny-skia.

use super::{Anchor, Canvas, Colour, INK, Pen, Point, Shape, Text, font};
use crate::base::{Result, failed};
use ab_glyph::ScaleFont;
use image::codecs::png::{CompressionType, FilterType, PngEncoder};
use image::{ExtendedColorType, ImageEncoder, RgbImage};
use tiny_skia::{
    Color, ColorU8, FillRule, IntSize, LineCap, LineJoin, Paint, PathBuilder, Pixmap, PixmapPaint, Stroke,
    Transform,
};

pub fn png(pixels: &RgbImage) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    PngEncoder::new_with_quality(&mut bytes, CompressionType::Level(4), FilterType::Up)
        .write_image(pixels, pixels.width(), pixels.height(), ExtendedColorType::Rgb8)
        .map_err(|error| failed!("cannot encode a picture: {error}"))?;
    Ok(bytes)
}

/// `scale` is the pixels to each of the canvas's units.
pub fn rasterise(canvas: &Canvas, scale: f64) -> RgbImage {
    let [width, height] = canvas.size.map(|length| (length.ceil() * scale) as u32);
    let Some(mut pixmap) = Pixmap::new(width, height) else { return RgbImage::new(width, height) };
    pixmap.fill(Color::WHITE);
    for shape in &canvas.shapes {
        // tiny-skia has no empty paths or pictures, so a shape with nothing to show ends early, with `None`.
        match shape {
            Shape::Lines(lines, pen) => draw_lines(&mut pixmap, lines, *pen, scale),
            Shape::Text(text) => draw_text(&mut pixmap, text, scale),
            Shape::Image { corner, size, pixels } => draw_image(&mut pixmap, pixels, [*corner, *size], scale),
        };
    }
    let colours: Vec<Colour> = pixmap.data().as_chunks().0.iter().map(|&[r, g, b, _]| [r, g, b]).collect();
    RgbImage::from_raw(width, height, colours.into_flattened()).expect("the sizes agree")
}

fn draw_lines(pixmap: &mut Pixmap, lines: &[Vec<Point>], pen: Pen, scale: f64) -> Option<()> {
    let mut path = PathBuilder::new();
    for line in lines.iter().filter(|line| !line.is_empty()) {
        path.move_to((line[0][0] * scale) as f32, (line[0][1] * scale) as f32);
        // The first segment has no length, so a single point becomes a dot.
        line.iter().for_each(|[x, y]| path.line_to((x * scale) as f32, (y * scale) as f32));
    }
    let round = Stroke { line_cap: LineCap::Round, line_join: LineJoin::Round, ..Stroke::default() };
    let outline = path.finish()?.stroke(&Stroke { width: (pen.width * scale) as f32, ..round }, 1.0)?;
    let (mut paint, [red, green, blue]) = (Paint::default(), pen.colour);
    paint.set_color_rgba8(red, green, blue, (255.0 * pen.opacity).round() as u8);
    // `stroke_path` would paint a thin translucent line twice where it overlaps itself.
    pixmap.fill_path(&outline, &paint, FillRule::Winding, Transform::identity(), None);
    Some(())
}

fn draw_text(pixmap: &mut Pixmap, text: &Text, scale: f64) -> Option<()> {
    let (font, [x, y]) = (font::sized(text.size * scale), whole_pixels(text.at, scale));
    let place = Transform::from_rotate(if text.is_turned { -90.0 } else { 0.0 }).post_translate(x, y);
    let behind = match text.anchor {
        Anchor::Start => 0.0,
        Anchor::Middle => 0.5,
        Anchor::End => 1.0,
    };
    let mut advance = (-behind * font::width(&text.words, text.size * scale)) as f32;
    for mut glyph in text.words.chars().map(|letter| font.scaled_glyph(letter)) {
        glyph.position.x = advance;
        advance += font.h_advance(glyph.id);
        let Some(outline) = font.outline_glyph(glyph) else { continue };
        let (bounds, width) = (outline.px_bounds(), outline.px_bounds().width() as u32);
        let mut letter = Pixmap::new(width, bounds.height() as u32)?;
        outline.draw(|column, row, share| {
            let ink = ColorU8::from_rgba(INK[0], INK[1], INK[2], (255.0 * share).round() as u8);
            letter.pixels_mut()[(row * width + column) as usize] = ink.premultiply();
        });
        let place = place.pre_translate(bounds.min.x, bounds.min.y);
        pixmap.draw_pixmap(0, 0, letter.as_ref(), &PixmapPaint::default(), place, None);
    }
    Some(())
}

fn draw_image(pixmap: &mut Pixmap, image: &RgbImage, corner_and_size: [Point; 2], scale: f64) -> Option<()> {
    let opaque = image.pixels().flat_map(|pixel| [pixel[0], pixel[1], pixel[2], 255]).collect();
    let source = Pixmap::from_vec(opaque, IntSize::from_wh(image.width(), image.height())?)?;
    let [[left, top], [width, height]] = corner_and_size.map(|lengths| whole_pixels(lengths, scale));
    let stretch = Transform::from_scale(width / image.width() as f32, height / image.height() as f32);
    pixmap.draw_pixmap(
        0,
        0,
        source.as_ref(),
        &PixmapPaint::default(),
        stretch.post_translate(left, top),
        None,
    );
    Some(())
}

/// Text and images stay sharp on whole pixels.
fn whole_pixels(lengths: Point, scale: f64) -> [f32; 2] {
    lengths.map(|length| (length * scale).round() as f32)
}
