//! A file's numbers as they are stored, and the checks that every form shares.

use super::options::{self, ReadOptions};
use crate::base::{Array, Result, bad_input, memory};

#[derive(Default)]
pub struct Table {
    pub shape: Vec<usize>,
    pub values: Vec<f64>,
    /// Whether the first index of `values` runs fastest.
    pub column_major: bool,
    pub orientation: Orientation,
    /// The columns' names, if the file has them.
    pub names: Vec<String>,
    /// For text, the first cell of each faulty column that holds no usable number, in the columns' order.
    pub faults: Vec<Fault>,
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
    pub line: usize,
    pub column: usize,
    pub cause: String,
    /// Whether most of the column is text.
    pub is_text: bool,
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
    /// Makes each row a point, and gives the columns that are its coordinates.
    pub fn arrange_points(&mut self, options: &ReadOptions) -> Result<Vec<usize>> {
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
        if options.transpose.is_none() {
            self.check_not_sideways()?;
        }
        self.chosen_columns(options)
    }

    pub fn into_array(mut self, options: &ReadOptions) -> Result<Array> {
        self.orient(options)?;
        if self.shape.len() == 2 {
            return self.select(&self.chosen_columns(options)?);
        } else if options.columns.is_some() {
            return Err(bad_input!("`columns` needs an array of two axes, not of shape {:?}", self.shape));
        }
        let values = (0..self.values.len()).map(|position| {
            let stored = if self.column_major { self.reversed_position(position) } else { position };
            narrow(self.values[stored])
                .map_err(|cause| bad_input!("element {position} (counting from 0, row by row) {cause}"))
        });
        Ok(Array::new(self.shape.clone(), values.collect::<Result<_>>()?))
    }

    pub fn at(&self, row: usize, column: usize) -> f64 {
        self.values
            [if self.column_major { column * self.shape[0] + row } else { row * self.shape[1] + column }]
    }

    pub fn column(&self, column: usize) -> impl Iterator<Item = f64> + Clone {
        (0..self.shape[0]).map(move |row| self.at(row, column))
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

    fn orient(&mut self, options: &ReadOptions) -> Result<()> {
        if options.transpose.unwrap_or(self.orientation == Orientation::Transposed) {
            self.check_cells(self.faults.iter())?;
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

    fn chosen_columns(&self, options: &ReadOptions) -> Result<Vec<usize>> {
        let columns = match &options.columns {
            Some(columns) => options::positions(columns, &self.names, self.shape[1])?,
            None => (0..self.shape[1]).collect(),
        };
        self.check_cells(columns.iter().filter_map(|&column| self.fault(column))).map(|()| columns)
    }

    fn fault(&self, column: usize) -> Option<&Fault> {
        self.faults.binary_search_by_key(&column, |fault| fault.column).ok().map(|at| &self.faults[at])
    }

    fn check_cells<'a>(&self, used: impl Iterator<Item = &'a Fault>) -> Result<()> {
        let Some(fault) = used.min_by_key(|fault| (fault.line, fault.column)) else { return Ok(()) };
        let is_numeric = |column| self.fault(column).is_none_or(|fault| !fault.is_text);
        let remedy = if fault.is_text && (0..self.shape[1]).any(is_numeric) {
            format!("choose the coordinates with `columns`, such as {}", self.column_list(is_numeric))
        } else {
            "correct the row, or start it with # to leave it out".to_string()
        };
        Err(bad_input!("line {}, {} {}; {remedy}", fault.line, self.column_title(fault.column), fault.cause))
    }

    pub fn select(&self, columns: &[usize]) -> Result<Array> {
        let mut values = Vec::with_capacity(self.shape[0] * columns.len());
        for row in 0..self.shape[0] {
            for &column in columns {
                values.push(narrow(self.at(row, column)).map_err(|cause| {
                    bad_input!(
                        "row {row}, column {column} (counting from 0) {cause}; correct or remove the row"
                    )
                })?);
            }
        }
        Ok(Array::new([self.shape[0], columns.len()], values))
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
