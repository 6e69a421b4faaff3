//! Registering functions together with their documentation, so that the reference has one source.

use crate::script::language::entry::Entry;
use crate::script::run::session::Session;
use rhai::Engine;
use std::sync::Arc;

pub struct Api {
    pub engine: Engine,
    pub session: Arc<Session>,
    pub section: &'static str,
    pub entries: Vec<Entry>,
}

impl Api {
    pub fn document(&mut self, forms: &'static [&'static str], meaning: &'static str) -> &mut Entry {
        self.entries.push_mut(Entry { section: self.section, forms, meaning, options: Vec::new() })
    }
}

/// Registers a closure under a name. Its body sees the session under the name given, and Rhai's call context under the second.
/// A last argument in brackets may be left out.
macro_rules! bind {
    ($api:expr, $name:expr, |$session:pat_param, $context:pat_param $(, $argument:ident: $kind:ty)*, [$last:ident $(= $default:expr)?]| $body:expr) => {{
        bind!($api, $name, |$session, $context $(, $argument: $kind)*, $last: rhai::Dynamic| $body);
        bind!($api, $name, |$session, $context $(, $argument: $kind)*| {
            let $last = bind!(@or_no_options $($default)?);
            $body
        });
    }};
    (@or_no_options) => { $crate::options::Given::none() };
    (@or_no_options $default:expr) => { rhai::Dynamic::from($default) };
    ($api:expr, $name:expr, |$session:pat_param, $context:pat_param $(, $argument:ident: $kind:ty)*| $body:expr) => {{
        let shared = $api.session.clone();
        $api.engine.register_fn($name, move |$context: rhai::NativeCallContext $(, $argument: $kind)*| -> Result<_, Box<rhai::EvalAltResult>> {
            let $session = &shared;
            shared.limits.excuse(|| $crate::script::language::fault::to_rhai(|| $body))
        });
    }};
}
pub(super) use bind;

/// Documents functions, and binds each under the name that its forms show. The comment is its meaning.
macro_rules! functions {
    ($api:expr; $($(#[doc = $doc:literal])+ $($form:literal),+ $(with $options:ty)? => ($($binding:tt)*);)*) => {$(
        let entry = $api.document(&[$($form),+], concat!($($doc),+).trim());
        $(entry.options = <$options>::specs();)?
        let name = entry.names().next().unwrap_or_default();
        bind!($api, name, $($binding)*);
    )*};
}
pub(super) use functions;
