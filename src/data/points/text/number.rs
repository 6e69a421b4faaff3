//! Numbers as programs and spreadsheets spell them.

use crate::data::points::table;

#[derive(Clone, Copy)]
pub struct Notation {
    pub decimal: char,
    /// Whether the other of `.` and `,` is known to separate thousands.
    pub grouped: bool,
}

impl Notation {
    pub fn parse(self, cell: &str) -> Option<f64> {
        if (self.decimal == '.' || !cell.contains('.'))
            && let Ok(value) = cell.parse()
        {
            return Some(value);
        }
        let other = other_mark(self.decimal);
        let (whole, fraction) = cell.split_once(self.decimal).unwrap_or((cell, ""));
        let mut groupers = [other, ' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '\u{2019}'].into_iter();
        let grouper = groupers.find(|&mark| (self.grouped || mark != other) && has_thousands(whole, mark));
        if fraction.contains(other) || whole.contains(other) && grouper != Some(other) || cell.ends_with(',')
        {
            return None;
        }
        let mut plain = String::with_capacity(cell.len() + 1);
        for (at, character) in cell.char_indices().filter(|&(at, c)| Some(c) != grouper || at > whole.len()) {
            // Fortran drops the letter from an exponent of three digits.
            if "+-".contains(character)
                && at + 4 == cell.len()
                && at > whole.len()
                && !plain.contains(['e', 'E'])
            {
                plain.push('e');
            }
            plain.push(match character {
                'd' | 'D' => 'e',
                '\u{2212}' => '-',
                ',' => '.',
                other => other,
            });
        }
        plain.parse().ok()
    }

    /// Why a cell is of no use, as the end of a sentence.
    pub fn complaint(self, cell: &str) -> String {
        let shown: String = cell.chars().take(40).collect();
        match self.parse(cell).map(table::narrow) {
            Some(Err(cause)) => cause,
            _ if cell.is_empty() => "is empty".to_string(),
            _ if is_missing(cell) => format!("is `{shown}`, a missing value"),
            _ if is_number(cell) => format!(
                "is `{shown}`, but the decimal mark was taken to be \"{}\" (`decimal` sets it, and makes the \
                 other mark separate thousands)",
                self.decimal
            ),
            _ => format!("is `{shown}`, not a number"),
        }
    }
}

pub fn other_mark(mark: char) -> char {
    if mark == '.' { ',' } else { '.' }
}

/// Whether the cell is a number in either notation.
pub fn is_number(cell: &str) -> bool {
    ['.', ','].into_iter().any(|decimal| Notation { decimal, grouped: true }.parse(cell).is_some())
}

pub fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

pub fn is_integer(cell: &str) -> bool {
    is_digits(unsigned(cell))
}

/// Whether the text is an integer with `mark` between its thousands.
pub fn has_thousands(text: &str, mark: char) -> bool {
    unsigned(text).split_once(mark).is_some_and(|(first, rest)| {
        is_digits(first)
            && first.len() <= 3
            && !first.starts_with('0')
            && rest.split(mark).all(|group| group.len() == 3 && is_digits(group))
    })
}

/// Whether the cell is a program's word for a missing value, or a spreadsheet's error such as `#DIV/0!`.
pub fn is_missing(cell: &str) -> bool {
    const WORDS: [&str; 11] =
        ["NA", "<NA>", "N/A", "n/a", "NULL", "null", "None", "missing", "?", "#N/A", "#NV"];
    let is_error = cell.len() > 3 && cell.starts_with('#') && cell.ends_with(['!', '?']);
    WORDS.contains(&cell) || is_error && !cell.contains(char::is_lowercase)
}

/// Whether the cell stands for a number, even a missing or mistyped one, and so cannot be a name.
pub fn is_value(cell: &str) -> bool {
    let mostly_digits = !cell.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && 2 * cell.bytes().filter(|byte| byte.is_ascii_digit() || *byte == b'.').count() > cell.len();
    mostly_digits || is_missing(cell) || is_number(cell)
}

fn unsigned(cell: &str) -> &str {
    cell.strip_prefix(['-', '+', '\u{2212}']).unwrap_or(cell)
}
