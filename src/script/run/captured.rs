//! What an `epoch` closure carries from one epoch to the next: its variables, and the script's count of draws.

use super::session::Session;
use crate::base::{Array, Result};
use crate::device::{Archive, Persist};
use crate::script::language::table::Table;
use rhai::{Dynamic, FnPtr};
use std::sync::Arc;

/// A value is stored as its kind and then its contents.
const UNIT: u8 = 0;
const BOOL: u8 = 1;
const INTEGER: u8 = 2;
const REAL: u8 = 3;
const TEXT: u8 = 4;
const LIST: u8 = 5;
const MAP: u8 = 6;
const TABLE: u8 = 7;
/// Games, couplings and the tables that were there at the start: running the script again has made them again.
const AS_IT_WAS: u8 = 8;

pub struct Captured<'a> {
    session: &'a Session,
    /// Each variable, and its value before the first epoch.
    variables: Vec<(Dynamic, Dynamic)>,
}

impl<'a> Captured<'a> {
    pub fn new(session: &'a Session, closure: &FnPtr) -> Self {
        let shared = closure.iter_curry().filter(|variable| variable.is_shared());
        Self { session, variables: shared.map(|cell| (cell.clone(), cell.flatten_clone())).collect() }
    }
}

impl Persist for Captured<'_> {
    fn persist(&mut self, archive: &mut dyn Archive, _: &str) -> Result<()> {
        let mut draws = self.session.state().draws as usize;
        archive.count("script.draws", &mut draws)?;
        self.session.state().draws = draws as u64;
        for (index, (variable, first)) in self.variables.iter_mut().enumerate() {
            let mut present = Vec::new();
            encode(variable, first, &mut present);
            let mut stored = present.clone();
            archive.numbers(&format!("script.variables.{index}"), &mut stored)?;
            if bytemuck::cast_slice::<_, u64>(&stored) != bytemuck::cast_slice::<_, u64>(&present)
                && let Some(value) = decode(&mut stored.into_iter(), first)
                && let Some(mut cell) = variable.write_lock::<Dynamic>()
            {
                *cell = value;
            }
        }
        Ok(())
    }
}

fn item(list: &Dynamic, index: usize) -> Dynamic {
    list.read_lock::<rhai::Array>().and_then(|items| items.get(index).cloned()).unwrap_or_default()
}

fn field(map: &Dynamic, key: &str) -> Dynamic {
    map.read_lock::<rhai::Map>().and_then(|fields| fields.get(key).cloned()).unwrap_or_default()
}

fn encode(value: &Dynamic, first: &Dynamic, out: &mut Vec<f64>) {
    let value = value.flatten_clone();
    let is_new =
        |table: &Table| first.read_lock::<Table>().is_none_or(|old| !Arc::ptr_eq(&old.array, &table.array));
    if value.is_shared() {
        // The call of `solve` itself holds it, so the closure cannot change it.
        out.push(AS_IT_WAS.into());
    } else if value.is_unit() {
        out.push(UNIT.into());
    } else if let Ok(truth) = value.as_bool() {
        out.extend([f64::from(BOOL), f64::from(truth)]);
    } else if let Ok(integer) = value.as_int() {
        out.extend([f64::from(INTEGER), f64::from_bits(integer.cast_unsigned())]);
    } else if let Ok(real) = value.as_float() {
        out.extend([f64::from(REAL), real]);
    } else if value.is_string() {
        let text = value.to_string();
        out.extend([f64::from(TEXT), text.len() as f64]);
        out.extend(text.bytes().map(f64::from));
    } else if let Some(items) = value.read_lock::<rhai::Array>() {
        out.extend([f64::from(LIST), items.len() as f64]);
        items.iter().enumerate().for_each(|(index, value)| encode(value, &item(first, index), out));
    } else if let Some(fields) = value.read_lock::<rhai::Map>() {
        out.extend([f64::from(MAP), fields.len() as f64]);
        for (key, value) in fields.iter() {
            encode(&key.as_str().into(), &Dynamic::UNIT, out);
            encode(value, &field(first, key), out);
        }
    } else if let Some(table) = value.read_lock::<Table>().filter(|table| is_new(table)) {
        out.extend([f64::from(TABLE), table.array.shape.len() as f64]);
        out.extend(table.array.shape.iter().map(|length| *length as f64));
        out.extend(table.array.values.iter().copied().map(f64::from));
    } else {
        out.push(AS_IT_WAS.into());
    }
}

fn decode(numbers: &mut std::vec::IntoIter<f64>, first: &Dynamic) -> Option<Dynamic> {
    let kind = numbers.next()? as u8;
    let number = if matches!(kind, UNIT | AS_IT_WAS) { 0.0 } else { numbers.next()? };
    let count = number as usize;
    Some(match kind {
        UNIT => Dynamic::UNIT,
        BOOL => (number != 0.0).into(),
        INTEGER => number.to_bits().cast_signed().into(),
        REAL => number.into(),
        TEXT => String::from_utf8(numbers.take(count).map(|byte| byte as u8).collect()).ok()?.into(),
        LIST => {
            Dynamic::from_array((0..count).map(|i| decode(numbers, &item(first, i))).collect::<Option<_>>()?)
        }
        MAP => {
            let fields = (0..count).map(|_| {
                let key = decode(numbers, &Dynamic::UNIT)?.to_string();
                Some((key.as_str().into(), decode(numbers, &field(first, &key))?))
            });
            Dynamic::from_map(fields.collect::<Option<_>>()?)
        }
        TABLE => {
            let shape: Vec<usize> = numbers.take(count).map(|length| length as usize).collect();
            let values = numbers.take(shape.iter().product()).map(|value| value as f32).collect();
            Dynamic::from(Table::from(Array::new(shape, values)))
        }
        _ => first.clone(),
    })
}
