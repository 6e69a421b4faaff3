//! The text of a script and of its modules, for messages.
//!
//! Each file is compiled as if it began after the one before, so a line number alone names its file.

use crate::base::{Result, bad_input};
use rhai::Position;
use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

/// Rhai counts lines in 16 bits.
const MOST_LINES: usize = 65_000;

#[derive(Default)]
pub struct Sources {
    files: Vec<File>,
    /// How many arguments each of the script's functions and closures takes, captured ones included,
    /// with their names.
    pub arities: HashMap<String, HashMap<usize, Vec<String>>>,
    pub makes_game: bool,
    pub variables: BTreeSet<String>,
    /// The names that are written out in calls of `param`.
    pub parameter_names: Vec<String>,
}

struct File {
    path: PathBuf,
    lines_before: usize,
    lines: Vec<String>,
}

/// A script's text, however an editor saved it.
pub fn read(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path)
        .map_err(|error| bad_input!("cannot read the script {}: {error}", path.display()))?;
    let (text, _, is_damaged) = encoding_rs::UTF_8.decode(&bytes);
    if is_damaged || text.contains('\0') {
        let line = 1 + text.split(['\u{FFFD}', '\0']).next().unwrap_or_default().matches('\n').count();
        return Err(bad_input!(
            "{}:{line}: this is not UTF-8 text; save the script as UTF-8",
            path.display()
        ));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

impl Sources {
    /// Takes in a file, and returns the text to compile.
    pub fn add(&mut self, path: &Path, text: &str) -> Result<String> {
        let lines_before = self.files.last().map_or(0, |file| file.lines_before + file.lines.len() + 1);
        let lines: Vec<String> = text.split('\n').map(str::to_string).collect();
        if lines_before + lines.len() > MOST_LINES || lines.iter().any(|line| line.len() > MOST_LINES) {
            return Err(bad_input!(
                "{}: a script and its modules may have {MOST_LINES} lines of up to as many characters; keep data in files, and `load` it",
                path.display()
            ));
        }
        self.files.push(File { path: path.to_path_buf(), lines_before, lines });
        Ok("\n".repeat(lines_before) + text)
    }

    /// The file and the line in it, from 1.
    fn locate(&self, position: Position) -> Option<(&File, usize)> {
        let line = position.line()?;
        let file = self.files.iter().rfind(|file| file.lines_before < line)?;
        Some((file, (line - file.lines_before).min(file.lines.len())))
    }

    /// `FILE:LINE`
    pub fn place(&self, position: Position) -> String {
        self.locate(position)
            .map_or("its end".to_string(), |(file, line)| format!("{}:{line}", file.path.display()))
    }

    /// The text of a position's line before it, and from it on.
    pub fn split(&self, position: Position) -> Option<(&str, &str)> {
        let (file, line) = self.locate(position)?;
        let text = &file.lines[line - 1];
        let column = text.char_indices().nth(position.position().unwrap_or(1) - 1);
        Some(text.split_at(column.map_or(text.len(), |(offset, _)| offset)))
    }

    /// The place and its text, to follow a message.
    pub fn quote(&self, position: Position) -> String {
        let Some((file, line)) = self.locate(position) else { return String::new() };
        // An error at the end of the file belongs to the last line that has something on it.
        let line = file.lines[..line]
            .iter()
            .rposition(|text| !text.trim().is_empty())
            .map_or(line, |index| index + 1);
        let text: String = file.lines[line - 1].trim_end().chars().take(200).collect();
        format!("\n  --> {}:{line}\n{line:>5} | {text}", file.path.display())
    }
}
