//! A sheet of an Excel workbook. It is read as text would be, so titles, headers and row numbers work alike.

use super::options::ReadOptions;
use super::table::Table;
use super::text;
use crate::base::{Result, memory};
use crate::data::input::{self, damaged};
use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};
use std::fs::File;
use std::io::BufReader;
use std::path::Path;

/// The part that marks a zip archive as a workbook.
pub const PART: &str = "xl/workbook.xml";

type Workbook = Xlsx<BufReader<File>>;

/// `unpacked` is the size of all the archive's parts, in bytes.
pub fn read(path: &Path, member: Option<&str>, options: &ReadOptions, unpacked: f64) -> Result<Table> {
    memory::require(2.0 * unpacked, "reading this workbook")?;
    let text = input::guarded(|| {
        let mut workbook = Workbook::new(BufReader::new(input::open(path)?)).map_err(damaged)?;
        let mut names = Vec::new();
        for sheet in
            workbook.sheets_metadata().to_vec().into_iter().filter(|sheet| sheet.typ == SheetType::WorkSheet)
        {
            if member.is_some()
                || sheet.visible == SheetVisible::Visible
                    && !as_text(&mut workbook, &sheet.name, 1)?.is_empty()
            {
                names.push(sheet.name);
            }
        }
        as_text(&mut workbook, &names[input::choose(path, "sheet", &names, member)?], usize::MAX)
    })?;
    text::parse(
        &text,
        Some(b'\t'),
        &ReadOptions { decimal: options.decimal.or(Some('.')), ..options.clone() },
    )
}

/// A line for each of the sheet's rows, with tabs between cells. It ends after `most` cells.
fn as_text(workbook: &mut Workbook, sheet: &str, most: usize) -> Result<String> {
    /// Excel's own limits.
    const ROWS: usize = 1 << 20;
    const COLUMNS: usize = 1 << 14;
    let (mut reader, mut rows, mut count) =
        (workbook.worksheet_cells_reader(sheet).map_err(damaged)?, Vec::<(usize, String)>::new(), 0);
    while let Some(cell) = reader.next_cell().map_err(damaged)?.filter(|_| count < most) {
        let Some(text) = spell(cell.get_value()) else { continue };
        let (row, column) = (cell.get_position().0 as usize, cell.get_position().1 as usize);
        if row >= ROWS || column >= COLUMNS || rows.get(row).is_some_and(|(filled, _)| column < *filled) {
            return Err(damaged("its cells are out of place"));
        }
        rows.resize(rows.len().max(row + 1), Default::default());
        let (filled, line) = &mut rows[row];
        line.extend(std::iter::repeat_n('\t', column + 1 - (*filled).max(1)));
        *line += &text;
        (*filled, count) = (column + 1, count + 1);
    }
    let width = rows.iter().map(|(filled, _)| *filled).max().unwrap_or(0);
    memory::require(12.0 * rows.len() as f64 * width as f64, "reading this sheet")?;
    let padded = |(filled, line): (usize, String)| format!("{line}{}\n", "\t".repeat(width - filled.max(1)));
    Ok(rows.into_iter().map(padded).collect())
}

fn spell(value: &DataRef) -> Option<String> {
    // In quotes, a name such as `% change` does not start a comment.
    let quoted = |text: &str| format!("\"{}\"", text.replace(['\t', '\n', '\r'], " ").replace('"', "\"\""));
    Some(match value {
        DataRef::Empty => return None,
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) if number.fract() == 0.0 && number.abs() < 1e15 => number.to_string(),
        DataRef::Float(number) => format!("{number:?}"),
        DataRef::Bool(flag) => u8::from(*flag).to_string(),
        DataRef::String(text) if text.is_empty() => return None,
        DataRef::String(text) if text.starts_with('#') => text.replace(['\t', '\n', '\r'], " "),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => quoted(text),
        DataRef::SharedString(text) => return spell(&DataRef::String(text.to_string())),
        DataRef::DateTime(time) => match time.to_ymd_hms_milli() {
            (year, month, day, 0, 0, 0, _) => format!("{year}-{month:02}-{day:02}"),
            (year, month, day, hour, minute, second, _) => {
                format!("{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}")
            }
        },
        DataRef::Error(_) => "#N/A".to_string(),
    })
}
