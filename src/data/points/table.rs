//! A file's numbers as they are stored, and the checks that every form shares.

use super::options::{Missing, ReadOptions};
use crate::base::{Array, Result, bad_input, memory};
use std::collections::HashSet;

const DROP_THEM: &str = "or set `missing` to \"drop\" to leave out all such rows";

#[derive(Default)]
pub struct Table {
    pub shape: Vec<usize>,
    pub values: Vec<f64>,
    /// Whether the first index of `values` runs fastest.
    pub column_major: bool,
    /// Where `values` lie, if they are only those that are not zero.
    pub pattern: Option<Pattern>,
    pub orientation: Orientation,
    /// The columns' names, if the file has them.
    pub names: Vec<String>,
    /// The cells that hold no usable number, and so are NaN. Of a column of text only the first is here.
    pub faults: Vec<Fault>,
    /// For text, the line of each row.
    pub lines: Vec<usize>,
    /// The cells of the column that `rows` names, where they may be text or lie beside the table.
    pub labels: Option<Vec<String>>,
    /// The column that `mass` names, where it lies beside the table.
    pub masses: Option<Vec<f64>>,
    /// The file's row for each of the table's, once some are left out.
    pub kept: Option<Vec<usize>>,
}

/// Compressed rows, or columns if the table is column-major: line i has the values from `starts[i]` to `starts[i + 1]`.
pub struct Pattern {
    pub starts: Vec<usize>,
    /// Rising within each line.
    pub indices: Vec<usize>,
}

/// What the form says about which axis counts the points.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Orientation {
    /// The rows, unless the user arranged them otherwise.
    #[default]
    Usual,
    /// Plain HDF5, in which Julia, R and Fortran store the transpose without a sign.
    Unmarked,
    /// The program that wrote the file stores the transpose.
    Transposed,
    /// The file names its axes.
    Stated,
}

pub struct Fault {
    pub row: usize,
    pub column: usize,
    pub cause: String,
    /// The cell is empty, or says that its value is not known.
    pub is_missing: bool,
    /// Whether most of the column is text.
    pub is_text: bool,
}

/// Marks the columns in which most cells are neither numbers nor missing, such as dates, and keeps one fault of each.
pub fn mark_text_columns(faults: &mut Vec<Fault>, shape: &[usize]) {
    let (mut words, mut filled) = (vec![0; shape[1]], vec![shape[0]; shape[1]]);
    for fault in faults.iter() {
        if fault.is_missing { filled[fault.column] -= 1 } else { words[fault.column] += 1 }
    }
    let mut is_noted = vec![false; shape[1]];
    faults.retain_mut(|fault| {
        fault.is_text |= words[fault.column] > 1 && 2 * words[fault.column] > filled[fault.column];
        !(fault.is_text && std::mem::replace(&mut is_noted[fault.column], true))
    });
}

/// Refuses a shape whose values cannot be held, both as they are read and as they are kept.
pub fn require_memory(shape: &[usize]) -> Result<()> {
    let count: f64 = shape.iter().map(|&length| length as f64).product();
    if shape.contains(&0) {
        return Err(bad_input!("the array is empty: its shape is {shape:?}"));
    }
    memory::require(count * 12.0, format_args!("reading an array of shape {shape:?}"))
}

/// The value in f32, or the end of a sentence that says why there is none.
pub fn narrow(value: f64) -> Result<f32, String> {
    match value as f32 {
        narrow if narrow.is_finite() => Ok(narrow),
        _ if value.is_finite() => Err(format!("is {value:e}, beyond the range of 32-bit floats (3.4e38)")),
        _ => Err(format!("is {value}")),
    }
}

impl Table {
    /// Makes each row a point.
    pub fn arrange_points(&mut self, options: &ReadOptions) -> Result<()> {
        match self.shape[..] {
            [count] => self.shape = vec![count, 1],
            [_, _] => self.orient(options)?,
            _ => {
                return Err(bad_input!(
                    "the array has the shape {:?}, and a point set has one row per point; reshape it to \
                     [points, dimension]",
                    self.shape
                ));
            }
        }
        options.transpose.map_or_else(|| self.check_not_sideways(), |_| Ok(()))
    }

    /// The whole of an array that has any number of axes.
    pub fn into_array(self) -> Result<Array> {
        let values = (0..self.values.len()).map(|position| {
            let stored = if self.column_major { self.reversed_position(position) } else { position };
            narrow(self.values[stored])
                .map_err(|cause| bad_input!("element {position} (counting from 0, row by row) {cause}"))
        });
        Ok(Array::new(self.shape.clone(), values.collect::<Result<_>>()?))
    }

    pub fn at(&self, row: usize, column: usize) -> f64 {
        let row = self.row_in_file(row);
        let (line, index) = if self.column_major { (column, row) } else { (row, column) };
        let Some(Pattern { starts, indices }) = &self.pattern else {
            return self.values[line * self.shape[usize::from(!self.column_major)] + index];
        };
        let found = indices[starts[line]..starts[line + 1]].binary_search(&index);
        found.map_or(0.0, |at| self.values[starts[line] + at])
    }

    pub fn row_in_file(&self, row: usize) -> usize {
        self.kept.as_ref().map_or(row, |kept| kept[row])
    }

    pub fn row_count(&self) -> usize {
        self.kept.as_ref().map_or(self.shape[0], Vec::len)
    }

    /// Leaves out the rows for which `keep` fails.
    pub fn retain(&mut self, keep: impl Fn(&Self, usize) -> bool) {
        let kept = (0..self.row_count()).filter(|&row| keep(self, row)).map(|row| self.row_in_file(row));
        self.kept = Some(kept.collect());
    }

    /// How messages name one of the file's rows.
    pub fn place(&self, row_in_file: usize) -> String {
        self.lines
            .get(row_in_file)
            .map_or_else(|| format!("row {row_in_file} (counting from 0)"), |line| format!("line {line}"))
    }

    pub fn column(&self, column: usize) -> impl Iterator<Item = f64> + Clone {
        (0..self.row_count()).map(move |row| self.at(row, column))
    }

    pub fn column_title(&self, column: usize) -> String {
        match self.names.get(column).filter(|name| !name.is_empty()) {
            Some(name) => format!("column `{name}`"),
            None => format!("column {column} (counting from 0)"),
        }
    }

    /// A value of `columns`, in quotes, that picks those for which `keep` holds.
    pub fn column_list(&self, keep: impl Fn(usize) -> bool) -> String {
        let kept: Vec<usize> = (0..self.shape[1]).filter(|&column| keep(column)).collect();
        let name = |&column: &usize| self.names.get(column).filter(|n| !n.is_empty() && !n.contains(','));
        let items = match kept.iter().map(name).map(Option::<&String>::cloned).collect() {
            Some(names) if kept.len() <= 8 => names,
            _ => Vec::from_iter(kept.chunk_by(|a, b| a + 1 == *b).flat_map(|run| match run {
                [first, _, _, .., last] => vec![format!("{first}..{}", last + 1)],
                _ => run.iter().map(usize::to_string).collect(),
            })),
        };
        format!("\"{}\"", items.join(","))
    }

    pub fn orient(&mut self, options: &ReadOptions) -> Result<()> {
        if options.transpose.unwrap_or(self.orientation == Orientation::Transposed) {
            let is_dropped = |fault: &&Fault| fault.is_missing && options.missing == Missing::Drop;
            self.refuse_first(self.faults.iter().filter(|fault| !is_dropped(fault)))?;
            (self.faults, self.lines, self.labels, self.masses) = Default::default();
            self.shape.reverse();
            self.column_major ^= true;
            self.names.clear();
        }
        Ok(())
    }

    fn check_not_sideways(&self) -> Result<()> {
        let (rows, width) = (self.shape[0], self.shape[1]);
        let sideways = match self.orientation {
            Orientation::Stated => false,
            Orientation::Usual => self.names.is_empty() && width > (8 * rows).max(256),
            Orientation::Unmarked | Orientation::Transposed => width > (2 * rows).max(4),
        };
        if !sideways {
            return Ok(());
        }
        let transposed = self.orientation == Orientation::Transposed;
        Err(bad_input!(
            "this reads as {rows} points of dimension {width}, and may be the transpose, as Julia and MATLAB \
             store it; set `transpose` to {} for {width} points of dimension {rows}, or to {transposed} if \
             it is right",
            !transposed
        ))
    }

    /// Refuses a cell without a number, among these columns and the rows that are kept.
    pub fn check_cells(&self, columns: &[usize]) -> Result<()> {
        let used: HashSet<usize> = columns.iter().copied().collect();
        let is_kept = |row| self.kept.as_ref().is_none_or(|kept| kept.binary_search(row).is_ok());
        let faults = self.faults.iter().filter(|fault| used.contains(&fault.column));
        self.refuse_first(faults.filter(|fault| fault.is_text || is_kept(&fault.row)))
    }

    fn refuse_first<'a>(&self, faults: impl Iterator<Item = &'a Fault>) -> Result<()> {
        let Some(fault) = faults.min_by_key(|fault| (!fault.is_text, fault.row, fault.column)) else {
            return Ok(());
        };
        let texts: HashSet<usize> =
            self.faults.iter().filter(|fault| fault.is_text).map(|fault| fault.column).collect();
        let remedy = match fault {
            Fault { is_text: true, .. } if texts.len() < self.shape[1] => {
                let numeric = self.column_list(|column| !texts.contains(&column));
                format!("choose the coordinates with `columns`, such as {numeric}")
            }
            Fault { is_missing: true, .. } => format!("correct the row, {DROP_THEM}"),
            _ if self.lines.is_empty() => "correct or remove the row".to_string(),
            _ => "correct the row, or start it with # to leave it out".to_string(),
        };
        Err(bad_input!(
            "{}, {} {}; {remedy}",
            self.place(fault.row),
            self.column_title(fault.column),
            fault.cause
        ))
    }

    pub fn select(&self, columns: &[usize]) -> Result<Array> {
        let shape = [self.row_count(), columns.len()];
        memory::require(4.0 * shape[0] as f64 * shape[1] as f64, format_args!("an array of shape {shape:?}"))
            .map_err(|error| error.reword(|text| text + "; choose fewer `columns` or `rows`"))?;
        let mut values = Vec::with_capacity(shape[0] * shape[1]);
        for row in 0..shape[0] {
            for &column in columns {
                let value = self.at(row, column);
                values.push(narrow(value).map_err(|cause| {
                    let remedy = if value.is_nan() { format!(", {DROP_THEM}") } else { String::new() };
                    let row = self.row_in_file(row);
                    bad_input!("row {row}, column {column} (counting from 0) {cause}; correct or remove the row{remedy}")
                })?);
            }
        }
        Ok(Array::new(shape, values))
    }

    /// Where a column-major array keeps the element that is at `position` row by row.
    fn reversed_position(&self, mut position: usize) -> usize {
        self.shape.iter().rev().fold(0, |stored, &length| {
            let index = position % length;
            position /= length;
            stored * length + index
        })
    }
}
