//! A pair of axes with what is drawn between them, and rows of such panels on a canvas.

use super::axis::Axis;
use super::canvas::{Anchor, Canvas, Colour, INK, Pen, Point, Shape, Text, font};
use image::{Rgb, RgbImage};

pub const TITLE_SIZE: f64 = 14.0;
pub const LABEL_SIZE: f64 = 13.0;
const TICK_SIZE: f64 = 12.0;
const ABOVE: f64 = 34.0;
const BELOW: f64 = 50.0;
const KEY_ROW: f64 = 20.0;
const KEY_SAMPLE: f64 = 24.0;
const BAR_GAP: f64 = 18.0;
const BAR_WIDTH: f64 = 12.0;
const RULE: Pen = Pen::solid(INK, 1.0);

pub struct Panel {
    pub title: String,
    pub axes: [Axis; 2],
    /// Of the area between the axes.
    pub size: Point,
    /// Fills that area. Without one it has grid lines.
    pub background: Option<RgbImage>,
    pub bar: Option<ColourBar>,
    /// In the axes' own units.
    lines: Vec<(Vec<Vec<Point>>, Pen)>,
    key: Vec<KeyEntry>,
}

pub struct ColourBar {
    pub axis: Axis,
    /// Equal bands, from the axis's low end.
    pub colours: Vec<Colour>,
}

struct KeyEntry {
    label: String,
    pen: Pen,
    is_dot: bool,
}

impl Panel {
    pub fn new(title: impl Into<String>, axes: [Axis; 2], size: Point) -> Self {
        let title = title.into();
        Self { title, axes, size, background: None, bar: None, lines: Vec::new(), key: Vec::new() }
    }

    pub fn lines(&mut self, lines: Vec<Vec<Point>>, pen: Pen) {
        self.lines.push((lines, pen));
    }

    pub fn dots(&mut self, points: impl IntoIterator<Item = Point>, pen: Pen) {
        self.lines(points.into_iter().map(|point| vec![point]).collect(), pen);
    }

    /// Names what was drawn last, in a key below the panel where it hides nothing.
    pub fn label_last(&mut self, label: &str) {
        if let Some((lines, pen)) = self.lines.last() {
            let (pen, is_dot) = (Pen { opacity: 1.0, ..*pen }, lines.iter().all(|line| line.len() == 1));
            self.key.push(KeyEntry { label: label.to_string(), pen, is_dot });
        }
    }

    /// Where each entry of the key begins, and its row.
    fn key_places(&self) -> Vec<(f64, usize)> {
        let (mut left, mut row) = (0.0, 0);
        let place = |entry: &KeyEntry| {
            let width = KEY_SAMPLE + font::width(&entry.label, TICK_SIZE);
            if left > 0.0 && left + width > self.size[0] {
                (left, row) = (0.0, row + 1);
            }
            let begins = left;
            left += width + 12.0;
            (begins, row)
        };
        self.key.iter().map(place).collect()
    }

    fn vertical_ticks(&self, axis: &Axis) -> Vec<(f64, String)> {
        axis.ticks(((self.size[1] / 34.0) as usize).clamp(4, 8))
    }

    fn horizontal_ticks(&self) -> Vec<(f64, String)> {
        let is_roomy = |ticks: &Vec<(f64, String)>| {
            ticks.windows(2).all(|pair| (pair[1].0 - pair[0].0) * self.size[0] > widest(ticks) + 14.0)
        };
        (2..=8).rev().map(|parts| self.axes[0].ticks(parts)).find(is_roomy).unwrap_or_default()
    }

    /// The room that it needs on the left, on the right and below.
    fn margins(&self) -> [f64; 3] {
        let beside = |axis: &Axis| widest(&self.vertical_ticks(axis)).ceil() + 38.0;
        let right = match &self.bar {
            Some(bar) => BAR_GAP + BAR_WIDTH + beside(&bar.axis),
            None => (widest(&self.horizontal_ticks()) / 2.0).ceil().max(10.0) + 6.0,
        };
        let key_rows = self.key_places().last().map_or(0, |place| place.1 + 1);
        [beside(&self.axes[1]), right, BELOW + KEY_ROW * key_rows as f64]
    }

    fn draw(mut self, canvas: &mut Canvas, corner: Point) {
        let size = self.size;
        let place = |[u, v]: Point| [corner[0] + u * size[0], corner[1] + (1.0 - v) * size[1]];
        let ticks = [self.horizontal_ticks(), self.vertical_ticks(&self.axes[1])];
        if let Some(pixels) = self.background.take() {
            canvas.shapes.push(Shape::Image { corner, size, pixels });
        } else {
            let upright = ticks[0].iter().map(|&(u, _)| vec![place([u, 0.0]), place([u, 1.0])]);
            let level = ticks[1].iter().map(|&(v, _)| vec![place([0.0, v]), place([1.0, v])]);
            canvas.shapes.push(Shape::Lines(upright.chain(level).collect(), Pen::solid([230; 3], 1.0)));
        }
        for (lines, pen) in &self.lines {
            let shares = |&[x, y]: &Point| [self.axes[0].share(x), self.axes[1].share(y)];
            let inside = lines.iter().flat_map(|line| clip(&line.iter().map(shares).collect::<Vec<_>>()));
            let placed = inside.map(|line| line.into_iter().map(place).collect());
            canvas.shapes.push(Shape::Lines(placed.collect(), *pen));
        }
        outline(canvas, corner, size);

        let [middle, bottom] = place([0.5, 0.0]);
        let title = font::fit(&self.title, TITLE_SIZE, size[0] + 28.0);
        canvas.write(Text::new(title, [middle, corner[1] - 10.0], TITLE_SIZE, Anchor::Middle));
        for (share, label) in &ticks[0] {
            let x = place([*share, 0.0])[0];
            canvas.line(&[[x, bottom], [x, bottom + 4.0]], RULE);
            canvas.write(Text::new(label, [x, bottom + 18.0], TICK_SIZE, Anchor::Middle));
        }
        let label = font::fit(&self.axes[0].label, LABEL_SIZE, size[0] + 28.0);
        canvas.write(Text::new(label, [middle, bottom + 37.0], LABEL_SIZE, Anchor::Middle));
        self.vertical_axis(canvas, &self.axes[1], corner, -1.0);
        if let Some(bar) = &self.bar {
            let (corner, size) = ([corner[0] + size[0] + BAR_GAP, corner[1]], [BAR_WIDTH, size[1]]);
            let (rows, bands) = (2 * size[1] as usize, bar.colours.len());
            let band = |_, row: u32| Rgb(bar.colours[bands - 1 - row as usize * bands / rows]);
            let pixels = RgbImage::from_fn(2, rows as u32, band);
            canvas.shapes.push(Shape::Image { corner, size, pixels });
            outline(canvas, corner, size);
            self.vertical_axis(canvas, &bar.axis, [corner[0] + BAR_WIDTH, corner[1]], 1.0);
        }
        for (entry, (left, row)) in self.key.iter().zip(self.key_places()) {
            let [x, y] = [corner[0] + left, bottom + BELOW + 4.0 + KEY_ROW * row as f64];
            match entry.is_dot {
                true => canvas.line(&[[x + 14.0, y]], Pen { width: 7.0, ..entry.pen }),
                false => canvas.line(&[[x + 1.0, y], [x + 18.0, y]], Pen { width: 2.5, ..entry.pen }),
            }
            canvas.write(Text::new(&entry.label, [x + KEY_SAMPLE, y + 4.0], TICK_SIZE, Anchor::Start));
        }
    }

    /// `side` is −1 for ticks and label on the left of the line down from `top`, and 1 for the right.
    fn vertical_axis(&self, canvas: &mut Canvas, axis: &Axis, [x, top]: Point, side: f64) {
        let (ticks, anchor) =
            (self.vertical_ticks(axis), if side < 0.0 { Anchor::End } else { Anchor::Start });
        for (share, label) in &ticks {
            let y = top + (1.0 - share) * self.size[1];
            canvas.line(&[[x, y], [x + 4.0 * side, y]], RULE);
            canvas.write(Text::new(label, [x + 7.0 * side, y + 4.0], TICK_SIZE, anchor));
        }
        let at = [x + side * (widest(&ticks) + 20.0) + 4.0, top + self.size[1] / 2.0];
        let label = font::fit(&axis.label, LABEL_SIZE, self.size[1] + 60.0);
        canvas.write(Text { is_turned: true, ..Text::new(label, at, LABEL_SIZE, Anchor::Middle) });
    }
}

fn widest(ticks: &[(f64, String)]) -> f64 {
    ticks.iter().map(|(_, label)| font::width(label, TICK_SIZE)).fold(0.0, f64::max)
}

fn outline(canvas: &mut Canvas, [left, top]: Point, size: Point) {
    let (right, bottom) = (left + size[0], top + size[1]);
    canvas.line(&[[left, top], [right, top], [right, bottom], [left, bottom], [left, top]], RULE);
}

/// The parts of a line that lie in the unit square. A point that is not finite leaves a gap.
fn clip(line: &[Point]) -> Vec<Vec<Point>> {
    let mut parts: Vec<Vec<Point>> = Vec::new();
    let mut is_joined = false;
    for index in usize::from(line.len() > 1)..line.len() {
        let (from, to) = (line[index.saturating_sub(1)], line[index]);
        let (mut enters, mut leaves) = (0.0f64, 1.0f64);
        for (start, end) in from.into_iter().zip(to) {
            if !(start + end).is_finite() || start.max(end) < 0.0 || start.min(end) > 1.0 {
                leaves = -1.0;
            } else if start != end {
                let [a, b] = [0.0, 1.0].map(|edge| (edge - start) / (end - start));
                (enters, leaves) = (enters.max(a.min(b)), leaves.min(a.max(b)));
            }
        }
        let at =
            |share: f64| [0, 1].map(|axis| (from[axis] + share * (to[axis] - from[axis])).clamp(0.0, 1.0));
        match parts.last_mut() {
            _ if enters > leaves => {}
            Some(part) if is_joined => part.push(at(leaves)),
            _ if from == to => parts.push(vec![to]),
            _ => parts.push(vec![at(enters), at(leaves)]),
        }
        is_joined = enters <= leaves && leaves == 1.0;
    }
    parts
}

/// Sets panels of one size in rows of `columns`.
pub fn arrange(panels: Vec<Panel>, columns: usize) -> Canvas {
    let size = panels.first().map_or([0.0; 2], |panel| panel.size);
    let mut sides = vec![[0.0f64; 2]; columns.min(panels.len())];
    let mut below = vec![0.0f64; panels.len().div_ceil(columns)];
    for (index, panel) in panels.iter().enumerate() {
        let ([left, right, bottom], side) = (panel.margins(), &mut sides[index % columns]);
        *side = [side[0].max(left), side[1].max(right)];
        below[index / columns] = below[index / columns].max(bottom);
    }
    let width = |columns: &[[f64; 2]]| columns.iter().map(|side| side[0] + size[0] + side[1]).sum::<f64>();
    let height = |rows: &[f64]| rows.iter().map(|bottom| ABOVE + size[1] + bottom).sum::<f64>();
    let mut canvas = Canvas { size: [width(&sides), height(&below)], shapes: Vec::new() };
    for (index, panel) in panels.into_iter().enumerate() {
        let (row, column) = (index / columns, index % columns);
        panel.draw(&mut canvas, [width(&sides[..column]) + sides[column][0], height(&below[..row]) + ABOVE]);
    }
    canvas
}

/// The columns, up to `most`, that leave the fewest gaps in the last row.
pub fn columns(panels: usize, most: usize) -> usize {
    panels.div_ceil(panels.div_ceil(most).max(1)).max(1)
}
