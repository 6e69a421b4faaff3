//! Which columns and rows of a table are wanted, and what each row weighs.

use super::options::{self, Column, Label, Missing, Request};
use super::table::Table;
use crate::base::{Result, bad_input};
use crate::data::input;
use std::collections::{BTreeSet, HashSet};

/// Where a table's masses come from.
pub enum Masses {
    Equal,
    Column(usize),
    /// One for each of the file's rows.
    Given(Vec<f64>),
}

impl Masses {
    fn of(&self, table: &Table, row: usize) -> f64 {
        match self {
            Self::Equal => 1.0,
            Self::Column(column) => table.at(row, *column),
            Self::Given(masses) => masses[table.row_in_file(row)],
        }
    }
}

/// Leaves the wanted rows in the table, and returns the columns that are coordinates. `spec` names the file in the log.
pub fn narrow(table: &mut Table, request: Request, masses: &Masses, spec: &str) -> Result<Vec<usize>> {
    let (options, width) = (request.options, table.shape[1]);
    let label = options.rows.as_ref().and_then(|label| options::position(&label.column, &table.names, width));
    let mass = if let Masses::Column(column) = masses { Some(*column) } else { None };
    let known: Vec<Column> = request.known.iter().cloned().map(Column::Name).collect();
    let columns = match (&options.columns, options::positions(&known, &table.names, width)) {
        (Some(columns), _) => options::positions(columns, &table.names, width)?,
        (None, Ok(mut found)) if !found.is_empty() => {
            found.sort_unstable();
            found
        }
        _ => (0..width).filter(|&column| ![label, mass].contains(&Some(column))).collect(),
    };
    if columns.is_empty() {
        return Err(bad_input!("no column is left for the coordinates, beside those of `rows` and `mass`"));
    }
    if let Some(wanted) = &options.rows {
        keep_labelled(table, wanted, label)?;
    }
    if options.missing == Missing::Drop {
        drop_missing(table, &columns, masses, spec)?;
    }
    table.check_cells(&[&columns, mass.as_slice()].concat()).map(|()| columns)
}

fn keep_labelled(table: &mut Table, Label { column, values }: &Label, position: Option<usize>) -> Result<()> {
    let cells = match (table.labels.take(), position) {
        (Some(cells), _) => cells,
        (None, Some(column)) => table.column(column).map(|value| value.to_string()).collect(),
        (None, None) => {
            let unknown = options::positions(std::slice::from_ref(column), &table.names, table.shape[1]);
            return unknown
                .map(drop)
                .map_err(|error| error.reword(|text| text.replace("`columns`", "`rows`")));
        }
    };
    // 7 and 7.0 are one label, also where the file holds it in 32 bits.
    let is_same = |cell: &str, value: &str| {
        let numbers = cell.parse::<f64>().ok().zip(value.parse::<f64>().ok());
        cell == value
            || numbers.is_some_and(|(cell, value)| {
                cell == value || cell.fract() != 0.0 && cell == f64::from(value as f32)
            })
    };
    let has = |value: &str| cells.iter().any(|cell| is_same(cell, value));
    let wanted: Vec<&str> =
        if has(values) { vec![values] } else { values.split(',').map(str::trim).collect() };
    if let Some(absent) = wanted.iter().find(|value| !has(value)) {
        let present = Vec::from_iter(BTreeSet::from_iter(&cells));
        return Err(bad_input!(
            "`rows` asks for the label `{absent}`, which no row has; the labels are {}",
            input::listing(&present)
        ));
    }
    table.retain(|_, row| wanted.iter().any(|value| is_same(&cells[row], value)));
    Ok(())
}

fn drop_missing(table: &mut Table, columns: &[usize], masses: &Masses, spec: &str) -> Result<()> {
    // A mistyped number is not a missing one, and stays to be reported.
    let is_used =
        |column| columns.contains(column) || matches!(masses, Masses::Column(mass) if mass == column);
    let spoilt =
        table.faults.iter().filter(|fault| (fault.is_text || !fault.is_missing) && is_used(&fault.column));
    let (spoilt, before): (HashSet<usize>, _) = (spoilt.map(|fault| fault.row).collect(), table.row_count());
    let texts: Vec<usize> = table
        .faults
        .iter()
        .filter(|fault| fault.is_text && is_used(&fault.column))
        .map(|fault| fault.column)
        .collect();
    table.check_cells(&texts)?;
    table.retain(|table, row| {
        let is_whole =
            !masses.of(table, row).is_nan() && columns.iter().all(|&column| !table.at(row, column).is_nan());
        is_whole || spoilt.contains(&table.row_in_file(row))
    });
    if table.row_count() == 0 {
        return Err(bad_input!("every row has a missing value; leave the emptiest columns out of `columns`"));
    }
    tracing::info!("{spec}: dropped {} of {before} rows for missing values", before - table.row_count());
    Ok(())
}

/// The mass of each row, once those that weigh nothing are left out.
pub fn weigh(table: &mut Table, masses: &Masses) -> Result<Option<Vec<f64>>> {
    if let Masses::Equal = masses {
        return Ok(None);
    }
    if let Some(row) =
        (0..table.row_count()).find(|&row| !(0.0..f64::INFINITY).contains(&masses.of(table, row)))
    {
        return Err(bad_input!(
            "the mass of {} is {}; a mass must be a finite number, and not negative",
            table.place(table.row_in_file(row)),
            masses.of(table, row)
        ));
    }
    table.retain(|table, row| masses.of(table, row) > 0.0);
    match table.row_count() {
        0 => Err(bad_input!("every mass is zero; give some rows a positive one")),
        count => {
            let heaviest = (0..count).map(|row| masses.of(table, row)).fold(0.0, f64::max);
            Ok(Some((0..count).map(|row| masses.of(table, row) / heaviest).collect()))
        }
    }
}
