//! What may differ between a run and its resumption: more epochs, and parameters that are read after the last stage.

use crate::base::{Error, Result, bad_input};
use crate::store::{Provenance, Solve, SolveInfo};
use serde_json::Value;
use std::collections::BTreeSet;
use std::path::Path;

const MOST_LINES_SHOWN: usize = 10;

pub(super) fn crc(contents: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(contents);
    crc.sum()
}

pub fn checksum(contents: &[u8]) -> String {
    format!("{} bytes, CRC-32 {:08x}", contents.len(), crc(contents))
}

pub fn of_input(label: &str) -> String {
    format!("{label} has changed")
}

pub fn refusal(folder: &Path, differences: &[String]) -> Error {
    bad_input!(
        "cannot resume {}, because this is not the same run:\n  {}\nonly the epochs may grow, and only what follows the last solve may change; undo the change, or \
         start a new run with another --out",
        folder.display(),
        differences.join("\n  ")
    )
}

/// Refuses with all the differences, or says whether `now` asks for more work.
pub fn allow(folder: &Path, before: &Provenance, now: &Provenance) -> Result<bool> {
    let (mut differences, mut has_more_work) = (Vec::new(), false);
    if before.seed != now.seed {
        differences.push(format!("the seed was {} and is now {}", before.seed, now.seed));
    }
    if before.script != now.script {
        match has_only_more_epochs(&before.script, &now.script) {
            true => has_more_work = true,
            false => differences.extend(changed_lines(&before.script, &now.script)),
        }
    }
    let names = [before, now].into_iter().flat_map(|run| run.parameters.keys().chain(run.assignments.keys()));
    for name in names.collect::<BTreeSet<_>>() {
        let [old, new] = match (before.parameters.get(name), now.parameters.get(name)) {
            (Some(old), Some(new)) => [old.clone(), as_stored(new)],
            // A rehearsal may end before the script asks for a parameter.
            _ => [before, now].map(|run| run.assignments.get(name).map_or(Value::Null, |text| typed(text))),
        };
        let has_grown = new.as_f64().is_some_and(|new| old.as_f64().map_or(old.is_null(), |old| new > old));
        let is_longer = has_grown && (name == "epochs" || name.ends_with("_epochs"));
        if is_longer || old != new && now.late_parameters.contains(name) {
            has_more_work = true;
        } else if old != new {
            differences.push(changed(&format!("the parameter `{name}`"), &old, &new));
        }
    }
    let inputs =
        now.inputs.iter().filter(|(label, sum)| before.inputs.get(*label).is_some_and(|old| old != *sum));
    differences.extend(inputs.map(|(label, _)| of_input(label)));
    if differences.is_empty() { Ok(has_more_work) } else { Err(refusal(folder, &differences)) }
}

/// Whether what is stored of a stage is all that is asked of it now. Other settings are refused.
pub fn is_stage_finished(
    folder: &Path,
    stage: &str,
    before: &Solve,
    now: &SolveInfo,
    epochs: usize,
) -> Result<bool> {
    let settings = as_stored(&now.settings);
    let shared = settings.as_object().into_iter().flatten().filter(|(name, _)| *name != "epochs");
    let mut differences: Vec<String> = shared
        .filter_map(|(name, new)| {
            let old = before.info.settings.get(name).filter(|old| differ(old, new))?;
            Some(changed(&format!("`{name}` of {stage}"), old, new))
        })
        .collect();
    if epochs < before.epochs_planned {
        differences.push(format!("`epochs` of {stage} was {} and is now {epochs}", before.epochs_planned));
    }
    if !differences.is_empty() {
        return Err(refusal(folder, &differences));
    }
    let ran_out = before.epochs() == before.epochs_planned;
    Ok(before.ended.is_some() && !(ran_out && epochs > before.epochs_planned))
}

/// A setting that one side lacks comes from another version of the program.
fn differ(old: &Value, new: &Value) -> bool {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            new.iter().any(|(name, new)| old.get(name).is_some_and(|old| differ(old, new)))
        }
        _ => old != new,
    }
}

/// Reading JSON may round a number's last bit, so both sides of a comparison go through it.
fn as_stored(value: &Value) -> Value {
    typed(&value.to_string())
}

fn typed(text: &str) -> Value {
    serde_json::from_str(text).unwrap_or_else(|_| text.into())
}

fn changed(what: &str, old: &Value, new: &Value) -> String {
    let [old, new] = [old, new].map(|v| if v.is_null() { "its default".to_string() } else { v.to_string() });
    format!("{what} was {old} and is now {new}")
}

/// Whether the scripts differ only in larger numbers after the word `epochs`.
fn has_only_more_epochs(before: &str, now: &str) -> bool {
    let (before, now) = (before.split("epochs").collect::<Vec<_>>(), now.split("epochs").collect::<Vec<_>>());
    let has_grown = |(old, new): (&&str, &&str)| {
        let ((old_lead, old_count, old_rest), (lead, count, rest)) = (leading_count(old), leading_count(new));
        (old_lead, old_rest) == (lead, rest) && old_count <= count
    };
    before.len() == now.len() && before[0] == now[0] && before.iter().zip(&now).all(has_grown)
}

/// Splits `: 8, …` or `", 8)…` around its number.
fn leading_count(text: &str) -> (&str, Option<u64>, &str) {
    let from_number = text.trim_start_matches([' ', ':', '=', '"', ',']);
    let rest = from_number.trim_start_matches(|c: char| c.is_ascii_digit());
    (
        &text[..text.len() - from_number.len()],
        from_number[..from_number.len() - rest.len()].parse().ok(),
        rest,
    )
}

/// The lines that only one of the scripts has, between their common beginning and end.
fn changed_lines(before: &str, now: &str) -> Vec<String> {
    let (before, now) = (before.split('\n').collect::<Vec<_>>(), now.split('\n').collect::<Vec<_>>());
    let start = before.iter().zip(&now).take_while(|(a, b)| a == b).count();
    let end = before[start..].iter().rev().zip(now[start..].iter().rev()).take_while(|(a, b)| a == b).count();
    let (before, now) = (&before[start..before.len() - end], &now[start..now.len() - end]);
    let mut shown = vec![format!("the script has changed from line {} on", start + 1)];
    for (sign, lines, others) in [('-', before, now), ('+', now, before)] {
        let own = (start + 1..).zip(lines).filter(|(_, line)| !others.contains(line));
        shown.extend(own.take(MOST_LINES_SHOWN).map(|(number, line)| format!("{sign} {number:>4} | {line}")));
    }
    shown
}
