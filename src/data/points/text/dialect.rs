//! Which separator and which decimal mark a file uses.

use super::lines::{self, Line, Lines};
use super::number::{self, Notation};
use crate::base::{Result, bad_input};

#[derive(Clone, Copy, PartialEq)]
pub enum Separator {
    Mark(char),
    /// Any run of spaces and tabs.
    Blanks,
    /// The table has one column.
    Absent,
}

pub const COMMA: Separator = Separator::Mark(',');
const SEMICOLON: Separator = Separator::Mark(';');

impl Separator {
    /// A line's cells, without their quotes and padding.
    pub fn split(self, line: &str) -> Vec<&str> {
        let mut cells: Vec<&str> = match self {
            Separator::Absent => vec![line],
            Separator::Mark(mark) if !line.contains('"') => line.split(mark).collect(),
            _ => {
                let mut quoted = false;
                let cuts = |c: char| {
                    quoted ^= c == '"';
                    !quoted && (self == Self::Mark(c) || self == Self::Blanks && matches!(c, ' ' | '\t'))
                };
                line.split(cuts).filter(|cell| self != Separator::Blanks || !cell.is_empty()).collect()
            }
        };
        for cell in &mut cells {
            let trimmed = cell.trim();
            *cell =
                trimmed.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map_or(trimmed, str::trim);
        }
        cells
    }
}

/// The number of cells up to the last that is not empty.
pub fn filled_width(cells: &[&str]) -> usize {
    cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
}

/// Of the separators that most rows have, the one that leaves the largest share of numbers.
pub fn separator(lines: &Lines, decimal: Option<char>) -> Separator {
    if let Some(mark) = lines.declared {
        return Separator::Mark(char::from(mark));
    }
    // The later half is clear of titles, even in a short file.
    let sample: Vec<Line> = lines::sample(&lines.content[lines.content.len() / 2..]).collect();
    let has_quotes = sample.iter().any(|line| line.text.contains('"'));
    let mut best = (Separator::Absent, 0.0);
    for candidate in [SEMICOLON, Separator::Mark('\t'), Separator::Mark('|'), COMMA, Separator::Blanks] {
        let rows: Vec<Vec<&str>> = sample.iter().map(|line| candidate.split(line.text)).collect();
        let is_common = 2 * rows.iter().filter(|cells| cells.len() > 1).count() >= rows.len();
        if !is_common || candidate == COMMA && decimal == Some(',') && !has_quotes {
            continue;
        }
        let cells = rows.iter().flatten().filter(|cell| !cell.is_empty());
        // In `1,5 200,25` the space separates columns, not the thousands of `5 200`.
        let is_whole = |cell: &&&str| candidate != COMMA || !cell.contains(' ');
        let is_numeric = |cell: &&&str| number::is_number(cell) || number::is_missing(cell);
        let numbers = cells.clone().filter(is_whole).filter(is_numeric).count();
        let share = (numbers + 1) as f64 / (cells.count() + 1) as f64;
        if share > best.1 {
            best = (candidate, share);
        }
    }
    // A few decimal commas in one column of whole numbers leave the rows ragged, which is refused.
    let has_comma = sample.iter().any(|line| COMMA.split(line.text).len() > 1);
    if best.0 == Separator::Absent && has_comma && decimal != Some(',') { COMMA } else { best.0 }
}

/// Refuses rows such as `1,5`, which may each be one number or two, unless a header has settled it.
pub fn check_commas_separate(rows: &[Line]) -> Result<()> {
    let is_fraction = |text: &str| number::is_digits(text.split(['e', 'E', 'd', 'D']).next().unwrap_or(text));
    let (mut widest, mut padded, mut example) = (0, false, None);
    for row in lines::sample(rows) {
        let cells: Vec<&str> = row.text.trim().split(',').collect();
        for pair in cells.chunks(2) {
            if !number::is_integer(pair[0]) || !pair.get(1).is_none_or(|fraction| is_fraction(fraction)) {
                return Ok(());
            }
            padded |= pair[0] == "-0" || pair.get(1).is_some_and(|f| f.len() > 1 && f.starts_with('0'));
        }
        widest = widest.max(cells.len());
        example = example.or((cells.len() > 1).then_some(row));
    }
    match example {
        Some(row) if widest == 2 || padded => Err(bad_input!(
            "line {}: in `{}`, a comma may be a decimal mark or may separate columns; set `decimal` to \",\" \
             for the first, or to \".\" for the second",
            row.number,
            row.text.chars().take(40).collect::<String>()
        )),
        _ => Ok(()),
    }
}

/// The decimal mark that the user gave, or else the one that the cells show.
pub fn notation(
    rows: &[Line],
    separator: Separator,
    holds_numbers: impl Fn(usize) -> bool,
    given: Option<char>,
) -> Result<Notation> {
    if let Some(decimal) = given {
        return Ok(Notation { decimal, grouped: true });
    }
    let mut marked = Vec::new();
    for row in lines::sample(rows) {
        let cells = separator.split(row.text).into_iter().enumerate();
        let with_mark = cells.filter(|&(column, cell)| holds_numbers(column) && cell.contains(['.', ',']));
        marked.extend(with_mark.map(|(_, cell)| (row.number, cell)));
    }
    let proofs = |decimal: char| {
        let proves = |cell: &str| {
            Notation { decimal, grouped: true }.parse(cell).is_some()
                && Notation { decimal: number::other_mark(decimal), grouped: true }.parse(cell).is_none()
        };
        marked.iter().filter(|(_, cell)| proves(cell)).count()
    };
    let decimal = match (proofs('.'), proofs(',')) {
        (0, 0) => {
            // Every mark has three digits after it. Programs that write semicolons write decimal commas.
            let usual = if separator == SEMICOLON { ',' } else { '.' };
            let unusual =
                marked.iter().find(|(_, cell)| number::has_thousands(cell, number::other_mark(usual)));
            if let Some((line, cell)) = unusual {
                return Err(bad_input!(
                    "line {line}: the mark in `{cell}` may be a decimal mark or may separate thousands; set \
                     `decimal` to the file's decimal mark, \".\" or \",\""
                ));
            }
            usual
        }
        (points, commas) if points >= commas => '.',
        _ => ',',
    };
    let grouped = marked.iter().any(|(_, cell)| cell.contains('.') && cell.contains(','));
    Ok(Notation { decimal, grouped })
}
