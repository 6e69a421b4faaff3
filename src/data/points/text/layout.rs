//! Where the numbers start: below any titles and header, and right of any index column.

use super::dialect::{self, COMMA, Separator, filled_width};
use super::lines::{self, Line, Lines};
use super::number::{is_integer, is_number, is_value};
use crate::base::{Result, bad_input};
use crate::data::points::options::ReadOptions;
use std::collections::HashSet;
use std::ops::Range;

/// With fewer rows, the spelling of the first says too little about whether it is a header.
const ENOUGH_ROWS: usize = 8;
const MOST_HEADERS: usize = 5;

pub struct Layout {
    /// The position of the first point among the content lines.
    pub first_row: usize,
    /// The cells of each row that are data.
    pub columns: Range<usize>,
    /// A name for each of `columns`, or none at all.
    pub names: Vec<String>,
    /// For each cell of a row, whether its column mostly holds numbers.
    pub is_numeric: Vec<bool>,
}

/// What the rows look like, judged from the later half of the file.
struct Body<'a> {
    separator: Separator,
    sample: Vec<Vec<&'a str>>,
    is_numeric: Vec<bool>,
}

impl Layout {
    pub fn of(lines: &Lines, separator: Separator, options: &ReadOptions) -> Result<Self> {
        let content = &lines.content[..];
        let body = Body::of(content, separator);
        let mut first_row = if options.header == Some(false) { 0 } else { body.preamble_length(content) };
        if first_row == content.len() {
            return Err(bad_input!("the file holds no rows of numbers"));
        }
        let mut header = body.header_among(&content[..first_row], content[first_row])?;
        let names_each_column = header.as_ref().is_some_and(|names| names.first() != Some(&""));
        let caption = lines.caption.map(|text| separator.split(text)).filter(|names| body.is_header(names));
        let is_named = names_each_column || caption.is_some();
        if separator == COMMA && options.decimal.is_none() && !(is_named && body.width() > 1) {
            dialect::check_commas_separate(&content[first_row..])?;
        }
        let takes_first_row = match options.header {
            _ if header.is_some() => false,
            Some(given) => given,
            None => body.is_numbered_header(&content[first_row..])?,
        };
        if takes_first_row {
            let names = separator.split(content[first_row].text);
            header = Some(if names.len() + 1 == body.width() { [&[""], &names[..]].concat() } else { names });
            first_row += 1;
        }
        if first_row == content.len() {
            return Err(bad_input!("the file holds a header, and no rows of numbers"));
        }

        let mut names = header.or(caption).unwrap_or_default();
        let width = body.width().max(filled_width(&names));
        if !names.is_empty() {
            names.resize(width, "");
        }
        let start = body.index_width(&names, &content[first_row..]).min(width - 1);
        let names = names.iter().skip(start).map(|name| name.replace("\"\"", "\"")).collect();
        let mut is_numeric = body.is_numeric;
        is_numeric.resize(width, false);
        Ok(Self { first_row, columns: start..width, names, is_numeric })
    }
}

impl<'a> Body<'a> {
    fn of(content: &[Line<'a>], separator: Separator) -> Self {
        let sample: Vec<Vec<&str>> =
            lines::sample(&content[content.len() / 2..]).map(|line| separator.split(line.text)).collect();
        let mut widths: Vec<usize> = sample.iter().map(|cells| filled_width(cells)).collect();
        widths.sort_unstable();
        let usual = widths.chunk_by(|a, b| a == b).max_by_key(|run| run.len()).map_or(1, |run| run[0].max(1));
        let mut body = Self { separator, sample, is_numeric: Vec::new() };
        let is_numeric = |column| {
            let filled = body.cells(column).filter(|cell| !cell.is_empty());
            let count = filled.clone().count();
            count > 0 && 2 * filled.filter(|cell| is_value(cell)).count() >= count
        };
        body.is_numeric = (0..usual).map(is_numeric).collect();
        body
    }

    fn width(&self) -> usize {
        self.is_numeric.len()
    }

    fn cells(&self, column: usize) -> impl Iterator<Item = &'a str> + Clone {
        self.sample.iter().filter_map(move |cells| cells.get(column).copied())
    }

    fn are_distinct(&self, column: usize) -> bool {
        self.cells(column).collect::<HashSet<_>>().len() == self.sample.len()
    }

    /// Those of a line's cells that lie in numeric columns.
    fn numeric<'c>(&self, cells: &[&'c str]) -> impl Iterator<Item = &'c str> {
        cells.iter().zip(&self.is_numeric).filter(|(_, numeric)| **numeric).map(|(cell, _)| *cell)
    }

    fn is_header(&self, cells: &[&str]) -> bool {
        filled_width(cells) == self.width() && !self.numeric(cells).any(is_value)
    }

    /// The number of lines above the first row. A damaged row counts as a row, so that it is reported.
    fn preamble_length(&self, content: &[Line]) -> usize {
        let lines = || content.iter().map(|line| self.separator.split(line.text));
        let is_sound =
            |cells: &[&str]| filled_width(cells) == self.width() && self.numeric(cells).all(is_value);
        let is_row = |cells: &[&str]| {
            let starts_with_words = self.is_numeric[0] && !cells[0].is_empty() && !is_value(cells[0]);
            let is_title = starts_with_words && filled_width(cells) != self.width();
            cells == [""] || self.numeric(cells).any(is_value) && !is_title
        };
        let is_plainly_row = |cells: &[&str]| filled_width(cells) == self.width() && is_value(cells[0]);
        let sound = lines().position(|cells| is_sound(&cells) || is_plainly_row(&cells)).unwrap_or(0);
        // Whatever stands above a header is a title, even if it holds numbers.
        let header = lines().take(sound).rposition(|cells| self.is_header(&cells));
        let start = header.filter(|_| self.width() > 1).unwrap_or(0);
        let length =
            lines().skip(start).position(|cells| is_row(&cells)).map_or(content.len(), |at| start + at);
        // Many lines of the table's own width are rows that cannot be read, and no titles.
        let mut full =
            lines().take(length).enumerate().filter(|(_, cells)| cells.len() > 1 && self.is_header(cells));
        match (full.nth(1), full.nth(MOST_HEADERS - 2)) {
            (Some((second, _)), Some(_)) => second,
            _ => length,
        }
    }

    /// The names in the lines above the first row, with an empty one for R's row names.
    fn header_among(&self, preamble: &[Line<'a>], first_row: Line) -> Result<Option<Vec<&'a str>>> {
        let is_decoration =
            |cell: &&str| cell.starts_with(['(', '[']) || !cell.contains(char::is_alphanumeric);
        let mut candidates = preamble
            .iter()
            .rev()
            .map(|line| (line, self.separator.split(line.text)))
            .filter(|(_, cells)| !cells.iter().all(is_decoration));
        let Some((line, last)) = candidates.next() else { return Ok(None) };
        let (named, row_length) = (filled_width(&last), self.sample.iter().map(Vec::len).max().unwrap_or(0));
        let has_row_names = || {
            let numbers: Vec<i64> = self.cells(0).flat_map(str::parse).collect();
            let rise = numbers.len() == self.sample.len() && numbers.is_sorted_by(|a, b| a < b);
            let quoted =
                first_row.text.starts_with('"') && (is_integer(self.sample[0][0]) || !self.is_numeric[0]);
            // Between spaces, the index's empty name leaves only an indent.
            let indented =
                line.text.starts_with(' ') && numbers.len() == self.sample.len() && self.are_distinct(0);
            quoted || named > 1 && (rise || indented || !self.is_numeric[0])
        };
        if (self.width()..=row_length).contains(&named) {
            Ok(Some(last))
        } else if named + 1 == self.width() && last.len() == named && has_row_names() {
            Ok(Some([&[""], &last[..]].concat()))
        } else if let Some((_, names)) = candidates.find(|(_, cells)| self.is_header(cells)) {
            Ok(Some(names))
        } else if named > 1 && matches!(self.separator, Separator::Mark(_)) && !is_prose(&last) {
            Err(bad_input!(
                "line {} names {named} columns, and the rows have {}; correct it, or start it with # if it \
                 is a title",
                line.number,
                self.width()
            ))
        } else {
            Ok(None)
        }
    }

    /// Whether the first of `rows` is a header of numbers, such as pandas' `0,1,2`.
    fn is_numbered_header(&self, rows: &[Line]) -> Result<bool> {
        let cells = self.separator.split(rows[0].text);
        let numbered: Vec<usize> = (0..cells.len()).filter(|&column| is_number(cells[column])).collect();
        let counts = numbered.iter().enumerate().all(|(count, &column)| cells[column] == count.to_string());
        let Some(&first) = numbered.first().filter(|_| rows.len() > 1) else { return Ok(false) };
        let has_name = self.numeric(&cells).any(|cell| !cell.is_empty() && !is_value(cell));
        let indented = rows[0].text.starts_with(' ') && cells.len() + 1 == self.width();
        let has_index = (cells[0].is_empty() || indented) && self.cells(0).all(|cell| !cell.is_empty());
        if counts && (has_index || has_name && numbered.len() > 1) {
            return Ok(true);
        }
        let stands_out = rows.len() > ENOUGH_ROWS
            && numbered
                .iter()
                .all(|&column| is_integer(cells[column]) && !self.cells(column).any(is_integer));
        if counts && stands_out && numbered.len() > 1 {
            let Line { number, text } = rows[0];
            tracing::info!("took `{text}` on line {number} for the header that pandas writes");
            Ok(true)
        } else if counts && (numbered.len() > 1 || stands_out)
            || stands_out && numbered.iter().any(|&column| cells[column] != cells[first])
        {
            Err(bad_input!(
                "line {} may be a point or may be the columns' names; set `header` to false for the first, \
                 or to true for the second",
                rows[0].number
            ))
        } else {
            Ok(false)
        }
    }

    /// How many leading columns are blank, or are an index that pandas or R left without a name.
    fn index_width(&self, names: &[&str], rows: &[Line]) -> usize {
        if names.is_empty() {
            let blanks =
                |row: &Line| self.separator.split(row.text).iter().take_while(|c| c.is_empty()).count();
            let least = rows
                .iter()
                .try_fold(usize::MAX, |least, row| Some(blanks(row).min(least)).filter(|&n| n > 0));
            return least.unwrap_or(0);
        }
        let unnamed =
            names.iter().take_while(|name| name.is_empty() || name.starts_with("Unnamed: ")).count();
        (0..unnamed).take_while(|&at| self.cells(at).all(|cell| is_integer(cell) || !is_number(cell))).count()
    }
}

/// Whether cells look like a sentence that was cut at its commas.
fn is_prose(cells: &[&str]) -> bool {
    cells.iter().any(|cell| cell.contains(' ') || cell.ends_with(':') || is_value(cell))
}
