//! The population's density in motion, as a GIF.

use super::density::{self, Densities};
use super::{Body, Figure};
use crate::base::{Result, failed};
use crate::report::plot::canvas::{Colour, Pen, rasterise};
use crate::report::plot::colours::{SHADES, viridis};
use crate::report::plot::grid::Grid;
use crate::report::plot::panel::{Panel, arrange};
use crate::report::plot::subject::{Levels, Subject};
use std::collections::HashMap;

const INTERVALS: usize = 40;
const SIDE: f64 = 380.0;
const WORK_A_FRAME: f64 = 2e6;
/// In hundredths of a second. The first and the last frame linger.
const DELAY: u16 = 8;
const PAUSE: u16 = 80;

pub fn draw(subject: &Subject) -> Result<Figure> {
    let Subject { window, view, .. } = subject;
    let time = |frame: usize| frame as f64 / INTERVALS as f64;
    let densities = Densities::of(subject);
    let grids: Vec<Grid> = (0..=INTERVALS).map(|frame| densities.at(time(frame))).collect();
    let mut surveys = Vec::new();
    if let Some(potential) = subject.potentials.running.as_ref().filter(|_| !view.is_against_time()) {
        let frames = 0..=if subject.varies(potential) { INTERVALS } else { 0 };
        surveys.extend(frames.map(|frame| subject.survey(potential, time(frame), WORK_A_FRAME)));
    }
    let levels = Levels::of(&surveys, 6);
    let frames = grids.iter().enumerate().map(|(frame, grid)| {
        let mut panel = window.panel("", SIDE);
        if view.is_against_time() {
            panel = density::curve_panel(window, grids.iter(), SIDE);
            density::curve(&mut panel, grid, viridis(0.3));
        } else {
            density::shade(&mut panel, grid);
            panel.bar = Some(density::bar());
        }
        if let Some(levels) = &levels {
            let pen = Pen { colour: [255; 3], width: 1.0, opacity: 0.7 };
            levels.draw(&mut panel, window, &surveys[frame % surveys.len()], pen);
        }
        panel.title = format!("t = {:.3}", time(frame) * view.horizon);
        panel
    });
    let contours = if levels.is_some() { ", with the running potential's contours" } else { "" };
    Ok(Figure {
        caption: format!(
            "The density of {} from t = 0 to {}{contours}.",
            subject.source.in_words(),
            view.horizon
        ),
        body: Body::Gif(encode(frames).map_err(|error| failed!("cannot encode the animation: {error}"))?),
    })
}

/// All frames share one palette, so that nothing flickers.
fn encode(frames: impl Iterator<Item = Panel>) -> Result<Vec<u8>, gif::EncodingError> {
    let greys = (0..256 - SHADES).map(|level| [(level * 255 / (255 - SHADES)) as u8; 3]);
    let palette: Vec<Colour> = density::bar().colours.into_iter().chain(greys).collect();
    let nearest = |colour: Colour| {
        let distance = |index: &u8| -> u32 {
            palette[*index as usize].iter().zip(colour).map(|(a, b)| u32::from(a.abs_diff(b)).pow(2)).sum()
        };
        (0..=255).min_by_key(distance).unwrap_or(0)
    };
    let (mut known, mut last) = (HashMap::new(), (palette[0], 0));
    let mut pictures = frames.map(|panel| rasterise(&arrange(vec![panel], 1), 1.0)).enumerate().peekable();
    let (width, height) =
        pictures.peek().map_or((1, 1), |(_, first)| (first.width() as u16, first.height() as u16));
    let mut encoder = gif::Encoder::new(Vec::new(), width, height, palette.as_flattened())?;
    encoder.set_repeat(gif::Repeat::Infinite)?;
    for (number, picture) in pictures {
        let index = |&colour: &Colour| {
            if colour != last.0 {
                last = (colour, *known.entry(colour).or_insert_with(|| nearest(colour)));
            }
            last.1
        };
        let buffer = picture.as_raw().as_chunks::<3>().0.iter().map(index).collect();
        let delay = if number % INTERVALS == 0 { PAUSE } else { DELAY };
        encoder.write_frame(&gif::Frame { width, height, delay, buffer, ..Default::default() })?;
    }
    encoder.into_inner()
}
