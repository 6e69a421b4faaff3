//! Numeric columns that may be labels or row numbers, which only the user can tell.

use super::table::Table;
use crate::base::{Result, bad_input};
use std::collections::HashSet;

const LABEL_WORDS: [&str; 19] = [
    "label", "labels", "class", "classes", "category", "cluster", "group", "target", "species", "id", "idx",
    "index", "row", "rowid", "rownames", "unnamed", "klasse", "nr", "no",
];
/// In fewer rows, whole numbers are no sign of anything.
const ENOUGH_ROWS: usize = 8;
const MOST_CLASSES: usize = 100;

/// `columns` are those that have no other use, in rising order.
pub fn check(table: &Table, columns: &[usize]) -> Result<()> {
    let (width, is_used) = (table.shape[1], |column: usize| columns.binary_search(&column).is_ok());
    if columns.len() == 1 {
        return Ok(());
    }
    let whole: Vec<bool> =
        (0..width).map(|column| is_used(column) && table.column(column).all(|v| v.fract() == 0.0)).collect();
    let count = whole.iter().filter(|&&whole| whole).count();
    let whole_is_rare = 2 * count <= columns.len() + 1 && count < columns.len();
    let doubts: Vec<Option<&str>> =
        (0..width).map(|column| whole[column].then(|| doubt(table, column, whole_is_rare))?).collect();
    let Some((column, doubt)) = doubts.iter().enumerate().find_map(|(at, doubt)| Some((at, (*doubt)?)))
    else {
        return Ok(());
    };
    Err(bad_input!(
        "{} {doubt}, so it may not be a coordinate; set `columns` to {} to leave it out, or to {} to keep it",
        table.column_title(column),
        table.column_list(|column| is_used(column) && doubts[column].is_none()),
        table.column_list(is_used)
    ))
}

/// Why a column of whole numbers is in doubt, if it is.
fn doubt(table: &Table, column: usize, whole_is_rare: bool) -> Option<&'static str> {
    let (rows, first) = (table.row_count(), table.at(0, column));
    if table.names.get(column).is_some_and(|name| is_label_name(name)) {
        return Some("is named like a label or an index");
    }
    let counts = (first == 0.0 || first == 1.0)
        && table.column(column).enumerate().all(|(row, value)| value == first + row as f64);
    if counts && (rows >= ENOUGH_ROWS || rows >= 3 && whole_is_rare) {
        return Some("counts the rows");
    }
    // Labels are put beside the coordinates, or else under a name of their own.
    let stands_apart = column == 0 || column + 1 == table.shape[1] || !table.names.is_empty();
    if !whole_is_rare || !stands_apart || rows < ENOUGH_ROWS || table.column(column).any(|v| v < -1.0) {
        return None;
    }
    let distinct = table.column(column).map(|value| value as i64).collect::<HashSet<_>>().len();
    if (2..=MOST_CLASSES.min(rows / 2)).contains(&distinct) {
        Some("holds only a few whole numbers, as labels do")
    } else {
        (column == 0 && distinct == rows)
            .then_some("holds a different whole number in each row, as an index does")
    }
}

fn is_label_name(name: &str) -> bool {
    name.to_lowercase().split(|c: char| !c.is_alphabetic()).any(|word| LABEL_WORDS.contains(&word))
}
