//! Tables in text: CSV and its relatives.
//!
//! A sample of the lines settles the separator, the header and the decimal mark. Every row is then held to
//! them, so that a wrong guess ends in a message rather than in other numbers.

mod dialect;
mod layout;
mod lines;
mod number;
#[cfg(test)]
mod tests;

use super::options::ReadOptions;
use super::table::{self, Fault, Table};
use crate::base::{Array, Result, bad_input};
use crate::data::input;
use dialect::Separator;
use layout::Layout;
use lines::{Line, Lines};
use number::Notation;
use rayon::prelude::*;
use std::io::{self, Write};
use std::path::Path;

pub fn read(path: &Path, options: &ReadOptions) -> Result<Table> {
    parse(&input::text(path)?, options)
}

fn parse(text: &str, options: &ReadOptions) -> Result<Table> {
    const BLOCK: usize = 512;
    let lines = Lines::of(text)?;
    let separator = dialect::separator(&lines, options.decimal);
    let layout = Layout::of(&lines, separator, options)?;
    let rows = &lines.content[layout.first_row..];
    let holds_numbers = |column| layout.columns.contains(&column) && layout.is_numeric[column];
    let notation = dialect::notation(rows, separator, holds_numbers, options.decimal)?;

    let shape = vec![rows.len(), layout.columns.len()];
    table::require_memory(&shape)?;
    let mut values = vec![0.0; shape[0] * shape[1]];
    let blocks = rows.par_chunks(BLOCK).zip(values.par_chunks_mut(BLOCK * shape[1]));
    let blocks: Vec<_> =
        blocks.map(|(rows, values)| parse_rows(rows, values, separator, notation, &layout)).collect();
    let mut faults = Vec::new();
    for block in blocks {
        faults.extend(block?);
    }
    faults.sort_by_key(|fault| fault.column);
    faults.dedup_by_key(|fault| fault.column);
    Ok(Table { shape, values, names: layout.names, faults, ..Table::default() })
}

/// Fills `values`. A bad cell is only noted, since its column may not be wanted.
fn parse_rows(
    rows: &[Line],
    values: &mut [f64],
    separator: Separator,
    notation: Notation,
    layout: &Layout,
) -> Result<Vec<Fault>> {
    let width = layout.columns.len();
    let mut faults: Vec<Option<Fault>> = (0..width).map(|_| None).collect();
    for (row, values) in rows.iter().zip(values.chunks_exact_mut(width)) {
        let cells = separator.split(row.text);
        if cells.len() < layout.columns.end || dialect::filled_width(&cells) > layout.columns.end {
            return Err(bad_input!(
                "line {} has {} columns, where the table has {}; correct the row, or start it with # to leave \
                 it out",
                row.number,
                cells.len(),
                layout.columns.end
            ));
        }
        for (column, cell) in cells[layout.columns.clone()].iter().enumerate() {
            match notation.parse(cell) {
                Some(value) if (value as f32).is_finite() => values[column] = value,
                _ if faults[column].is_some() => {}
                _ => {
                    let is_text = !layout.is_numeric[layout.columns.start + column];
                    let cause = notation.complaint(cell);
                    faults[column] = Some(Fault { line: row.number, column, cause, is_text });
                }
            }
        }
    }
    Ok(faults.into_iter().flatten().collect())
}

/// Writes one row per point, with the fewest digits that give the same f32 back.
pub fn write(out: &mut impl Write, separator: char, points: &Array) -> io::Result<()> {
    for (position, &value) in points.values.iter().enumerate() {
        let mut digits = format!("{value:?}");
        // Most readers go through f64, and rounding twice can end on a neighbour.
        if !digits.parse().is_ok_and(|wide: f64| wide as f32 == value) {
            digits = format!("{:?}", f64::from(value));
        }
        let ends_row = (position + 1).is_multiple_of(points.width());
        write!(out, "{digits}{}", if ends_row { '\n' } else { separator })?;
    }
    Ok(())
}
