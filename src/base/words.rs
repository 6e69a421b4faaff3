//! Phrases that messages share.

/// A size in bytes, as people write it.
pub fn bytes(count: f64) -> String {
    const UNITS: [&str; 7] = ["B", "kB", "MB", "GB", "TB", "PB", "EB"];
    let power = (count.max(1.0).log10() / 3.0).floor().min(6.0);
    let decimals = usize::from(power > 0.0);
    format!("{:.decimals$} {}", count / 1000f64.powf(power), UNITS[power as usize])
}

/// The known name nearest to a misspelt one, if any is near.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name = name.to_lowercase();
    let scored = known.into_iter().map(|candidate| {
        let lower = candidate.to_lowercase();
        let edits = strsim::normalized_damerau_levenshtein(&name, &lower);
        let contained = name.len().min(lower.len()) >= 3 && (lower.contains(&name) || name.contains(&lower));
        (if contained { 0.5 + edits / 2.0 } else { edits }, candidate)
    });
    scored.filter(|(score, _)| *score >= 0.5).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, name)| name)
}

/// The remedy for an unknown name: the nearest known one, or else all of them.
pub fn suggest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    match nearest(name, known.iter().copied()) {
        Some(near) => format!("did you mean `{near}`?"),
        None if known.is_empty() => "there are none".to_string(),
        None => format!("the choices are {}", known.join(", ")),
    }
}

/// A measured number to four significant digits. Whole numbers stay whole.
pub fn number(value: f64) -> String {
    match value.abs() {
        size if value.fract() == 0.0 && size < 1e7 => format!("{value}"),
        size @ 0.01..1e4 => format!("{value:.*}", (3.0 - size.log10().floor()) as usize),
        _ => format!("{value:.3e}"),
    }
}

/// Such as "1 control" and "3 controls".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// An estimate of a time, to two digits or so.
pub fn duration(seconds: f64) -> String {
    match seconds {
        ..5400.0 => format!("{:.0} minutes", (seconds / 60.0).max(2.0)),
        ..36_000.0 => format!("{:.1} hours", seconds / 3600.0),
        _ => format!("{:.0} hours", seconds / 3600.0),
    }
}

/// A cell for a table in text, which a spreadsheet will not take for a formula. Numbers stay as they are.
pub fn as_text(cell: &str) -> String {
    const SIGNS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
    let is_risky = |part: &str| {
        let part = part.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        part.starts_with(SIGNS) && !part.parse().is_ok_and(f64::is_finite)
    };
    // In many countries a spreadsheet starts a new cell after each semicolon.
    let parts = cell.split_inclusive([';', '\t', '\r', '\n']);
    parts.map(|part| if is_risky(part) { format!("'{part}") } else { part.to_string() }).collect()
}
