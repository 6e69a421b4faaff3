use super::apply_images;
use super::shared::{ComputeArguments, print};
use crate::base::{Array, Result, bad_input};
use crate::data::points::{self, Column, Label, Missing, ReadOptions, Request};
use crate::device::random::Key;
use crate::feedback::Strategy;
use crate::options::read;
use crate::store::{Summary, strategy};
use crate::transport;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Moves points, or images, along a run's learned velocity field or under its policy
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mfgflow apply runs/nonpotential --input starts.npy --output halfway.csv --time 0.5"
)]
pub struct Arguments {
    /// The run's folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The points, one to a row: .npy, .csv, .mat, .parquet, .xlsx, FILE.h5:/DATASET and more; or an image, or a folder of them
    #[arg(long, value_name = "X")]
    input: String,
    /// Where to write the moved points, in the form that the name says; a folder, for images
    #[arg(long, value_name = "Y")]
    output: String,
    /// The time to move them to [default: the horizon, or 0 with --reverse]
    #[arg(long, value_name = "T", value_parser = time, allow_negative_numbers = true)]
    time: Option<f64>,
    /// Takes the points to be at the horizon, and moves them backward
    #[arg(long)]
    reverse: bool,
    /// The time at which the points are [default: 0, or the horizon with --reverse]
    #[arg(long, value_name = "T", value_parser = time, allow_negative_numbers = true)]
    from: Option<f64>,
    /// Writes the control that a player chooses at each point, and moves nothing
    #[arg(long, conflicts_with_all = ["time", "reverse", "steps"])]
    control: bool,
    /// Uses the latest field of a solve that has not ended. It is rough, and nothing has checked it
    #[arg(long)]
    draft: bool,
    /// The seed of the players' noise, if the game has any
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// The solve to use, where the script named several
    #[arg(long, value_name = "NAME")]
    stage: Option<String>,
    /// The population whose policy to use, where several were solved together
    #[arg(long, value_name = "NAME")]
    population: Option<String>,
    /// The integrator's steps over the whole horizon [default: as in the run]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    steps: Option<u32>,
    /// Also writes the population's log-density at each input point, as one column
    #[arg(long, value_name = "FILE")]
    log_density: Option<String>,
    /// The input's columns to use, by name or from 0, as in x,y or 0..3
    #[arg(long, value_name = "LIST")]
    columns: Option<String>,
    /// The input's rows to use, by the label in one column, as in day=0
    #[arg(long, value_name = "COLUMN=LABEL")]
    rows: Option<String>,
    /// What to do with a row that lacks a value
    #[arg(long, value_name = "WHAT", value_parser = ["refuse", "drop"], default_value = "refuse")]
    missing: String,
    /// Whether the input stores one point to a column [default: detected]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    transpose: Option<bool>,
    /// Whether the input's first row names the columns [default: detected]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    header: Option<bool>,
    /// The input's decimal mark, . or , [default: detected]
    #[arg(long, value_name = "MARK")]
    decimal: Option<char>,
    #[command(flatten)]
    compute: ComputeArguments,
}

pub fn time(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|time| (0.0..f64::MAX).contains(time))
        .ok_or("a game's time runs from 0 to 1, or to its `horizon`")
}

/// The points with their columns in the order of the `known` names, and their names if that is a change.
fn read_input(spec: &str, options: &ReadOptions, known: &[String]) -> Result<(Arc<Array>, Vec<String>)> {
    let set = points::read_set(spec, Request { known, ..options.into() })?;
    if let Some(names) = set.columns.unshared(known).filter(|_| set.points.width() != known.len()) {
        return Err(bad_input!(
            "{spec} has {} coordinates, and the run {}; only one of them has {names}, so choose with --columns",
            set.points.width(),
            known.len()
        ));
    }
    let matched = set.columns.matched_to(known);
    if let Some(pairs) = matched.differences {
        tracing::warn!(
            "{spec} names its columns otherwise than the run did, so their order paired {pairs}; list them in --columns to choose"
        );
    }
    let Some(order) = matched.order else { return Ok((set.points, Vec::new())) };
    let set = set.with_columns(&order);
    tracing::info!(
        "{spec} has its columns in another order than the run; the output has the run's: {}",
        set.columns.names.join(", ")
    );
    Ok((set.points, set.columns.names))
}

/// What the chosen solve has learned, and its folder.
fn learned(arguments: &Arguments, run: &Summary) -> Result<(PathBuf, Strategy)> {
    let (stage, population) = (arguments.stage.as_deref(), arguments.population.as_deref());
    // The first draft comes before the run's own file knows of its solve.
    let is_early = (stage, population) == (None, None) && strategy::has_draft(&arguments.folder);
    let (folder, status) = match run.solve(stage).and_then(|solve| solve.population(population)) {
        Err(_) if is_early => (arguments.folder.clone(), &run.status),
        solve => solve.map(|solve| (solve.folder(&arguments.folder), &solve.status))?,
    };
    let has_draft = strategy::has_draft(&folder);
    if arguments.draft && has_draft {
        tracing::warn!("this is a draft, from a solve whose status is `{status}`; nothing has checked it");
        return strategy::load_draft(&folder).map(|draft| (folder, draft));
    }
    if !strategy::exists(&folder) {
        return Err(bad_input!(
            "{} has no {} or {}: a solve stores what it has learned when it ends, and this one's status is `{status}`{}",
            folder.display(),
            strategy::FIELD_FILE,
            strategy::POLICY_FILE,
            if has_draft { "; --draft uses its latest field" } else { "" }
        ));
    }
    strategy::load(&folder).map(|learned| (folder, learned))
}

pub fn execute(arguments: Arguments) -> Result<()> {
    let device = arguments.compute.open()?;
    let run = Summary::read(&arguments.folder)?;
    let (folder, mut learned) = learned(&arguments, &run)?;
    arguments.steps.inspect(|&steps| learned.set_steps(steps as usize));
    let horizon = learned.horizon();
    let time = |flag: &str, given: Option<f64>, is_end: bool| {
        let time = given.unwrap_or(f64::from(is_end) * horizon);
        read::time(&time.into(), horizon).map_err(|error| error.within(flag))
    };
    let (from, to) = (
        time("--from", arguments.from, arguments.reverse)?,
        time("--time", arguments.time, !arguments.reverse)?,
    );

    let Arguments { transpose, header, decimal, .. } = arguments;
    let columns = arguments.columns.as_deref().map(Column::parse_list);
    let rows =
        arguments.rows.as_deref().map(Label::parse).transpose().map_err(|error| error.within("--rows"))?;
    let missing = if arguments.missing == "drop" { Missing::Drop } else { Missing::Refuse };
    if apply_images::is_wanted(&arguments.input) {
        let has_layout = columns.is_some() || transpose.is_some() || header.is_some() || decimal.is_some();
        if has_layout
            || rows.is_some()
            || missing == Missing::Drop
            || arguments.log_density.is_some()
            || arguments.control
        {
            return Err(bad_input!(
                "--columns, --rows, --missing, --transpose, --header, --decimal, --control and --log-density are for points, not images"
            ));
        }
        let paths = [&arguments.input, &arguments.output].map(Path::new);
        return apply_images::execute(
            &device,
            &folder,
            learned.field("translating images")?,
            paths,
            [from / horizon, to / horizon],
        );
    }
    points::check_writable(&arguments.output)?;
    arguments.log_density.as_deref().map_or(Ok(()), points::check_writable)?;
    let for_density = arguments
        .log_density
        .as_ref()
        .map(|spec| learned.field("--log-density").map(|field| (spec, field)))
        .transpose()?;
    let (options, known) =
        (ReadOptions { columns, transpose, header, decimal, rows, missing }, learned.columns(from));
    let (input, heading) = read_input(&arguments.input, &options, known)?;
    let found = match arguments.control {
        true => learned.controls(&device, &input, from),
        false => learned.carry(&device, &input, [from, to], Key::new(arguments.seed).purpose("apply")),
    };
    let found = found.map_err(|error| error.within(&arguments.input))?;
    if let Some((spec, field)) = for_density {
        let values = transport::log_density(&device, field, &input, from / horizon)?.values;
        points::write(spec, &Array::new([values.len(), 1], values), &[])?;
    }
    let (output, count) = (&arguments.output, found.rows());
    points::write(output, &found, if arguments.control { &[] } else { &heading })?;
    print(&match arguments.control {
        true => format!("{output}: the controls at {count} points at time {from}\n"),
        false => format!("{output}: {count} points moved from time {from} to {to}\n"),
    })
}
