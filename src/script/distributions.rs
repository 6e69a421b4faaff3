//! Distributions, as scripts write them.

use super::api::{Api, bind};
use super::arrays::{self, READ_OPTIONS, Table};
use super::fault::Fallible;
use super::options::{self, Options};
use super::session::Session;
use super::solution::Solution;
use super::value::{self, Value, reals};
use crate::base::memory;
use crate::game::{Distribution, Sampler, Samples};
use rhai::Dynamic;

/// A distribution; or a solution, which stands for its population at time 1; or points, which stand for their own.
pub fn distribution(given: &Dynamic) -> Fallible<Distribution> {
    let of_table = |origin: &str, table: Table| {
        Distribution::Samples(Samples { origin: origin.to_string(), points: table.array })
    };
    if let Some(solution) = given.read_lock::<Solution>() {
        return Ok(of_table("the solution's population", solution.population(1.0)?));
    }
    if given.is::<Table>() {
        return Ok(of_table("the table", Table::points(given)?));
    }
    Ok(value::cast(given, "a distribution, such as `gaussian(mean, variances)` or `samples(path)`,")?)
}

/// One number beside a vector stands for that number in every coordinate.
fn pair(first: &Dynamic, second: &Dynamic) -> Fallible<(Vec<f64>, Vec<f64>)> {
    let (a, b) = (reals(first)?, reals(second)?);
    let spread = |given: &Dynamic, own: &[f64], other: &[f64]| {
        if value::real(given).is_ok() { vec![own[0]; other.len()] } else { own.to_vec() }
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

fn mixture(parts: &Dynamic, weights: Option<&Dynamic>) -> Fallible<Distribution> {
    let parts: rhai::Array = value::cast(parts, "an array of distributions")?;
    let weights = weights.map_or(Ok(vec![1.0; parts.len()]), reals)?;
    Ok(Distribution::mixture(parts.iter().map(distribution).collect::<Fallible<_>>()?, &weights)?)
}

fn samples(session: &Session, source: &Dynamic, options: &Dynamic) -> Fallible<Distribution> {
    let (origin, points) = match value::text(source) {
        Ok(path) => (path.clone(), arrays::read(session, "samples", &path, options, true)?),
        Err(_) => {
            Options::new("samples", options, &[])?;
            ("the array".to_string(), Table::points(source)?.array)
        }
    };
    Ok(Distribution::Samples(Samples { origin, points }))
}

pub fn register(api: &mut Api) {
    api.section = "Distributions";
    api.engine.register_type_with_name::<Distribution>("distribution");

    api.document(
        &["gaussian(mean, variances)", "gaussian(mean, covariance)"],
        "A normal distribution, with one variance for all coordinates, one for each, or a full covariance as an array of rows.",
    );
    bind!(api, "gaussian", |_, _, mean: Dynamic, spread: Dynamic| gaussian(&mean, &spread));

    api.document(&["uniform(low, high)"], "The uniform distribution on the box between two corners.");
    bind!(api, "uniform", |_, _, low: Dynamic, high: Dynamic| {
        let (low, high) = pair(&low, &high)?;
        Ok(Distribution::uniform(low, high)?)
    });

    api.document(
        &["mixture(parts)", "mixture(parts, weights)"],
        "A mixture of an array of distributions, in equal shares or by weight.",
    );
    bind!(api, "mixture", |_, _, parts: Dynamic| mixture(&parts, None));
    bind!(api, "mixture", |_, _, parts: Dynamic, weights: Dynamic| mixture(&parts, Some(&weights)));

    api.document(
        &["checkerboard()", "checkerboard(squares, half_width)"],
        "The dark squares of a board in the plane: by default 4 × 4, on [−4, 4]².",
    );
    bind!(api, "checkerboard", |_, _| Ok(Distribution::checkerboard(4, 4.0)));
    bind!(api, "checkerboard", |_, _, squares: Dynamic, half_width: Dynamic| {
        Ok(Distribution::checkerboard(options::between(1, 32)(&squares)?, options::positive(&half_width)?))
    });

    let entry = api.document(
        &["samples(path)", "samples(path, options)", "samples(points)"],
        "The distribution of a file's rows, or of a table's.",
    );
    entry.options.push(("", READ_OPTIONS));
    bind!(api, "samples", |session, _, source: Dynamic| samples(session, &source, &Options::none()));
    bind!(api, "samples", |session, _, source: Dynamic, options: Dynamic| samples(
        session, &source, &options
    ));

    api.document(&["distribution.dimension"], "The number of coordinates.");
    api.engine
        .register_get("dimension", |distribution: &mut Distribution| distribution.dimension() as rhai::INT);

    api.document(&["sample(distribution, count)"], "A table of points drawn from a distribution.");
    bind!(api, "sample", |session, _, source: Dynamic, count: Dynamic| {
        let (is_pending, source, count) =
            (session.is_rehearsal(), distribution(&source)?, value::count(&count, 1)?);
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
