use super::shared::print;
use crate::base::Result;
use crate::export::{self, Options};
use crate::report::plot::Source;
use std::path::PathBuf;

/// Writes a run's results as one file for netCDF, a table, MATLAB or ParaView
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  mfgflow export runs/nonpotential --output nonpotential.nc\n  \
                        mfgflow export runs/linear_quadratic --output players.pvd --coordinates 0,1,2")]
pub struct Arguments {
    /// The run's folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Where to write: .nc and .mat hold the whole run; .csv and .pvd hold one solve's trajectories
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
    /// Writes this named solve alone
    #[arg(long, value_name = "NAME")]
    stage: Option<String>,
    /// Writes this population alone, where several were solved together
    #[arg(long, value_name = "NAME")]
    population: Option<String>,
    /// Whose trajectories a .csv or .pvd holds [default: the rollout, or the particles until the solve ends]
    #[arg(long, value_name = "WHICH")]
    source: Option<Source>,
    /// Up to three coordinates for ParaView, counted from 0 as in x[0] [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    coordinates: Vec<usize>,
}

pub fn execute(
    Arguments { folder, output, stage, population, source, coordinates }: Arguments,
) -> Result<()> {
    export::write(&folder, &output, &Options { stage, population, source, coordinates })?;
    print(&format!("{}\n", output.display()))
}
