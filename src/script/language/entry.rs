//! What a binding says of itself.

use crate::options::Spec;

/// One entry of the script reference.
pub struct Entry {
    pub section: &'static str,
    /// Each way to call it, as a script would.
    pub forms: &'static [&'static str],
    pub meaning: &'static str,
    /// Those that its map takes.
    pub options: Vec<Spec>,
}

impl Entry {
    /// The names of its functions, methods and properties.
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        self.forms.iter().filter_map(|form| name_in(form))
    }
}

/// The name that a form calls or reads. An operator has none.
pub fn name_in(form: &str) -> Option<&str> {
    let name = form.split('(').next()?.rsplit('.').next()?;
    is_name(name).then_some(name)
}

pub fn is_name(word: &str) -> bool {
    !word.is_empty() && word.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_')
}
