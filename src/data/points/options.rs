//! What a user can say about a file, where the file leaves room for doubt.

use crate::base::{Result, bad_input, words};
use crate::options::read::{self, flag, list, one_of, some};
use crate::options::schema;
use rhai::Dynamic;

schema! {
    #[derive(Clone, Debug, Default)]
    pub struct ReadOptions() {
        /// The columns to take, by name or from 0: an array, or text such as "x,y" or "0..3".
        columns: Option<Vec<Column>> = option(some(read_columns), None => "all");
        /// Whether the file stores one point to a column.
        transpose: Option<bool> = option(some(flag), None => "detected");
        /// Whether a text file's first row names the columns.
        header: Option<bool> = option(some(flag), None => "detected");
        /// A text file's decimal mark, "." or ",".
        decimal: Option<char> = option(some(one_of(&['.', ','])), None => "detected");
        /// The rows to take, by the label in one column: "day=7", or "day=0,1" for several labels.
        rows: Option<Label> = option(some(|given| Label::parse(&read::text(given)?)), None => "all");
        /// "refuse" or "drop" a row in which a chosen column has no value.
        missing: Missing = option(one_of(&[Missing::Refuse, Missing::Drop]), Missing::Refuse);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Missing {
    #[default]
    Refuse,
    Drop,
}

/// The rows whose cell in a column is one of some values.
#[derive(Clone, Debug)]
pub struct Label {
    pub column: Column,
    pub values: String,
}

impl Label {
    pub fn parse(text: &str) -> Result<Self> {
        let Some((column, values)) = text.split_once('=') else {
            return Err(bad_input!("write it as COLUMN=LABEL, such as \"day=7\", and not as {text:?}"));
        };
        Ok(Self { column: Column::parse(column), values: values.trim_start_matches('=').trim().to_string() })
    }
}

/// All that is asked of a file.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub options: &'a ReadOptions,
    /// The column, or else the file, that holds each point's weight.
    pub mass: Option<&'a str>,
    /// The names of the coordinates, if they are known: those of a map that is to move the points.
    pub known: &'a [String],
}

impl<'a> From<&'a ReadOptions> for Request<'a> {
    fn from(options: &'a ReadOptions) -> Self {
        Self { options, mass: None, known: &[] }
    }
}

fn read_columns(given: &Dynamic) -> Result<Vec<Column>> {
    let column = |item: &Dynamic| {
        read::text(item).map(Column::Name).or_else(|_| read::count(item, 0).map(Column::Index))
    };
    read::text(given).map(|text| Column::parse_list(&text)).or_else(|_| list(column)(given))
}

impl ReadOptions {
    pub(super) fn validate(&self) -> Result<()> {
        if let Some(mark) = self.decimal.filter(|mark| !['.', ','].contains(mark)) {
            return Err(bad_input!("`decimal` must be \".\" or \",\", not \"{mark}\""));
        }
        if self.columns.as_ref().is_some_and(Vec::is_empty) {
            return Err(bad_input!("`columns` is empty; name at least one column, or leave it out"));
        }
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Column {
    Name(String),
    /// Counts from 0, after any unnamed index column.
    Index(usize),
}

impl Column {
    pub fn parse(text: &str) -> Column {
        text.trim().parse().map_or_else(|_| Column::Name(text.trim().to_string()), Column::Index)
    }

    /// Parses names, positions and ranges that leave out their end: `x,y,3,8..16`.
    pub fn parse_list(list: &str) -> Vec<Column> {
        const LONGEST_RANGE: usize = 1 << 20;
        let range = |item: &str| {
            let (start, end) = item.split_once("..")?;
            Some(start.parse().ok()?..end.parse().ok()?)
                .filter(|range: &std::ops::Range<usize>| (1..=LONGEST_RANGE).contains(&range.len()))
        };
        let items = list.split(',').map(str::trim).filter(|item| !item.is_empty());
        items
            .flat_map(|item| match range(item) {
                Some(range) => range.map(Column::Index).collect(),
                None => vec![Column::parse(item)],
            })
            .collect()
    }
}

/// The positions of `columns` in a table of `width` columns, whose `names` are empty if it has none.
pub(super) fn positions(columns: &[Column], names: &[String], width: usize) -> Result<Vec<usize>> {
    // Under a header such as `id,0,1`, whoever asks for 0 and 1 means the names.
    let numbers_are_names =
        columns.iter().all(|column| !matches!(column, Column::Index(i) if !names.contains(&i.to_string())));
    let mut taken = vec![false; width];
    let mut positions = Vec::new();
    for column in columns {
        let position = match column {
            Column::Name(name) => position_of(name, names)?,
            Column::Index(index) if numbers_are_names => position_of(&index.to_string(), names)?,
            Column::Index(index) if *index < width => *index,
            Column::Index(index) => {
                return Err(bad_input!(
                    "`columns` asks for column {index}, but they count from 0, after any unnamed index \
                     column, and the last is {}",
                    width - 1
                ));
            }
        };
        if std::mem::replace(&mut taken[position], true) {
            return Err(bad_input!("`columns` names column {position} twice"));
        }
        positions.push(position);
    }
    Ok(positions)
}

/// The position of one column, if the table has it.
pub(super) fn position(column: &Column, names: &[String], width: usize) -> Option<usize> {
    positions(std::slice::from_ref(column), names, width).ok().map(|found| found[0])
}

fn position_of(name: &str, names: &[String]) -> Result<usize> {
    let mut matches = (0..names.len()).filter(|&position| names[position] == name);
    match (matches.next(), matches.next()) {
        (Some(position), None) => Ok(position),
        (Some(_), Some(_)) => Err(bad_input!("two columns are named `{name}`; give `columns` as positions")),
        _ if names.is_empty() => Err(bad_input!(
            "`columns` asks for `{name}`, but the columns have no names; give positions, counting from 0"
        )),
        _ => Err(bad_input!(
            "no column is named `{name}`; {}",
            words::suggest(name, names.iter().map(String::as_str))
        )),
    }
}
