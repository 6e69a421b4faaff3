//! The controls that the rollout's players choose: by where they are, and through time.

use super::Figure;
use crate::base::{Array, Result};
use crate::report::plot::axis::{Axis, extremes_without_strays};
use crate::report::plot::canvas::{INK, Pen, Point};
use crate::report::plot::colours::{BLUE, viridis};
use crate::report::plot::panel::{ColourBar, Panel, arrange};
use crate::report::plot::subject::{MOST_TRAJECTORIES, Subject};
use crate::report::plot::{Options, Source};
use crate::store::Contents;

const SIDE: f64 = 225.0;
/// The players in a snapshot, and the items of the control that get a panel through time.
const PLAYERS: usize = 1500;
const MOST_ITEMS: usize = 3;
/// A snapshot has one arrow in each of this many cells across.
const CELLS: f64 = 14.0;
const SHADES: usize = 24;

struct Controls<'a> {
    subject: &'a Subject,
    values: Array,
}

impl Controls<'_> {
    fn of(&self, row: usize, node: usize) -> &[f32] {
        let width = self.values.shape[2];
        &self.values.row(row)[node * width..][..width]
    }

    /// Some players' places and controls at a node.
    fn at(&self, node: usize) -> impl Iterator<Item = (Point, &[f32])> {
        self.subject
            .paths
            .0
            .iter()
            .take(PLAYERS.min(self.values.rows()))
            .enumerate()
            .map(move |(row, path)| (path[node], self.of(row, node)))
    }

    fn axis(&self, item: usize) -> Axis {
        let all =
            self.values.values[item..].iter().step_by(self.values.shape[2]).map(|&value| f64::from(value));
        Axis::around(format!("u[{item}]"), extremes_without_strays(all).unwrap_or_default())
    }

    fn panel(&self, title: impl Into<String>, axes: [Axis; 2]) -> Panel {
        Panel::new(title, axes, self.subject.window.size(SIDE))
    }

    fn through_time(&self, item: usize, most: usize) -> Panel {
        let (horizon, steps) = (self.subject.view.horizon, self.values.shape[1] - 1);
        let mut panel = self.panel(
            format!("u[{item}] along the paths"),
            [Axis::linear("time t", [0.0, horizon]), self.axis(item)],
        );
        for row in 0..most.min(self.values.rows()) {
            let point = |node: usize| [horizon * node as f64 / steps as f64, self.of(row, node)[item].into()];
            panel.lines(
                vec![(0..=steps).map(point).collect()],
                Pen { colour: BLUE, width: 0.9, opacity: 0.3 },
            );
        }
        panel
    }

    fn against_place(&self, node: usize, title: String) -> Panel {
        let mut panel = self.panel(title, [self.subject.window.axes[1].clone(), self.axis(0)]);
        panel
            .dots(self.at(node).map(|(place, control)| [place[1], control[0].into()]), Pen::solid(BLUE, 2.5));
        panel
    }

    fn coloured(&self, node: usize, title: String) -> Panel {
        let (mut panel, axis) = (self.subject.window.panel(title, SIDE), self.axis(0));
        let colours = Vec::from_iter((0..SHADES).map(|shade| viridis(shade as f64 / (SHADES - 1) as f64)));
        let shade =
            |control: &[f32]| ((axis.share(control[0].into()) * SHADES as f64) as usize).min(SHADES - 1);
        for (index, &colour) in colours.iter().enumerate() {
            panel.dots(
                self.at(node).filter(|(_, control)| shade(control) == index).map(|(place, _)| place),
                Pen::solid(colour, 3.5),
            );
        }
        panel.bar = Some(ColourBar { axis, colours });
        panel
    }

    /// `longest` is the length of a control that spans a cell and a half.
    fn arrows(&self, node: usize, title: String, longest: f64) -> Panel {
        let (window, mut taken) = (&self.subject.window, std::collections::HashSet::new());
        let mut panel = window.panel(title, SIDE);
        panel.dots(self.at(node).map(|(place, _)| place), Pen { colour: BLUE, width: 2.0, opacity: 0.25 });
        let firsts = self.at(node).filter(|(place, _)| {
            taken.insert(window.shares(*place).map(|share| (share * CELLS).floor() as i64))
        });
        let arrow = |(place, control): (Point, &[f32])| {
            // Heads are drawn in the page's own proportions.
            let (way, size) = (self.subject.view.turn(control), window.size(1000.0));
            let [a, b] = [0, 1]
                .map(|axis| way[axis] / window.axes[axis].length() * size[axis] * 1.5 / CELLS / longest);
            let end = |along: f64, across: f64| {
                let (start, shift) = (window.shares(place), [along * a - across * b, along * b + across * a]);
                window.point([0, 1].map(|axis| start[axis] + shift[axis] / size[axis]))
            };
            [vec![place, end(1.0, 0.0)], vec![end(0.7, 0.15), end(1.0, 0.0), end(0.7, -0.15)]]
        };
        panel.lines(firsts.flat_map(arrow).collect(), Pen::solid(INK, 1.0));
        panel
    }
}

/// There is none of particles, or of a run that has not ended or is of an older format.
pub fn draw(contents: &Contents, subject: &Subject, options: &Options) -> Result<Option<Figure>> {
    let values =
        contents.trajectories("controls", MOST_TRAJECTORIES)?.filter(|_| subject.source == Source::Rollout);
    let Some(values) = values.filter(|values| values.shape[1] == subject.paths.0[0].len()) else {
        return Ok(None);
    };
    let (view, [steps, items]) = (&subject.view, [values.shape[1] - 1, values.shape[2]]);
    let (controls, has_arrows) =
        (Controls { subject, values }, !view.is_against_time() && items == subject.dimension());
    let nodes = Vec::from_iter(
        options.shares(view.horizon)?.into_iter().map(|share| (share * steps as f64).round() as usize),
    );
    let length = |control: &[f32]| {
        view.turn(control)
            .iter()
            .zip(&subject.window.axes)
            .map(|(way, axis)| (way / axis.length()).powi(2))
            .sum::<f64>()
            .sqrt()
    };
    let lengths = nodes
        .iter()
        .filter(|_| has_arrows)
        .flat_map(|&node| controls.at(node).map(|(_, control)| length(control)));
    let longest = extremes_without_strays(lengths).map_or(1.0, |[_, longest]| longest.max(1e-30));
    let snapshot = |&node: &usize| match (view.time(node as f64 / steps as f64), has_arrows) {
        (title, _) if view.is_against_time() => controls.against_place(node, title),
        (title, true) => controls.arrows(node, title, longest),
        (title, false) => controls.coloured(node, title),
    };
    let through_time = (0..items.min(MOST_ITEMS)).map(|item| controls.through_time(item, options.paths));
    let shown = if has_arrows { "Arrows on one scale show the controls" } else { "The control u[0]" };
    let caption = format!(
        "{shown} of the rollout's players at the nearest stored times, and below them the control along some paths."
    );
    Ok(Some(Figure::still(caption, arrange(nodes.iter().map(snapshot).chain(through_time).collect(), 3))))
}
