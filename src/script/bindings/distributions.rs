//! Distributions, as scripts write them.

use super::api::{Api, bind, functions};
use super::arrays;
use super::solution::Solution;
use crate::base::memory;
use crate::data::points::{Names, PointSet, ReadOptions, Request};
use crate::game::{Distribution, Sampler, Samples};
use crate::options::{Edition, read, schema};
use crate::script::language::fault::Fallible;
use crate::script::language::table::Table;
use crate::script::language::value::{Value, reals};
use crate::script::run::session::Session;
use rhai::Dynamic;

/// A distribution; or a solution, which stands for its population at the end; or points, which stand for their own.
pub fn distribution(given: &Dynamic) -> Fallible<Distribution> {
    let of_table = |origin: &str, table: Table| Distribution::Samples(Samples::new(origin, table.array));
    if let Some(solution) = given.read_lock::<Solution>() {
        return Ok(of_table("the solution's population", solution.population(solution.horizon)?));
    }
    if given.is::<Table>() {
        return Ok(of_table("the table", Table::points(given)?));
    }
    Ok(read::cast(given, "a distribution, such as `gaussian(mean, variances)` or `samples(path)`,")?)
}

/// One number beside a vector stands for that number in every coordinate.
fn pair(first: &Dynamic, second: &Dynamic) -> Fallible<(Vec<f64>, Vec<f64>)> {
    let (a, b) = (reals(first)?, reals(second)?);
    let spread = |given: &Dynamic, own: &[f64], other: &[f64]| {
        if read::real(given).is_ok() { vec![own[0]; other.len()] } else { own.to_vec() }
    };
    Ok((spread(first, &a, &b), spread(second, &b, &a)))
}

fn gaussian(mean: &Dynamic, spread: &Dynamic) -> Fallible<Distribution> {
    let rows = Value::of(spread)?;
    if let Some(Value::Vector(_)) = rows.items().first() {
        let rows: Vec<Vec<f64>> =
            rows.items().iter().map(|row| reals(&row.clone().into_dynamic())).collect::<Fallible<_>>()?;
        return Ok(Distribution::gaussian(reals(mean)?, &rows)?);
    }
    let (mean, variances) = pair(mean, spread)?;
    Ok(Distribution::diagonal(mean, variances)?)
}

fn mixture(parts: &Dynamic, weights: &Dynamic) -> Fallible<Distribution> {
    let parts: rhai::Array = read::cast(parts, "an array of distributions")?;
    let weights = if weights.is_unit() { vec![1.0; parts.len()] } else { reals(weights)? };
    Ok(Distribution::mixture(parts.iter().map(distribution).collect::<Fallible<_>>()?, &weights)?)
}

#[derive(Clone, Copy, PartialEq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
enum Outliers {
    Drop,
    Keep,
}

schema! {
    struct Weighing(edition: Edition) {
        /// Each point's weight: a column, by name or from 0; a file with a number for each row; or, for a table, an array.
        mass: Option<Dynamic> = option(read::some(read::anything), None => "equal");
        /// Whether a transport should "drop" a few rows that lie far beyond all others, with a warning, or "keep" them.
        outliers: Outliers = option(read::one_of(&[Outliers::Drop, Outliers::Keep]), edition.default(4, Outliers::Keep, Outliers::Drop) => "\"drop\"");
    }
}

schema! {
    struct SampleOptions(edition: Edition) {
        file: ReadOptions = group();
        weighing: Weighing = group(edition);
    }
}

fn samples(session: &Session, source: &Dynamic, given: &Dynamic) -> Fallible<Distribution> {
    let edition = session.edition();
    let (origin, set, outliers) = match read::text(source) {
        Ok(path) => {
            let SampleOptions { file, weighing } = SampleOptions::read("samples", given, edition)?;
            let text = |mass: Dynamic| {
                read::count(&mass, 0).map(|column| column.to_string()).or_else(|_| read::text(&mass))
            };
            let mass =
                weighing.mass.map(text).transpose().map_err(|error| error.within("`mass` of `samples`"))?;
            let mut set =
                arrays::read_set(session, &path, Request { mass: mass.as_deref(), ..(&file).into() })?;
            // Earlier runs paired columns by their position alone.
            set.columns = edition.default(4, Names::default(), set.columns);
            (path, set, weighing.outliers)
        }
        Err(_) => {
            let (Weighing { mass, outliers }, table) =
                (Weighing::read("samples", given, edition)?, Table::points(source)?);
            let masses = mass.map(|mass| Table::of(&mass)).transpose()?;
            let set = PointSet::from(table.array);
            let set = masses.map_or(Ok(set.clone()), |masses| set.with_masses(&masses.array.values))?;
            ("the array".to_string(), set, outliers)
        }
    };
    Ok(Distribution::Samples(Samples::new(&origin, set).dropping_outliers(outliers == Outliers::Drop)))
}

pub fn register(api: &mut Api) {
    api.section = "Distributions";
    api.engine.register_type_with_name::<Distribution>("distribution");

    functions! { api;
        /// A normal distribution, with one variance for all coordinates, one for each, or a full covariance
        /// as an array of rows.
        "gaussian(mean, variances)", "gaussian(mean, covariance)"
        => (|_, _, mean: Dynamic, spread: Dynamic| gaussian(&mean, &spread));

        /// The uniform distribution on the box between two corners.
        "uniform(low, high)" => (|_, _, low: Dynamic, high: Dynamic| {
            let (low, high) = pair(&low, &high)?;
            Ok(Distribution::uniform(low, high)?)
        });

        /// A mixture of an array of distributions, in equal shares or by weight.
        "mixture(parts)", "mixture(parts, weights)"
        => (|_, _, parts: Dynamic, [weights = ()]| mixture(&parts, &weights));
    }

    api.document(
        &["checkerboard()", "checkerboard(squares, half_width)"],
        "The dark squares of a board in the plane: by default 4 × 4, on [−4, 4]².",
    );
    bind!(api, "checkerboard", |_, _| Ok(Distribution::checkerboard(4, 4.0)));
    bind!(api, "checkerboard", |_, _, squares: Dynamic, half_width: Dynamic| {
        Ok(Distribution::checkerboard(read::between(1, 32)(&squares)?, read::positive(&half_width)?))
    });

    functions! { api;
        /// The distribution of a file's rows, or of a table's.
        "samples(path)", "samples(path, options)", "samples(points)", "samples(points, options)" with SampleOptions
        => (|session, _, source: Dynamic, [given]| samples(session, &source, &given));
    }

    api.document(&["distribution.dimension"], "The number of coordinates.");
    api.engine
        .register_get("dimension", |distribution: &mut Distribution| distribution.dimension() as rhai::INT);

    functions! { api;
        /// A table of points drawn from a distribution.
        "sample(distribution, count)" => (|session, _, source: Dynamic, count: Dynamic| {
            let (is_pending, source, count) =
                (session.is_rehearsal(), distribution(&source)?, read::count(&count, 1)?);
            memory::require(
                12.0 * count as f64 * source.dimension() as f64,
                format_args!("a sample of {count} points"),
            )?;
            // A finite set may stand in for a result, so what is drawn from it is not known yet either.
            let is_pending = is_pending && source.point_count().is_some();
            Ok(Table {
                is_pending,
                ..Sampler::points(&session.device, &source, count, session.next_key())?.into()
            })
        });
    }
}
