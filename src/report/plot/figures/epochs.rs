//! How the trajectories change from the first saved epoch to the last, beside those of the learned field.

use super::{Figure, spaced, trajectories};
use crate::base::Result;
use crate::report::plot::panel::arrange;
use crate::report::plot::subject::Subject;
use crate::store::{Contents, Summary};

pub fn draw(run: &Summary, contents: &Contents, subject: &Subject, most: usize) -> Result<Option<Figure>> {
    let mut sets = Vec::new();
    for &number in spaced(&run.saved_epochs, 2) {
        match contents.epoch(number, most) {
            Ok(array) => sets.push((format!("particles, epoch {number}"), array)),
            // People copy a run without its bulky epochs, and the other figures do not need them.
            Err(error) => tracing::warn!("{error}; epoch {number} is left out of the figure"),
        }
    }
    if sets.is_empty() {
        return Ok(None);
    }
    let rollout = contents.trajectories("rollout", most)?;
    sets.extend(rollout.map(|array| ("learned velocity field".to_string(), array)));
    sets.retain(|(_, array)| array.shape[2] == subject.dimension());
    let paths: Vec<_> = sets.iter().map(|(_, array)| subject.view.paths(array)).collect();
    let window = subject.view.window(&paths.iter().collect::<Vec<_>>());
    let panels = sets.iter().zip(&paths).map(|((title, _), paths)| {
        let mut panel = window.panel(title, 270.0);
        trajectories::add(&mut panel, &subject.view, paths, most);
        panel
    });
    let caption = "The optimised particles early and late in the solve, and, once it has ended, fresh starts moved by the \
                   learned field. At an equilibrium the last two agree.";
    Ok(Some(Figure::still(caption, arrange(panels.collect(), 3))))
}
