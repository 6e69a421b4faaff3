//! Matrix Market's `.mtx`: a banner, the sizes, and then a value or an entry on each line.

use super::sparse::{self, Entry};
use super::table::Table;
use crate::base::{Result, bad_input, memory};
use crate::data::input::damaged;

pub fn starts(text: &str) -> bool {
    text.trim_start()
        .trim_start_matches('%')
        .get(..12)
        .is_some_and(|word| word.eq_ignore_ascii_case("MatrixMarket"))
}

pub fn parse(text: &str) -> Result<Table> {
    let end = if text.contains('\n') { '\n' } else { '\r' };
    let banner = text.trim_start().split(end).next().unwrap_or_default().to_lowercase();
    let says = |word: &str| banner.split_whitespace().any(|own| own == word);
    if says("complex") {
        return Err(bad_input!("the matrix holds complex numbers; save real ones"));
    } else if !says("matrix") || says("array") == says("coordinate") {
        return Err(bad_input!("line 1 must name a `matrix` in the `coordinate` or the `array` format"));
    }
    // Only the lower triangle of a symmetric matrix is stored, and without the diagonal if it is skew.
    let mirror = [("symmetric", 1.0), ("hermitian", 1.0), ("skew-symmetric", -1.0)]
        .into_iter()
        .find_map(|(word, sign)| says(word).then_some(sign));
    let mut lines = (1..)
        .zip(text.split(end))
        .filter(|(_, line)| !line.trim().is_empty() && !line.trim_start().starts_with('%'));
    let (number, line) = lines.next().ok_or_else(|| damaged("it has no sizes"))?;
    let sizes: Vec<usize> = numbers(number, line, if says("array") { 2 } else { 3 })?;
    let (shape, held) = ([sizes[0], sizes[1]], lines.clone().count());
    let first_row = |column: usize| mirror.map_or(0, |sign| column + usize::from(sign < 0.0));
    let stated = match (sizes.get(2), mirror) {
        (Some(&count), _) => count as f64,
        (None, None) => shape[0] as f64 * shape[1] as f64,
        (None, Some(sign)) => shape[0] as f64 * (shape[0] as f64 + sign) / 2.0,
    };
    if stated != held as f64 || mirror.is_some() && shape[0] != shape[1] || shape.contains(&0) {
        return Err(damaged(format!(
            "line {number} announces {stated} values of a matrix of shape {shape:?}, and {held} follow"
        )));
    }
    let copies = 1 + usize::from(mirror.is_some());
    memory::require((copies * held) as f64 * sparse::ENTRY_BYTES, "reading this sparse matrix")?;
    let mut places =
        (0..shape[1]).flat_map(|column| (first_row(column)..shape[0]).map(move |row| (row, column)));
    let (is_array, entry_width) = (says("array"), if says("pattern") { 2 } else { 3 });
    let mut entries: Vec<Entry> = Vec::with_capacity(copies * held);
    for (number, line) in lines {
        let (row, column, value) = if is_array {
            let (row, column) = places.next().unwrap_or_default();
            (row, column, numbers(number, line, 1)?[0])
        } else {
            let cells: Vec<f64> = numbers(number, line, entry_width)?;
            if (0..2)
                .any(|axis| cells[axis].fract() != 0.0 || !(1.0..=shape[axis] as f64).contains(&cells[axis]))
            {
                return Err(bad_input!(
                    "line {number} has no place in a matrix of shape {shape:?}, whose rows and columns count from 1; correct it"
                ));
            }
            (cells[0] as usize - 1, cells[1] as usize - 1, cells.get(2).copied().unwrap_or(1.0))
        };
        entries.push((row, column, value));
        entries.extend(mirror.filter(|_| row != column).map(|sign| (column, row, sign * value)));
    }
    sparse::from_entries(shape, entries)
}

fn numbers<T: std::str::FromStr>(number: usize, line: &str, count: usize) -> Result<Vec<T>> {
    let cells: Option<Vec<T>> = line.split_whitespace().map(|cell| cell.parse().ok()).collect();
    cells
        .filter(|cells| cells.len() == count)
        .ok_or_else(|| bad_input!("line {number} should hold {count} numbers between spaces; correct it"))
}
