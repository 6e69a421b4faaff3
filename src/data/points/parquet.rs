//! Parquet tables. A column of lists, as embeddings are kept, gives a column for each item.

use super::options::{self, ReadOptions};
use super::table::{self, Fault, Table};
use crate::base::{Error, Result, bad_input, memory};
use crate::data::input::{self, damaged};
use parquet::basic::LogicalType;
use parquet::errors::ParquetError;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::{Field, Row};
use parquet::schema::types::ColumnDescPtr;
use std::path::Path;

pub const MAGIC: &[u8] = b"PAR1";

pub fn read(path: &Path, options: &ReadOptions) -> Result<Table> {
    input::guarded(|| {
        let reader = SerializedFileReader::new(input::open(path)?).map_err(unreadable)?;
        let chunks = reader.metadata().row_groups().iter().flat_map(|group| group.columns());
        let bytes = chunks
            .map(|chunk| 12.0 * chunk.num_values().max(0) as f64 + chunk.uncompressed_size().max(0) as f64);
        memory::require(bytes.sum(), "reading this table")?;
        // The reader gives times in nanoseconds as plain integers.
        let is_time = |column: &&ColumnDescPtr| {
            matches!(
                column.logical_type_ref(),
                Some(LogicalType::Time { .. } | LogicalType::Timestamp { .. })
            )
        };
        let columns = reader.metadata().file_metadata().schema_descr().columns();
        let times: Vec<&str> = columns.iter().filter(is_time).map(|column| column.name()).collect();
        let (mut table, mut label, mut labels) = (Table::default(), None, Vec::new());
        let (mut count, mut is_noted) = (0, Vec::new());
        for row in reader.get_row_iter(None).map_err(unreadable)? {
            let row = row.map_err(unreadable)?;
            if count == 0 {
                table.names = cells(&row)
                    .map(|(name, item, _)| item.map_or(name.clone(), |item| format!("{name}[{item}]")))
                    .collect();
                label = options
                    .rows
                    .as_ref()
                    .and_then(|label| options::position(&label.column, &table.names, table.names.len()));
                is_noted = vec![false; table.names.len()];
                let shape = [reader.metadata().file_metadata().num_rows().max(1) as usize, table.names.len()];
                table::require_memory(&shape)?;
                table.values.reserve_exact(shape[0] * shape[1]);
            }
            if cells(&row).count() != table.names.len() {
                return Err(bad_input!(
                    "the lists in row {count} (counting from 0) are not as long as those in the first; correct or remove the row"
                ));
            }
            for (column, (name, _, field)) in cells(&row).enumerate() {
                let value = number(field).filter(|_| !times.contains(&name.as_str()));
                if value.is_none() && !std::mem::replace(&mut is_noted[column], true) {
                    let cause = if times.contains(&name.as_str()) {
                        "is a time".to_string()
                    } else {
                        format!("is `{:.40}`, not a number", text(field))
                    };
                    table.faults.push(Fault { row: count, column, cause, is_missing: false, is_text: true });
                }
                table.values.push(value.unwrap_or(f64::NAN));
                labels.extend(
                    (label == Some(column))
                        .then(|| value.map_or_else(|| text(field), |value| value.to_string())),
                );
            }
            count += 1;
        }
        if count == 0 {
            return Err(bad_input!("the table has no rows"));
        }
        Ok(Table { shape: vec![count, table.names.len()], labels: label.map(|_| labels), ..table })
    })
}

/// Each cell's column, its place in that column's list, and its value. The unnamed index of pandas is left out.
fn cells(row: &Row) -> impl Iterator<Item = (&String, Option<usize>, &Field)> {
    row.get_column_iter().filter(|(name, _)| !name.starts_with("__index_level_")).flat_map(|(name, field)| {
        let items = if let Field::ListInternal(list) = field { Some(list.elements()) } else { None };
        let each = items.unwrap_or(std::slice::from_ref(field)).iter().enumerate();
        each.map(move |(item, field)| (name, items.map(|_| item), field))
    })
}

fn number(field: &Field) -> Option<f64> {
    Some(match *field {
        Field::Null => f64::NAN,
        Field::Bool(value) => value.into(),
        Field::Byte(value) => value.into(),
        Field::Short(value) => value.into(),
        Field::Int(value) => value.into(),
        Field::Long(value) => value as f64,
        Field::UByte(value) => value.into(),
        Field::UShort(value) => value.into(),
        Field::UInt(value) => value.into(),
        Field::ULong(value) => value as f64,
        Field::Float16(value) => value.into(),
        Field::Float(value) => value.into(),
        Field::Double(value) => value,
        Field::Decimal(_) => field.to_string().parse().ok()?,
        _ => return None,
    })
}

fn text(field: &Field) -> String {
    if let Field::Str(text) = field { text.clone() } else { field.to_string() }
}

fn unreadable(cause: ParquetError) -> Error {
    match cause.to_string() {
        text if text.contains("Disabled feature") || matches!(cause, ParquetError::NYI(_)) => {
            bad_input!(
                "this Parquet file cannot be read ({text}); save it with snappy, gzip, zstd or lz4, and with plain columns"
            )
        }
        text => damaged(text),
    }
}
