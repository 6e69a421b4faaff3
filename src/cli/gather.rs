use super::shared::print;
use crate::base::{Result, files};
use crate::batch::table::Table;
use std::path::{Path, PathBuf};

/// Shows a sweep's parameters, statuses and final numbers as a table, and writes it as CSV
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mfgflow gather runs/nonpotential-sweep")]
pub struct Arguments {
    /// The sweep's folder
    #[arg(value_name = "DIR")]
    pub folder: PathBuf,
    /// Where to write the whole table, or - to print it in place of the text [default: DIR/table.csv]
    #[arg(long, value_name = "FILE")]
    pub csv: Option<PathBuf>,
}

pub fn execute(Arguments { folder, csv }: Arguments) -> Result<()> {
    let (table, path) = (Table::gather(&folder)?, csv.unwrap_or_else(|| folder.join("table.csv")));
    if path == Path::new("-") {
        return print(&String::from_utf8_lossy(&table.csv()?));
    }
    print(&table.text())?;
    files::replace_with_bytes(&path, &table.csv()?)?;
    tracing::info!("all columns are in {}", path.display());
    Ok(())
}
