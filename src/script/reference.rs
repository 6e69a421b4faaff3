//! The script reference, made from what each binding says of itself.

use super::engine;
use super::language::entry::{Entry, is_name};
use super::run::session::{Mode, Session};
use crate::base::{Result, bad_input, words};
use crate::device::cpu;
use crate::options::Spec;
use std::collections::{BTreeMap, BTreeSet};

const WIDTH: usize = 100;
const PREFACE: &str = "# Script reference\n\n\
    <!-- Made by `mfgflow reference --format markdown > docs/reference.md`. Edit the bindings in src/script. -->\n\n\
    Scripts are written in [Rhai](https://rhai.rs/book/language/), and [Writing games](couplings.md) shows how.\n\
    `mfgflow reference NAME` prints one function or option from this page. `mfgflow init` writes all of it to\n\
    `mfgflow.d.rhai`, for editors that read Rhai's definition files.\n";

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Text,
    Markdown,
    /// A Rhai definitions file, for editors
    Definitions,
}

pub struct Reference {
    entries: Vec<Entry>,
}

impl Reference {
    pub fn whole() -> Result<Self> {
        let mut entries =
            engine::build(&Session::new(&cpu::open(), 0, &BTreeMap::new(), Mode::Rehearsal)?).entries;
        let sections: Vec<&str> = entries.iter().map(|entry| entry.section).collect();
        entries.sort_by_key(|entry| sections.iter().position(|section| *section == entry.section));
        Ok(Self { entries })
    }

    /// The entries of the function or property of this name, or else the options of this name.
    pub fn about(mut self, name: &str) -> Result<Self> {
        let last = name.rsplit('.').next().unwrap_or(name);
        let functions = || self.entries.iter().flat_map(Entry::names);
        let options =
            || self.entries.iter().flat_map(|entry| &entry.options).flat_map(|spec| spec.name.split('.'));
        let is_option = options().any(|known| known == last);
        if !is_option && functions().all(|known| known != last) {
            let near = words::nearest(last, functions().map(|name| -> &str { name }).chain(options()));
            let remedy = near.map_or("`mfgflow reference` lists them all".into(), |near| {
                format!("did you mean `{near}`?")
            });
            return Err(bad_input!("scripts have no function or option `{name}`; {remedy}"));
        }
        self.entries.retain_mut(|entry| {
            let is_function = entry.names().any(|known| known == last);
            entry.options.retain(|spec| is_function || spec.name.split('.').any(|known| known == last));
            is_function || !entry.options.is_empty()
        });
        Ok(self)
    }

    pub fn render(&self, format: Format) -> String {
        let mut text = match format {
            Format::Text => String::new(),
            Format::Markdown => PREFACE.to_string(),
            Format::Definitions => {
                "//! The functions that mfgflow adds to Rhai.\n\nmodule static;\n".to_string()
            }
        };
        for section in self.entries.chunk_by(|a, b| a.section == b.section) {
            let title = section[0].section;
            text += &match format {
                Format::Text => {
                    format!("{}{}\n", if text.is_empty() { "" } else { "\n" }, title.to_uppercase())
                }
                Format::Markdown => format!("\n## {title}\n"),
                Format::Definitions => String::new(),
            };
            for entry in section {
                text += &match format {
                    Format::Text => plain(entry),
                    Format::Markdown => markdown(entry),
                    Format::Definitions => definitions(entry),
                };
            }
        }
        text
    }
}

fn wrap(text: &str, indent: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        match lines.last_mut() {
            Some(line) if line.chars().count() + 1 + word.chars().count() <= WIDTH => {
                *line += &format!(" {word}")
            }
            _ => lines.push(format!("{indent}{word}")),
        }
    }
    lines.join("\n") + "\n"
}

fn with_default(Spec { name, default, .. }: &Spec) -> String {
    match default.as_str() {
        "" => name.clone(),
        "required" => format!("{name} (required)"),
        _ => format!("{name} (default: {default})"),
    }
}

fn plain(entry: &Entry) -> String {
    let mut text = format!("\n{}\n{}", entry.forms.join("\n"), wrap(entry.meaning, "    "));
    for option in &entry.options {
        text += &format!("\n{}{}", wrap(&with_default(option), "    "), wrap(&option.meaning, "        "));
    }
    text
}

fn markdown(entry: &Entry) -> String {
    let forms: Vec<String> = entry.forms.iter().map(|form| format!("**`{form}`**")).collect();
    let mut text = format!("\n{}\\\n{}\n", forms.join(", "), entry.meaning);
    if !entry.options.is_empty() {
        text += "\n| option | default | meaning |\n|---|---|---|\n";
    }
    for Spec { name, default, meaning } in &entry.options {
        text +=
            &format!("| `{name}` | {} | {} |\n", default.replace('|', "\\|"), meaning.replace('|', "\\|"));
    }
    text
}

fn definitions(entry: &Entry) -> String {
    let mut comment = wrap(entry.meaning, "/// ");
    for option in &entry.options {
        comment += &format!("/// * {}: {}\n", with_default(option), option.meaning);
    }
    // Rhai tells functions apart by name and number of arguments alone.
    let mut declared = BTreeSet::new();
    let signatures = entry.forms.iter().filter_map(|form| signature(form));
    let fresh = signatures.filter(|(name, arguments)| declared.insert((name.clone(), arguments.len())));
    fresh.map(|(name, arguments)| format!("\n{comment}fn {name}({}) -> ?;\n", arguments.join(", "))).collect()
}

/// A form's name and arguments as a definitions file declares them. Operators have none.
fn signature(form: &str) -> Option<(String, Vec<String>)> {
    let (callee, list) = form.split_once('(').map_or((form, None), |(callee, list)| (callee, Some(list)));
    let (receiver, name) =
        callee.split_once('.').map_or((None, callee), |(receiver, name)| (Some(receiver), name));
    if !is_name(name) || !receiver.is_none_or(is_name) {
        return None;
    }
    // A closure's own commas lie between its bars.
    let outside_bars: Vec<&str> =
        list.unwrap_or_default().trim_end_matches(')').split('|').step_by(2).collect();
    let outside_bars = outside_bars.join("|");
    let listed = outside_bars.split_terminator(',').map(str::trim);
    let declare = |argument: &str| match argument {
        // Rhai reserves this word.
        "default" => "default_value: ?".to_string(),
        _ if is_name(argument) => format!("{argument}: ?"),
        _ if argument.starts_with('|') => "_: FnPtr".to_string(),
        _ => "_: ?".to_string(),
    };
    let name = if list.is_some() { name.to_string() } else { format!("get {name}") };
    Some((name, receiver.into_iter().chain(listed).map(declare).collect()))
}
