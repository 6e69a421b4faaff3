//! Sparse matrices. They stay sparse until their rows and columns have been chosen.

use super::table::{Pattern, Table};
use crate::base::{Result, bad_input, memory};
use crate::data::input::damaged;

/// One entry as it is read, as it is sorted, and as it is kept.
pub const ENTRY_BYTES: f64 = 56.0;

/// A row, a column and a value.
pub type Entry = (usize, usize, f64);

/// The matrix of entries in any order. Those at one place are added up.
pub fn from_entries(shape: [usize; 2], mut entries: Vec<Entry>) -> Result<Table> {
    if shape.contains(&0) {
        return Err(bad_input!("the array is empty: its shape is {shape:?}"));
    } else if let Some((row, column, _)) =
        entries.iter().find(|entry| entry.0 >= shape[0] || entry.1 >= shape[1])
    {
        return Err(damaged(format!("it has a value at [{row}, {column}], outside its shape {shape:?}")));
    }
    memory::require(
        32.0 * (shape[0] as f64 + shape[1] as f64),
        format_args!("reading a matrix of shape {shape:?}"),
    )?;
    entries.sort_unstable_by_key(|&(row, column, _)| (row, column));
    entries.dedup_by(|later, first| {
        let is_repeated = (later.0, later.1) == (first.0, first.1);
        first.2 += if is_repeated { later.2 } else { 0.0 };
        is_repeated
    });
    let starts = (0..=shape[0]).map(|row| entries.partition_point(|entry| entry.0 < row)).collect();
    let (indices, values) = entries.into_iter().map(|(_, column, value)| (column, value)).unzip();
    Ok(Table {
        shape: shape.to_vec(),
        values,
        pattern: Some(Pattern { starts, indices }),
        ..Table::default()
    })
}

/// The matrix of compressed rows, or columns. The counts come as readers give all numbers.
pub fn from_compressed(
    shape: &[f64],
    by_columns: bool,
    starts: &[f64],
    indices: &[f64],
    values: &[f64],
) -> Result<Table> {
    let are_counts = |numbers: &[f64]| numbers.iter().all(|number| *number >= 0.0 && number.fract() == 0.0);
    let (&[rows, columns], Some(&count)) = (shape, starts.last()) else {
        return Err(damaged("its sparse matrix has no shape"));
    };
    let fits = starts.len() as f64 == if by_columns { columns } else { rows } + 1.0
        && starts.is_sorted()
        && count <= indices.len().min(values.len()) as f64;
    if !fits || !are_counts(shape) || !are_counts(starts) || !are_counts(&indices[..count as usize]) {
        return Err(damaged("the parts of its sparse matrix do not fit together"));
    }
    memory::require(count * (ENTRY_BYTES - 16.0), "reading this sparse matrix")?;
    let mut entries = Vec::with_capacity(count as usize);
    for (line, ends) in starts.windows(2).enumerate() {
        let entry = |at: usize| {
            if by_columns {
                (indices[at] as usize, line, values[at])
            } else {
                (line, indices[at] as usize, values[at])
            }
        };
        entries.extend((ends[0] as usize..ends[1] as usize).map(entry));
    }
    from_entries([rows as usize, columns as usize], entries)
}
