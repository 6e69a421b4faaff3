//! Arrays of numbers that are too large for Rhai's own: from files, from draws and from solutions.

use super::api::{Api, bind};
use super::fault::{Fallible, Fault};
use super::options::{OptionSpec, Options, flag};
use super::session::Session;
use super::value::{self, Value};
use crate::base::linalg::mean_and_covariance;
use crate::base::{Array, Result, bad_input, memory};
use crate::data::points::{self, Column, ReadOptions};
use crate::device::random::Key;
use crate::store::check_name;
use rhai::{Dynamic, INT};
use std::sync::Arc;

#[derive(Clone)]
pub struct Table {
    pub array: Arc<Array>,
    /// It stands in for a result during a rehearsal: it has the right shape, and arbitrary values.
    pub is_pending: bool,
}

pub const READ_OPTIONS: &[OptionSpec] = &[
    (
        "columns",
        "all",
        "The columns to take, by name or from 0: an array, or text such as \"x,y\" or \"0..3\".",
    ),
    ("transpose", "detected", "Whether the file stores one point to a column."),
    ("header", "detected", "Whether a text file's first row names the columns."),
    ("decimal", "detected", "A text file's decimal mark, \".\" or \",\"."),
];

impl From<Array> for Table {
    fn from(array: Array) -> Self {
        Arc::new(array).into()
    }
}

impl From<Arc<Array>> for Table {
    fn from(array: Arc<Array>) -> Self {
        Self { array, is_pending: false }
    }
}

impl Table {
    pub fn pending(shape: &[usize]) -> Self {
        // Distinct values, since a stand-in may be checked as a set of points.
        let values = (0..).flat_map(|block| Key::new(0).uniforms(block)).take(shape.iter().product());
        Self { array: Arc::new(Array::new(shape, values.collect())), is_pending: true }
    }

    /// A table, or numbers in nested Rhai arrays.
    pub fn of(given: &Dynamic) -> Fallible<Self> {
        if let Some(table) = given.read_lock::<Self>() {
            return Ok(table.clone());
        }
        let (nested, mut shape, mut values) = (Value::of(given)?, Vec::new(), Vec::new());
        let mut first = &nested;
        while let Value::Vector(items) = first {
            shape.push(items.len());
            first = items.first().unwrap_or(&Value::Integer(0));
        }
        flatten(&nested, &shape, &mut values)?;
        Ok(Array::new(shape, values).into())
    }

    /// A set of points, one to a row. A flat list is a set in one dimension.
    pub fn points(given: &Dynamic) -> Fallible<Self> {
        let table = Self::of(given)?;
        match table.array.shape[..] {
            [_, _] if !table.array.values.is_empty() => Ok(table),
            [rows] if rows > 0 => {
                Ok(Self { array: Arc::new(Array::new([rows, 1], table.array.values.clone())), ..table })
            }
            _ => Err(bad_input!(
                "points are needed, one to a row, not an array of shape {:?}",
                table.array.shape
            )
            .into()),
        }
    }

    fn known(&self) -> Fallible<&Array> {
        if self.is_pending { Err(Fault::NeedsResult) } else { Ok(&self.array) }
    }

    pub fn to_value(&self) -> Fallible<Value> {
        memory::require(64.0 * self.array.values.len() as f64, "an array in a script's arithmetic")?;
        Ok(nest(&self.array.shape, &self.known()?.values))
    }

    fn item(&self, index: INT) -> Fallible<Dynamic> {
        let rows = self.array.shape.first().copied().unwrap_or(0) as INT;
        if !(-rows..rows).contains(&index) {
            return Err(
                bad_input!("index {index} is outside an array of {rows} rows; indices start at 0").into()
            );
        }
        Ok(nest(&self.array.shape[1..], self.known()?.row(index.rem_euclid(rows) as usize)).into_dynamic())
    }
}

fn nest(shape: &[usize], values: &[f32]) -> Value {
    let Some((&rows, inner)) = shape.split_first() else { return Value::Real(values[0].into()) };
    let width: usize = inner.iter().product();
    Value::Vector((0..rows).map(|row| nest(inner, &values[row * width..])).collect())
}

fn flatten(value: &Value, shape: &[usize], values: &mut Vec<f32>) -> Result<()> {
    match (value, shape) {
        (Value::Vector(items), [rows, inner @ ..]) if items.len() == *rows => {
            items.iter().try_for_each(|item| flatten(item, inner, values))
        }
        (Value::Vector(_), _) | (_, [_, ..]) => {
            Err(bad_input!("the rows of this array have different lengths"))
        }
        (Value::Symbol(_), []) => Err(bad_input!(
            "this takes arrays of numbers, not a player's position. In a formula, the mean of x's coordinates is \
             `sum(x) / x.len()`, and the population's mean is the m of `moments(|y| y, |x, m| …)`"
        )),
        (number, []) => value::real(&number.clone().into_dynamic()).map(|real| values.push(real as f32)),
    }
}

/// Reads a file once, however often a script or its rehearsal asks. A point set is checked more strictly.
pub fn read(
    session: &Session,
    owner: &str,
    spec: &str,
    options: &Dynamic,
    as_points: bool,
) -> Result<Arc<Array>> {
    let options = Options::new(owner, options, &[READ_OPTIONS])?;
    let column = |item: &Dynamic| {
        if item.is_string() {
            value::text(item).map(Column::Name)
        } else {
            value::count(item, 0).map(Column::Index)
        }
    };
    let columns = |given: &Dynamic| match value::text(given) {
        Ok(text) => Ok(Column::parse_list(&text)),
        Err(_) => super::options::list(column)(given),
    };
    let options = ReadOptions {
        columns: options.get("columns", columns)?,
        transpose: options.get("transpose", flag)?,
        header: options.get("header", flag)?,
        decimal: options.get("decimal", super::options::choice(&[(".", '.'), (",", ',')]))?,
    };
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

    let entry = api.document(
        &["load(path)", "load(path, options)"],
        "The array in a file, as a table. Paths start from the current folder.",
    );
    entry.options.push(("", READ_OPTIONS));
    bind!(api, "load", |session, _, path: Dynamic| Ok(Table::from(read(
        session,
        "load",
        &value::text(&path)?,
        &Options::none(),
        false
    )?)));
    bind!(api, "load", |session, _, path: Dynamic, options: Dynamic| Ok(Table::from(read(
        session,
        "load",
        &value::text(&path)?,
        &options,
        false
    )?)));

    api.document(
        &["save(name, array)"],
        "Stores a table, an array of numbers or a number as `/arrays/NAME`.",
    );
    bind!(api, "save", |session, _, name: Dynamic, array: Dynamic| {
        let (name, table) = (value::text(&name)?, Table::of(&array)?);
        check_name("an array", &name)?;
        Ok(session.with_store(|run| run.save_array(&name, table.array))?)
    });

    api.document(
        &["table.shape", "table.len()", "table[i]", "table.to_array()"],
        "A table's lengths along each axis, its number of rows, one row, and all of it as Rhai arrays. Tables also work in arithmetic.",
    );
    api.engine.register_get("shape", |table: &mut Table| -> rhai::Array {
        table.array.shape.iter().map(|&length| (length as INT).into()).collect()
    });
    api.engine.register_fn("len", |table: Table| table.array.rows() as INT);
    api.engine
        .register_indexer_get(|table: &mut Table, index: INT| super::fault::to_rhai(|| table.item(index)));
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
