//! A run's figures as PNG, SVG and GIF files, and a report that holds them all.

mod axis;
mod canvas;
mod colours;
mod figures;
mod grid;
mod html;
mod options;
mod panel;
mod smoothing;
mod subject;
mod view;

pub use canvas::escape;
pub use options::{Kind, Options, Source};
pub use view::Projection;

use crate::base::{Result, files};
use crate::store::{Contents, Summary};
use figures::{
    Body, Figure, animation, convergence, density, epochs, images, policy, populations, stages, trajectories,
};
use html::Report;
use std::path::{Path, PathBuf};
use subject::Subject;

/// The pixels of a PNG to each of the SVG's.
const PNG_SCALE: f64 = 2.0;
/// The stages that get figures of their own, unless one is asked for.
const MOST_STAGES: usize = 6;

/// Plots the run in `folder` into `out`. Returns the files written, the report last.
pub fn write(folder: &Path, out: &Path, options: &Options) -> Result<Vec<PathBuf>> {
    let run = Summary::read(folder)?;
    let title = folder.canonicalize().unwrap_or_default();
    let report = Report::new(&title.file_name().unwrap_or_default().to_string_lossy(), &run);
    let mut plotter = Plotter { folder, options, report, files: Vec::new() };
    if options.population.is_some() {
        let population = run.solve(options.stage.as_deref())?.population(options.population.as_deref())?;
        plotter.report.part("Population", population);
        plotter.plot(population)?;
    } else if let Some(name) = &options.stage {
        let stage = run.solve(Some(name))?;
        plotter.report.part("Stage", stage);
        plotter.plot(stage)?;
    } else {
        plotter.plot(&run)?;
        plotter.plot_stages(&run)?;
    }

    // Nothing is written until all is drawn, so that a refused option leaves the last plots whole.
    let Plotter { report, mut files, .. } = plotter;
    files.push(("report.html".into(), report.finish(&Contents::open(folder)?.script()?).into_bytes()));
    let save = |(name, bytes): (PathBuf, Vec<u8>)| {
        let path = out.join(name);
        files::create_folder(path.parent().unwrap_or(out))?;
        files::replace_with_bytes(&path, &bytes).map(|()| path)
    };
    files.into_iter().map(save).collect()
}

struct Plotter<'a> {
    folder: &'a Path,
    options: &'a Options,
    report: Report,
    files: Vec<(PathBuf, Vec<u8>)>,
}

impl Plotter<'_> {
    fn plot_stages(&mut self, run: &Summary) -> Result<()> {
        let chosen = figures::spaced(&run.stages, MOST_STAGES);
        if chosen.len() < run.stages.len() {
            let (count, all) = (chosen.len(), run.stages.len());
            let note = format!("{count} of the {all} stages have figures; --stage NAME draws any other");
            tracing::info!("{note}");
            self.report.note(&note);
        }
        for stage in &run.stages {
            self.report.part("Stage", stage);
            if chosen.iter().any(|other| other.name == stage.name) {
                self.plot(stage).map_err(|error| error.within(stage.name.as_deref().unwrap_or_default()))?;
            }
        }
        Ok(())
    }

    /// Draws the figures of the root, of a stage or of a population.
    fn plot(&mut self, run: &Summary) -> Result<()> {
        let (options, stage) = (self.options, run.name.as_deref());
        let folder = run.folder(self.folder);
        let contents = Contents::open(&folder)?;
        let subject = Subject::read(&folder, &contents, options)?;
        if subject.is_none() && run.stages.is_empty() && run.populations.is_empty() && run.status == "running"
        {
            let note = format!("{} has stored no trajectories so far", stage.unwrap_or("the run"));
            tracing::info!("{note}");
            self.report.note(&note);
        }
        for &kind in &options.figures {
            let figure = match (kind, &subject) {
                (Kind::Images, _) => images::draw(&contents)?,
                (Kind::Stages, _) => stages::draw(&folder, run, options)?,
                (Kind::Populations, _) => populations::draw(self.folder, run, options)?,
                (Kind::Convergence, _) => convergence::draw(run),
                (_, None) => None,
                (Kind::Trajectories, Some(subject)) => Some(trajectories::draw(subject, options.paths)),
                (Kind::Density, Some(subject)) => {
                    Some(density::draw(subject, &options.shares(subject.view.horizon)?))
                }
                (Kind::Policy, Some(subject)) => policy::draw(&contents, subject, options)?,
                (Kind::Animation, Some(subject)) => Some(animation::draw(subject)?),
                (Kind::Epochs, Some(subject)) => epochs::draw(run, &contents, subject, options.paths)?,
            };
            figure.map_or(Ok(()), |figure| self.add(&run.place, kind, figure))?;
        }
        for population in &run.populations {
            self.report.part("Population", population);
            self.plot(population)
                .map_err(|error| error.within(population.name.as_deref().unwrap_or_default()))?;
        }
        Ok(())
    }

    fn add(&mut self, place: &Path, kind: Kind, Figure { caption, body }: Figure) -> Result<()> {
        let name = clap::ValueEnum::to_possible_value(&kind).unwrap_or_default();
        let stem = place.join(name.get_name());
        let (extension, media_type, bytes) = match body {
            Body::Gif(bytes) => ("gif", "image/gif", bytes),
            Body::Still(picture) => {
                let png = canvas::png(&canvas::rasterise(&picture, PNG_SCALE))?;
                self.files.push((stem.with_extension("png"), png));
                ("svg", "image/svg+xml", canvas::svg(&picture)?.into_bytes())
            }
        };
        self.report.figure(name.get_name(), &caption, media_type, &bytes);
        self.files.push((stem.with_extension(extension), bytes));
        Ok(())
    }
}
