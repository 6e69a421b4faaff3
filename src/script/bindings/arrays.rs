//! Tables: reading, saving and looking into them.

use super::api::{Api, bind, functions};
use crate::base::Result;
use crate::base::linalg::mean_and_covariance;
use crate::data::points::{self, PointSet, ReadOptions, Request};
use crate::options::read;
use crate::script::language::fault::to_rhai;
use crate::script::language::table::Table;
use crate::script::run::session::Session;
use crate::store::check_name;
use rhai::{Dynamic, INT};
use std::sync::Arc;

/// Reads a file once, however often a script or its rehearsal asks.
fn once(
    session: &Session,
    spec: &str,
    request: Request,
    kind: &str,
    read: impl FnOnce() -> Result<PointSet>,
) -> Result<PointSet> {
    let identity = format!("{spec:?} {:?} {:?} {kind}", request.options, request.mass);
    if let Some(set) = session.state().files.get(&identity) {
        return Ok(set.clone());
    }
    let set = read()?;
    let part = request
        .options
        .rows
        .as_ref()
        .map_or(spec.to_string(), |label| format!("the rows `{}` of {spec}", label.values));
    session.note_input(&format!("the data in {part}"), bytemuck::cast_slice(&set.points.values))?;
    if let Some(masses) = &set.masses {
        session.note_input(&format!("the mass of {part}"), bytemuck::cast_slice(masses))?;
    }
    session.state().files.insert(identity, set.clone());
    Ok(set)
}

/// A point set is checked more strictly than an array.
pub fn read_set(session: &Session, spec: &str, request: Request) -> Result<PointSet> {
    once(session, spec, request, "points", || points::read_set(spec, request))
}

fn load(session: &Session, spec: &str, options: &ReadOptions) -> Result<Table> {
    let read = || Ok(Arc::new(points::read_array(spec, options)?).into());
    Ok(once(session, spec, options.into(), "array", read)?.points.into())
}

pub fn register(api: &mut Api) {
    api.section = "Arrays";
    api.engine.register_type_with_name::<Table>("table");

    functions! { api;
        /// The array in a file, as a table. Paths start from the current folder.
        "load(path)", "load(path, options)" with ReadOptions => (|session, _, path: Dynamic, [given]| {
            Ok(load(session, &read::text(&path)?, &ReadOptions::read("load", &given)?)?)
        });

        /// Stores a table, an array of numbers or a number as `/arrays/NAME`.
        "save(name, array)" => (|session, _, name: Dynamic, array: Dynamic| {
            let (name, table) = (read::text(&name)?, Table::of(&array)?);
            check_name("an array", &name)?;
            Ok(session.with_store(|run| run.save_array(&name, table.array))?)
        });
    }

    api.document(
        &["table.shape", "table.len()", "table[i]", "table.to_array()"],
        "A table's lengths along each axis, its number of rows, one row, and all of it as Rhai arrays. Tables also work in arithmetic.",
    );
    api.engine.register_get("shape", |table: &mut Table| -> rhai::Array {
        table.array.shape.iter().map(|&length| (length as INT).into()).collect()
    });
    api.engine.register_fn("len", |table: Table| table.array.rows() as INT);
    api.engine.register_indexer_get(|table: &mut Table, index: INT| to_rhai(|| table.item(index)));
    bind!(api, "to_array", |_, _, table: Table| Ok(table.to_value()?.into_dynamic()));
    for name in ["to_string", "print", "to_debug", "debug"] {
        bind!(api, name, |_, _, table: Table| Ok(match table.array.values.len() {
            ..=100 => table.to_value()?.into_dynamic().to_string(),
            _ => format!("a table of shape {:?}", table.array.shape),
        }));
    }

    api.document(
        &["mean(points)", "covariance(points)"],
        "The mean of a set of points, as a vector, and their covariance, as an array of rows.",
    );
    let reals = |values: &mut dyn Iterator<Item = f64>| {
        Dynamic::from_array(values.map(Dynamic::from_float).collect())
    };
    bind!(api, "mean", |_, _, points: Dynamic| Ok(reals(
        &mut mean_and_covariance(Table::points(&points)?.known()?).0.into_iter()
    )));
    bind!(api, "covariance", |_, _, points: Dynamic| {
        let covariance = mean_and_covariance(Table::points(&points)?.known()?).1;
        Ok(covariance.row_iter().map(|row| reals(&mut row.iter().copied())).collect::<rhai::Array>())
    });
}
