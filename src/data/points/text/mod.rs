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

use super::options::{self, ReadOptions};
use super::table::{self, Fault, Table};
use crate::base::{Array, Result, bad_input, words};
use dialect::Separator;
use layout::Layout;
use lines::{Line, Lines};
use number::Notation;
use rayon::prelude::*;
use std::io::{self, Write};

/// `separator` is given where the text is of our own making.
pub fn parse(text: &str, separator: Option<u8>, options: &ReadOptions) -> Result<Table> {
    const BLOCK: usize = 512;
    let mut lines = Lines::of(text)?;
    lines.declared = separator.or(lines.declared);
    let separator = dialect::separator(&lines, options.decimal);
    let layout = Layout::of(&lines, separator, options)?;
    let rows = &lines.content[layout.first_row..];
    let holds_numbers = |column| layout.columns.contains(&column) && layout.is_numeric[column];
    let notation = dialect::notation(rows, separator, holds_numbers, options.decimal)?;

    let shape = vec![rows.len(), layout.columns.len()];
    table::require_memory(&shape)?;
    let mut values = vec![0.0; shape[0] * shape[1]];
    let blocks = rows.par_chunks(BLOCK).zip(values.par_chunks_mut(BLOCK * shape[1]));
    let parse_block =
        |(block, (rows, values))| parse_rows(block * BLOCK, rows, values, separator, notation, &layout);
    let mut faults = Vec::new();
    for block in blocks.enumerate().map(parse_block).collect::<Vec<_>>() {
        faults.extend(block?);
    }
    table::mark_text_columns(&mut faults, &shape);
    let label =
        options.rows.as_ref().and_then(|label| options::position(&label.column, &layout.names, shape[1]));
    let labels = label.map(|column| {
        let text =
            |row: &Line| separator.split(row.text)[layout.columns.start + column].replace("\"\"", "\"");
        // Numbers are compared as numbers, whatever their decimal mark.
        let cell = |(row, values): (&Line, &[f64])| {
            if values[column].is_nan() { text(row) } else { values[column].to_string() }
        };
        rows.iter().zip(values.chunks_exact(shape[1])).map(cell).collect()
    });
    let lines = rows.iter().map(|row| row.number).collect();
    Ok(Table { shape, values, names: layout.names, faults, lines, labels, ..Table::default() })
}

/// Fills `values`. A bad cell is only noted, since its column may not be wanted.
fn parse_rows(
    first: usize,
    rows: &[Line],
    values: &mut [f64],
    separator: Separator,
    notation: Notation,
    layout: &Layout,
) -> Result<Vec<Fault>> {
    let width = layout.columns.len();
    let (mut faults, mut is_noted) = (Vec::new(), vec![false; width]);
    for (index, (row, values)) in rows.iter().zip(values.chunks_exact_mut(width)).enumerate() {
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
            let number = notation.parse(cell);
            values[column] = number.filter(|&value| (value as f32).is_finite()).unwrap_or(f64::NAN);
            let is_text = !layout.is_numeric[layout.columns.start + column];
            if values[column].is_nan() && !(is_text && std::mem::replace(&mut is_noted[column], true)) {
                let is_missing =
                    cell.is_empty() || number::is_missing(cell) || number.is_some_and(f64::is_nan);
                faults.push(Fault {
                    row: first + index,
                    column,
                    cause: notation.complaint(cell),
                    is_missing,
                    is_text,
                });
            }
        }
    }
    Ok(faults)
}

/// Writes one row per point, with the fewest digits that give the same f32 back.
pub fn write(out: &mut impl Write, separator: char, points: &Array, names: &[String]) -> io::Result<()> {
    if !names.is_empty() {
        let cell = |name: &String| words::as_text(&name.replace([separator, '"', '\n', '\r'], "_"));
        writeln!(out, "# {}", Vec::from_iter(names.iter().map(cell)).join(&separator.to_string()))?;
    }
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
