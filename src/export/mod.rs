//! A run's results as one file for another program.

mod matlab;
mod netcdf;
mod paraview;
mod table;
mod trajectories;

use crate::base::{Result, bad_input, files};
use crate::data::input;
use crate::report::plot::Source;
use crate::store::{Branch, Summary};
use std::path::Path;
use trajectories::Trajectories;

pub struct Options {
    pub stage: Option<String>,
    pub population: Option<String>,
    pub source: Option<Source>,
    pub coordinates: Vec<usize>,
}

pub fn write(folder: &Path, output: &Path, options: &Options) -> Result<()> {
    let ending = input::ending(output);
    check_output(output, &ending, options)
        .map_err(|error| error.within(format!("--output {}", output.display())))?;
    let (run, stage, population) =
        (Summary::read(folder)?, options.stage.as_deref(), options.population.as_deref());
    let chosen = || match population {
        None => run.solve(stage),
        Some(_) => run.solve(stage)?.population(population),
    };
    let whole =
        || Branch::open(&if stage.or(population).is_some() { chosen()? } else { &run }.folder(folder));
    let paths = || Trajectories::of(folder, chosen()?, options.source);
    match ending.as_str() {
        "nc" => netcdf::write(&whole()?, output),
        "mat" => matlab::write(&whole()?, output),
        "csv" => table::write(&paths()?, output),
        _ => paraview::write(&paths()?, &options.coordinates, output),
    }
}

fn check_output(output: &Path, ending: &str, options: &Options) -> Result<()> {
    if !["nc", "csv", "mat", "pvd"].contains(&ending) {
        return Err(bad_input!(
            "the name must end in .nc for netCDF4, .csv for a table, .mat for MATLAB, or .pvd for ParaView"
        ));
    }
    files::output_folder(output)?;
    if options.source.is_some() && ["nc", "mat"].contains(&ending) {
        Err(bad_input!("this form holds both the rollout and the particles; leave --source out"))
    } else if !options.coordinates.is_empty() && ending != "pvd" {
        Err(bad_input!("this form holds all coordinates; leave --coordinates out"))
    } else {
        Ok(())
    }
}
