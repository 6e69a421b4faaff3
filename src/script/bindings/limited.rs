//! Rhai's own functions that the script's limits must know of: those that can ask for any amount of memory in one
//! operation, and waiting.

use super::api::{Api, bind};
use crate::script::language::fault::Fallible;
use crate::script::run::session::Session;
use rhai::{Array, Blob, Dynamic, INT, ImmutableString};
use std::time::Duration;

/// The bytes of a copy of a value. Text is shared between its copies.
fn size(value: &Dynamic) -> f64 {
    let items = value.read_lock::<Array>().map(|items| items.iter().map(size).sum());
    let fields =
        || value.read_lock::<rhai::Map>().map(|fields| fields.values().map(|field| 32.0 + size(field)).sum());
    let bytes = || value.read_lock::<Blob>().map(|bytes| bytes.len() as f64);
    size_of::<Dynamic>() as f64 + items.or_else(fields).or_else(bytes).unwrap_or(0.0)
}

fn sleep(session: &Session, seconds: f64) -> Fallible<()> {
    if let Ok(time) = Duration::try_from_secs_f64(seconds) {
        std::thread::sleep(time);
        session.limits.renew_time();
    }
    Ok(())
}

pub fn register(api: &mut Api) {
    api.section = "Arrays";
    api.document(
        &["items.pad(length, item)", "text.replace(old, replacement)", "blob(length)", "blob(length, byte)"],
        "As in plain Rhai, but refused where the result would pass the limit on a script's memory.",
    );
    api.document(
        &["sleep(seconds)"],
        "Waits. A script that waits is not computing, so the limit on its time starts afresh.",
    );
    bind!(api, "sleep", |session, _, seconds: f64| sleep(session, seconds));
    bind!(api, "sleep", |session, _, seconds: INT| sleep(session, seconds as f64));
    bind!(api, "pad", |session, _, items: &mut Array, length: INT, item: Dynamic| {
        let length = items.len().max(length.max(0) as usize);
        session.limits.require((length - items.len()) as f64 * size(&item))?;
        items.resize(length, item);
        Ok(())
    });
    macro_rules! pad_text {
        ($kind:ty) => {
            bind!(api, "pad", |session, _, text: &mut ImmutableString, length: INT, filler: $kind| {
                let (wanted, filler) =
                    ((length.max(0) as usize).saturating_sub(text.chars().count()), filler.to_string());
                session
                    .limits
                    .require(wanted as f64 * filler.len() as f64 / filler.chars().count().max(1) as f64)?;
                text.make_mut().extend(filler.chars().cycle().take(wanted));
                Ok(())
            });
        };
    }
    pad_text!(char);
    pad_text!(ImmutableString);
    macro_rules! replace {
        ($kind:ty) => {
            bind!(api, "replace", |session,
                                   _,
                                   text: &mut ImmutableString,
                                   old: $kind,
                                   new: ImmutableString| {
                let old = old.to_string();
                session.limits.require(text.matches(&old).count() as f64 * new.len() as f64)?;
                if !text.is_empty() {
                    *text = text.replace(&old, &new).into();
                }
                Ok(())
            });
        };
    }
    replace!(char);
    replace!(ImmutableString);
    bind!(api, "blob", |session, _, length: INT, [byte = 0_i64]| {
        session.limits.require(length as f64)?;
        Ok(vec![byte.as_int().unwrap_or(0) as u8; length.max(0) as usize])
    });
    bind!(api, "pad", |session, _, bytes: &mut Blob, length: INT, byte: INT| {
        session.limits.require(length as f64 - bytes.len() as f64)?;
        bytes.resize(bytes.len().max(length.max(0) as usize), byte as u8);
        Ok(())
    });
}
