//! Tables: reading, saving and looking into them.

use super::api::{Api, bind, functions};
use crate::base::linalg::mean_and_covariance;
use crate::base::{Array, Result};
use crate::data::points::{self, ReadOptions};
use crate::options::read;
use crate::script::language::fault::to_rhai;
use crate::script::language::table::Table;
use crate::script::run::session::Session;
use crate::store::check_name;
use rhai::{Dynamic, INT};
use std::sync::Arc;

/// Reads a file once, however often a script or its rehearsal asks. A point set is checked more strictly.
pub fn read(
    session: &Session,
    owner: &str,
    spec: &str,
    options: &Dynamic,
    as_points: bool,
) -> Result<Arc<Array>> {
    let options = ReadOptions::read(owner, options)?;
    let identity = format!("{spec:?} {options:?} {as_points}");
    if let Some(array) = session.state().files.get(&identity) {
        return Ok(array.clone());
    }
    let array =
        Arc::new(if as_points { points::read(spec, &options) } else { points::read_array(spec, &options) }?);
    session.note_input(&format!("the data in {spec}"), bytemuck::cast_slice(&array.values))?;
    session.state().files.insert(identity, array.clone());
    Ok(array)
}

pub fn register(api: &mut Api) {
    api.section = "Arrays";
    api.engine.register_type_with_name::<Table>("table");

    functions! { api;
        /// The array in a file, as a table. Paths start from the current folder.
        "load(path)", "load(path, options)" with ReadOptions => (|session, _, path: Dynamic, [given]| {
            Ok(Table::from(read(session, "load", &read::text(&path)?, &given, false)?))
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
