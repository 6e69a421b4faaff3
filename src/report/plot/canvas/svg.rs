//! A canvas as SVG, whose text can be searched and edited.

use super::{Anchor, Canvas, Colour, INK, Pen, Shape, png};
use crate::base::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use std::fmt::Write;

/// Text that stays text in XML and HTML, in an element or in an attribute.
pub fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for letter in text.chars() {
        match letter {
            '&' | '<' | '>' | '"' | '\'' => escaped += &format!("&#{};", letter as u32),
            // XML cannot hold these in any form.
            '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' | '\u{FFFE}' | '\u{FFFF}' => {
                escaped.push(char::REPLACEMENT_CHARACTER)
            }
            _ => escaped.push(letter),
        }
    }
    escaped
}

fn hex([red, green, blue]: Colour) -> String {
    format!("#{red:02x}{green:02x}{blue:02x}")
}

pub fn svg(canvas: &Canvas) -> Result<String> {
    let ([width, height], ink) = (canvas.size.map(f64::ceil), hex(INK));
    let mut text = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" xmlns:xlink=\"http://www.w3.org/1999/xlink\" \
         width=\"{width}\" height=\"{height}\" viewBox=\"0 0 {width} {height}\" fill=\"{ink}\" \
         font-family=\"DejaVu Sans, Arial, sans-serif\" stroke-linecap=\"round\" stroke-linejoin=\"round\">\n\
         <rect width=\"{width}\" height=\"{height}\" fill=\"white\"/>\n"
    );
    for shape in &canvas.shapes {
        text += &element(shape)?;
        text.push('\n');
    }
    Ok(text + "</svg>\n")
}

fn element(shape: &Shape) -> Result<String> {
    Ok(match shape {
        Shape::Lines(lines, pen) => {
            let mut path = String::new();
            for line in lines {
                for (index, [x, y]) in line.iter().enumerate() {
                    let _ = write!(path, "{}{x:.2} {y:.2}", if index == 0 { 'M' } else { 'L' });
                }
                path += if line.len() == 1 { "h.01" } else { "" };
            }
            let (colour, Pen { width, opacity, .. }) = (hex(pen.colour), pen);
            let stroke = format!(r#"stroke="{colour}" stroke-width="{width}" stroke-opacity="{opacity:.2}""#);
            format!(r#"<path d="{path}" fill="none" {stroke}/>"#)
        }
        Shape::Text(text) => {
            let ([x, y], size, words) = (text.at, text.size, escape(&text.words));
            let anchor = match text.anchor {
                Anchor::Start => "start",
                Anchor::Middle => "middle",
                Anchor::End => "end",
            };
            let turn = text.is_turned.then(|| format!(r#" transform="rotate(-90 {x:.1} {y:.1})""#));
            let style = format!(r#"font-size="{size}" text-anchor="{anchor}"{}"#, turn.unwrap_or_default());
            format!(r#"<text x="{x:.1}" y="{y:.1}" {style}>{words}</text>"#)
        }
        Shape::Image { corner: [x, y], size: [width, height], pixels } => format!(
            "<image x=\"{x:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" height=\"{height:.1}\" preserveAspectRatio=\"none\" \
             xlink:href=\"data:image/png;base64,{}\"/>",
            BASE64_STANDARD.encode(png(pixels)?)
        ),
    })
}
